"""How well an estimate explains a grid's measurements: the residuals, the verdict, the warnings."""

from dataclasses import replace

import msgspec
import numpy as np

from agents.arrays import Flags, Floats, group
from agents.lists import first_few
from launcher.files.tables import Table
from launcher.problems.compiler.equations import UNUSED
from launcher.problems.diagnosis import switches, tables
from launcher.problems.diagnosis.blind_spots import blind_spots, in_words
from launcher.problems.diagnosis.metered_grid import MeteredGrid, bus_labels, named_buses, spot
from launcher.problems.diagnosis.switches import Diagnosis
from launcher.problems.diagnosis.unit_mistakes import (
    expected_values,
    likely_mistakes,
    wild_readings,
)
from launcher.problems.findings import Findings
from launcher.problems.fit import Judgement, judge
from launcher.problems.parts import Fit
from launcher.problems.trust import Trust

USUAL_CAUSES = (
    "check the units (MW, Mvar, per unit, degrees), the signs (a load is negative), the σ values"
    " and the switch states; a few gross errors can do this too, above all under least squares"
)
# With more than this share of the meters unchecked, small residuals are no ground for praise.
MOSTLY_CHECKED = 0.25
DOUBTS_SHOWN, RIVALS_SHOWN = 10, 30


def grid_fit(metered: MeteredGrid, x: Floats, trusted: bool, trust: Trust | None) -> Fit:
    model, grid, gaps = metered.formulation.model, metered.grid, metered.gaps
    residuals, trust = model.residuals(x), trust if trusted else None
    measured = int((metered.shares.equations != UNUSED).sum())
    judgement = judge(residuals, model.size, trusted, trust, measured)
    judgement, warnings, is_mistaken = _with_likely_cause(metered, judgement)
    table = _residual_table(metered, residuals, judgement.outliers)
    fit = Fit(table, sum(map(bool, table["outlier"])), judgement.verdict, warnings)
    if gaps is not None:
        fit = replace(fit, islands=[bus_labels(grid, nodes) for nodes in gaps.islands(grid)])
    if trust is None:
        return fit
    fit = _with_tables(fit, metered, x, trust)
    diagnosis = Diagnosis() if is_mistaken else switches.diagnose(metered, x, trust)
    if diagnosis.suspects is not None:
        return _blaming_switches(fit, diagnosis, diagnosis.suspects, trust.rejected)
    ambiguous, doubts = _doubts(metered, trust, judgement.outliers)
    if diagnosis.possible:
        cause = switches.in_words(diagnosis.possible)
        doubts.append(f"The readings fit as well if, in the field, {cause}.")
    doubts = [] if judgement.implausible else doubts
    return replace(_finding(fit, ambiguous=ambiguous), warnings=(*warnings, *doubts))


def _residual_table(metered: MeteredGrid, residuals: Floats, flagged: Flags) -> Table:
    shares, readings = metered.shares, metered.readings
    estimates = shares.estimates(readings.sigmas, residuals * metered.formulation.model.sigmas)
    return metered.table | {
        "estimate": tables.cells(estimates),
        "residual": tables.cells((estimates - readings.values) / readings.sigmas),
        "outlier": ((shares.equations != UNUSED) & flagged[shares.equations]).tolist(),
    }


def _with_likely_cause(
    metered: MeteredGrid, judgement: Judgement
) -> tuple[Judgement, tuple[str, ...], bool]:
    """Unless the fit is good, look for a mistake of units or signs, or else for wild readings.

    The flag says whether such a mistake was found.
    """
    if not metered.meters or judgement.good:
        return judgement, (), False
    grid, readings = metered.grid, metered.readings.take(metered.real)
    expected = expected_values(grid, readings)
    if mistakes := "; ".join(likely_mistakes(grid, readings, expected)):
        warning = f"The measurements are implausible for this grid: {mistakes}."
        return replace(judgement.doubted(), implausible=True), (warning,), True
    if expected is not None and (wild := wild_readings(grid, readings, metered.meters, expected)):
        return judgement, (f"Far from the grid file's own power flow: {wild}.",), False
    warning = f"The residuals are implausible: {USUAL_CAUSES}."
    return judgement, (warning,) * judgement.implausible, False


def _with_tables(fit: Fit, metered: MeteredGrid, x: Floats, trust: Trust) -> Fit:
    grid, voltages = metered.grid, metered.formulation.voltages(x)
    checks = tables.checks_of(metered.shares, metered.readings.sigmas, trust)
    sigmas = tables.voltage_sigmas(metered.formulation, x, trust)
    files = {
        "uncertainty": tables.uncertainty_table(grid, sigmas, metered.determined),
        "checks": tables.checks_table(fit.residuals, checks),
        "branches": tables.branch_table(grid, voltages, metered.gaps),
    }
    if metered.gaps is not None:
        files["islands"] = tables.island_table(grid, voltages, metered.gaps)
    findings, verdict = blind_spots(metered, x, trust, checks), fit.verdict
    if findings.unchecked > MOSTLY_CHECKED * np.isfinite(checks.redundancies[metered.real]).sum():
        verdict = verdict.replace("Good fit", "Weakly checked fit", 1)
    least_sure = _least_sure(metered, np.hypot(sigmas[:, 0], sigmas[:, 1] * np.abs(voltages)))
    verdict = " ".join([verdict, *in_words(findings, least_sure)])
    return replace(fit, verdict=verdict, findings=findings, tables=files)


def _blaming_switches(fit: Fit, diagnosis: Diagnosis, suspects: Flags, rejected: bool) -> Fit:
    """The meters that a switch explains lose their flags, unless they were left out for them."""
    flags = np.array(fit.residuals["outlier"], bool)
    cleared = int((flags & ~suspects).sum())
    flags &= suspects | rejected
    causes = "; and ".join(map(switches.in_words, diagnosis.switches))
    verdict = f"Wrong switch state, most likely: in the field, {causes}."
    warning = (
        f"The grid file has a switch wrong, most likely: in the field, {causes}. That explains"
        f" {cleared} of the {fit.outliers} measurements that do not fit. Correct the file, or give"
        " the branch a status row; until then, do not trust the estimate near it."
    )
    return replace(
        _finding(fit, wrong_switches=sum(diagnosis.switches, ())),
        residuals=fit.residuals | {"outlier": flags.tolist()},
        outliers=int(flags.sum()),
        verdict=verdict,
        warnings=(warning,),
    )


def _finding(fit: Fit, **more: object) -> Fit:
    return replace(fit, findings=msgspec.structs.replace(fit.findings or Findings(), **more))


def _least_sure(metered: MeteredGrid, sigmas: Floats) -> str:
    terminals = metered.grid.terminals
    by_node = np.append(np.where(metered.determined, sigmas, -1), -1)
    worst = int(by_node[terminals.nodes].argmax())
    return spot(terminals.buses[worst], terminals.phases[worst] if terminals.phases else "")


def _doubts(
    metered: MeteredGrid, trust: Trust, flagged: Flags
) -> tuple[tuple[tuple[int, ...], ...], list[str]]:
    """The sets of measurements that cannot be told apart, and a warning for each."""
    weights, equations = metered.shares.weights, metered.formulation.equations
    pairs = trust.rivals.reshape(-1, 2)
    rivals = {row: pairs[places, 1].tolist() for row, places in group(pairs[:, 0]).items()}
    sets, warnings = [], []
    for row in sorted(np.flatnonzero(flagged).tolist(), key=lambda row: -abs(trust.scores[row])):
        rows = [row, *rivals.get(row, [])]
        sums = [
            weights.indices[slice(*weights.indptr[k : k + 2])] for k in rows if k < weights.shape[0]
        ]
        readings = list(dict.fromkeys(k for members in sums for k in members.tolist()))
        names = [metered.meter_name(k) for k in readings]
        if assumed := [equations.sites[k] for k in rows if k >= weights.shape[0]]:
            names.append(f"the zero injection assumed at {_near(metered, assumed)}")
        if len(names) > 1:
            sets.append(tuple(k + 1 for k in readings))
            listing = first_few(names, RIVALS_SHOWN)
            warnings.append(f"One of these is wrong, and the data cannot tell which: {listing}.")
        elif assumed:
            warnings.append(f"The measurements contradict {names[0]}.")
    if (more := len(warnings) - DOUBTS_SHOWN) > 0:
        warnings[DOUBTS_SHOWN:] = [f"{more} more flags are in doubt; result.json has the sets."]
    return tuple(sets), warnings


def _near(metered: MeteredGrid, nodes: list[int]) -> str:
    named = bus_labels(metered.grid, nodes)
    return named_buses(metered.grid, nodes, RIVALS_SHOWN) if named else "a node inside a branch"
