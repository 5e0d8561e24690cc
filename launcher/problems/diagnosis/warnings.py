"""What a user is told of readings that fit badly, in a snapshot and in a frame alike."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agents.arrays import Floats, Ints, group
from agents.equations.shares import Shares
from agents.lists import first_few
from launcher.grid.model import Grid
from launcher.problems.diagnosis.metered_grid import MeteredGrid, bus_labels, named_buses
from launcher.problems.diagnosis.unit_mistakes import (
    likely_mistakes,
    wild_readings,
)
from launcher.problems.fit import Judgement

USUAL_CAUSES = (
    "check the units (MW, Mvar, per unit, degrees), the signs (a load is negative), the σ values"
    " and the switch states; a few gross errors can do this too, above all under least squares"
)
DOUBTS_SHOWN, RIVALS_SHOWN = 10, 30


def with_likely_cause(
    metered: MeteredGrid, values: Floats, judgement: Judgement
) -> tuple[Judgement, tuple[str, ...], bool]:
    """Unless the fit is good, look for a mistake of units or signs, or else for wild readings.

    `values` are the real readings, with NaN for those that are missing or switched out.
    The flag says whether such a mistake was found.
    """
    if not metered.meters or judgement.good:
        return judgement, (), False
    given, grid = np.flatnonzero(np.isfinite(values)), metered.grid.filed or metered.grid
    readings = replace(metered.readings.take(given), values=values[given])
    expected = None if metered.expected is None else metered.expected[given]
    meters = [metered.meters[k] for k in given.tolist()]
    if mistakes := "; ".join(likely_mistakes(grid, readings, expected)):
        warning = f"The measurements are implausible for this grid: {mistakes}."
        return replace(judgement.doubted(), implausible=True), (warning,), True
    if expected is not None and (wild := wild_readings(grid, readings, meters, expected)):
        return judgement, (f"Far from the grid file's own power flow: {wild}.",), False
    warning = f"The residuals are implausible: {USUAL_CAUSES}."
    return judgement, (warning,) * judgement.implausible, False


def doubts(
    metered: MeteredGrid,
    shares: Shares,
    busbars: Ints,
    scores: Mapping[int, float],
    rivals: Ints,
) -> tuple[tuple[tuple[int, ...], ...], list[str]]:
    """The sets of measurements that cannot be told apart, and a warning for each.

    `scores` are the normalised residuals of the flagged rows. Nodes that closed switches join
    have one number in `busbars`.
    """
    others = {row: rivals[places, 1].tolist() for row, places in group(rivals[:, 0]).items()}
    sets, warnings, sites = [], [], metered.formulation.equations.sites
    # Rounded, or rounding error would order the three phases of a balanced bus.
    for row in sorted(scores, key=lambda row: (-round(abs(scores[row]), 1), row)):
        sums = {k: shares.readings_of(k) for k in (row, *others.get(row, []))}
        readings = list(dict.fromkeys(k for members in sums.values() for k in members))
        names = [metered.meter_name(k) for k in readings]
        if assumed := [sites[k] for k, members in sums.items() if not members]:
            nodes = np.flatnonzero(np.isin(busbars, busbars[assumed]))
            names.append(f"the zero injection assumed at {_near(metered.grid, nodes)}")
        if len(names) > 1:
            sets.append(tuple(k + 1 for k in readings))
            listing = first_few(names, RIVALS_SHOWN)
            warnings.append(f"One of these is wrong, and the data cannot tell which: {listing}.")
        elif assumed:
            warnings.append(f"The measurements contradict {names[0]}.")
    if (more := len(warnings) - DOUBTS_SHOWN) > 0:
        warnings[DOUBTS_SHOWN:] = [f"{more} more flags are in doubt; result.json has the sets."]
    return tuple(sets), warnings


def _near(grid: Grid, nodes: Ints) -> str:
    named = bus_labels(grid, nodes)
    return named_buses(grid, nodes, RIVALS_SHOWN) if named else "a node inside a branch"
