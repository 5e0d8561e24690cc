"""A guess at why measurements fit badly, from how they compare with the grid's own power flow."""

from collections.abc import Sequence

import numpy as np

from agents.arrays import Floats
from agents.lists import first_few
from launcher.grid.model import Grid, Meter
from launcher.inputs.meters.conductor_pairs import voltage_bases
from launcher.inputs.meters.meter_table import places
from launcher.inputs.meters.readings import (
    AT_BUS,
    CURRENTS,
    POWERS,
    VOLTAGES,
    Kind,
    Readings,
)

# The load on the day may differ from the file's by this factor, either way.
LOAD_RANGE = 3.0
# A reading is wild if it is further from the power flow than this many σ, and than these many
# per unit (a voltage) or times the flow's value (a power or a current).
WILD_SIGMAS, WILD_VOLTAGE, WILD_FACTOR = 30, 0.5, 10
WILD_SHOWN = 3


def likely_mistakes(grid: Grid, readings: Readings, expected: Floats | None) -> list[str]:
    kinds, live = readings.kinds, readings.live(grid)
    magnitudes = readings.values[live & (kinds == Kind.vm)]
    mistakes = []
    if len(magnitudes) and np.median(magnitudes) > 2:
        mistakes.append("vm looks like kV or V, where per unit is expected")
    bases = voltage_bases(grid, readings.terminals, readings.returns)
    if 1.5 < _typical(readings.values[live & (kinds == Kind.vm) & (bases > 1)]) < 2:
        mistakes.append(
            "vm between phases looks √3 too large: its base is the line-to-line voltage"
        )
    if expected is None:
        return mistakes
    telling = live & (np.abs(expected) > 1e-7 * np.where(np.isin(kinds, POWERS), grid.base_mva, 1))
    ratios = readings.values / np.where(telling, expected, 1)
    powers, currents = telling & np.isin(kinds, POWERS), telling & np.isin(kinds, CURRENTS[:3])
    units = {"kW and kvar": 1e3, "W and var": 1e6}
    if grid.base_mva > LOAD_RANGE:
        units["per unit"] = 1 / grid.base_mva
    mistakes += [
        f"p and q look like {unit}, where MW and Mvar are expected"
        for unit, factor in units.items()
        if 1 / LOAD_RANGE < _typical(np.abs(ratios[powers])) / factor < LOAD_RANGE
    ]
    if _typical(np.abs(ratios[currents])) > 10 * LOAD_RANGE:
        mistakes.append("currents look like amperes, where per unit is expected")
    if 0.5 < _typical(ratios[telling & (kinds == Kind.va)]) / np.radians(1) < 2:
        mistakes.append("va looks like radians, where degrees are expected")
    loads = telling & (readings.ends == AT_BUS) & (expected < 0)
    if flipped := [kind.name for kind in POWERS if _typical(ratios[loads & (kinds == kind)]) < 0]:
        mistakes.append(
            f"loads have positive {' and '.join(flipped)}, but power into the grid is positive and"
            " a load negative"
        )
    return mistakes


def wild_readings(grid: Grid, readings: Readings, meters: Sequence[Meter], expected: Floats) -> str:
    """The single readings that no change of load explains, worst first; or nothing."""
    kinds, gaps = readings.kinds, np.abs(readings.values - expected)
    # A phasor's parts turn with the meters' clock, so only their size tells.
    gaps = np.where(np.isin(kinds, VOLTAGES[:2]), np.abs(readings.values) - 1, gaps)
    usual = np.where(np.isin(kinds, VOLTAGES), WILD_VOLTAGE, WILD_FACTOR * np.abs(expected))
    excess = gaps / np.maximum(usual, WILD_SIGMAS * readings.sigmas)
    wild = np.flatnonzero((excess > 1) & readings.live(grid) & ~np.isin(kinds, [Kind.va, Kind.ia]))

    def named(k: int) -> str:
        reading = f"{Kind(kinds[k]).name} reads {readings.values[k]:.4g}"
        return f"{places([meters[k].place])} ({reading}, against {expected[k]:.4g})"

    return first_few(wild[np.argsort(-excess[wild])].tolist(), WILD_SHOWN, named)


def _typical(ratios: Floats) -> float:
    return float(np.median(ratios)) if len(ratios) else np.nan
