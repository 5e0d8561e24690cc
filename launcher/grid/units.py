"""A guess at why measurements fit badly, from how they compare with the grid's own power flow."""

import numpy as np

from agents.arrays import Floats
from launcher.errors import InputError
from launcher.grid.network import Grid
from launcher.grid.readings import AT_BUS, CURRENTS, POWERS, Kind, Readings, true_values

# The load on the day may differ from the file's by this factor, either way.
LOAD_RANGE = 3.0


def likely_mistakes(grid: Grid, readings: Readings) -> list[str]:
    kinds, live = readings.kinds, readings.live(grid)
    magnitudes = readings.values[live & (kinds == Kind.vm)]
    mistakes = []
    if len(magnitudes) and np.median(magnitudes) > 2:
        mistakes.append("vm looks like kV or V, where per unit is expected")
    try:
        expected = true_values(grid, readings, grid.state)
    except InputError:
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
    if _typical(ratios[powers & (readings.ends == AT_BUS) & (expected < 0)]) < 0:
        mistakes.append(
            "loads look positive, but power into the grid is positive and a load negative"
        )
    return mistakes


def _typical(ratios: Floats) -> float:
    return float(np.median(ratios)) if len(ratios) else np.nan
