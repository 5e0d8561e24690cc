"""What a user is told of readings that fit badly, in a snapshot and in a frame alike."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from agents.arrays import Ints, group
from agents.equations.shares import Shares
from agents.lists import first_few
from launcher.grid.model import Grid, Meter
from launcher.inputs.meters.readings import Readings
from launcher.problems.diagnosis.metered_grid import MeteredGrid, bus_labels, named_buses
from launcher.problems.diagnosis.unit_mistakes import (
    expected_values,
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
    grid: Grid, readings: Readings, meters: Sequence[Meter], judgement: Judgement
) -> tuple[Judgement, tuple[str, ...], bool]:
    """Unless the fit is good, look for a mistake of units or signs, or else for wild readings.

    The flag says whether such a mistake was found.
    """
    if not meters or judgement.good:
        return judgement, (), False
    expected = expected_values(grid, readings)
    if mistakes := "; ".join(likely_mistakes(grid, readings, expected)):
        warning = f"The measurements are implausible for this grid: {mistakes}."
        return replace(judgement.doubted(), implausible=True), (warning,), True
    if expected is not None and (wild := wild_readings(grid, readings, meters, expected)):
        return judgement, (f"Far from the grid file's own power flow: {wild}.",), False
    warning = f"The residuals are implausible: {USUAL_CAUSES}."
    return judgement, (warning,) * judgement.implausible, False


def doubts(
    metered: MeteredGrid,
    grid: Grid,
    shares: Shares,
    sites: Ints,
    scores: Mapping[int, float],
    rivals: Ints,
) -> tuple[tuple[tuple[int, ...], ...], list[str]]:
    """The sets of measurements that cannot be told apart, and a warning for each.

    `scores` are the normalised residuals of the flagged rows. `sites` holds every row's node
    in the `grid`.
    """
    others = {row: rivals[places, 1].tolist() for row, places in group(rivals[:, 0]).items()}
    sets, warnings = [], []
    # Rounded, or rounding error would order the three phases of a balanced bus.
    for row in sorted(scores, key=lambda row: (-round(abs(scores[row]), 1), row)):
        sums = {k: shares.readings_of(k) for k in (row, *others.get(row, []))}
        readings = list(dict.fromkeys(k for members in sums.values() for k in members))
        names = [metered.meter_name(k) for k in readings]
        if assumed := [sites[k] for k, members in sums.items() if not members]:
            names.append(f"the zero injection assumed at {_near(grid, assumed)}")
        if len(names) > 1:
            sets.append(tuple(k + 1 for k in readings))
            listing = first_few(names, RIVALS_SHOWN)
            warnings.append(f"One of these is wrong, and the data cannot tell which: {listing}.")
        elif assumed:
            warnings.append(f"The measurements contradict {names[0]}.")
    if (more := len(warnings) - DOUBTS_SHOWN) > 0:
        warnings[DOUBTS_SHOWN:] = [f"{more} more flags are in doubt; result.json has the sets."]
    return tuple(sets), warnings


def _near(grid: Grid, nodes: list[int]) -> str:
    named = bus_labels(grid, nodes)
    return named_buses(grid, nodes, RIVALS_SHOWN) if named else "a node inside a branch"
