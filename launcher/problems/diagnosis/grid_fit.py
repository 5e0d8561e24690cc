"""How well an estimate explains a grid's measurements: the residuals, the verdict, the warnings."""

from dataclasses import replace

import msgspec
import numpy as np

from agents.arrays import Flags, Floats
from agents.equations.shares import UNUSED
from launcher.files.tables import Table
from launcher.problems.diagnosis import switches, tables
from launcher.problems.diagnosis.blind_spots import blind_spots, in_words
from launcher.problems.diagnosis.metered_grid import MeteredGrid, bus_labels, spot
from launcher.problems.diagnosis.switches import Diagnosis
from launcher.problems.diagnosis.warnings import doubts, with_likely_cause
from launcher.problems.findings import Findings
from launcher.problems.fit import judge
from launcher.problems.parts import Fit
from launcher.problems.trust import Trust

# With more than this share of the meters unchecked, small residuals are no ground for praise.
MOSTLY_CHECKED = 0.25


def grid_fit(metered: MeteredGrid, x: Floats, trusted: bool, trust: Trust | None) -> Fit:
    model, grid, gaps = metered.formulation.model, metered.grid, metered.gaps
    residuals, trust = model.residuals(x), trust if trusted else None
    measured = int((metered.shares.first_rows != UNUSED).sum())
    judgement = judge(residuals, model.size, trusted, trust, measured, metered.threshold)
    values = np.where(metered.readings.live(grid), metered.readings.values, np.nan)[metered.real]
    judgement, warnings, is_mistaken = with_likely_cause(metered, values, judgement)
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
    scores = {row: trust.scores[row] for row in np.flatnonzero(trust.flagged).tolist()}
    ambiguous, more = doubts(metered, metered.shares, np.arange(grid.size), scores, trust.rivals)
    if diagnosis.possible:
        cause = switches.in_words(diagnosis.possible)
        more.append(f"The readings fit as well if, in the field, {cause}.")
    more = [] if judgement.implausible else more
    return replace(_finding(fit, ambiguous=ambiguous), warnings=(*warnings, *more))


def _residual_table(metered: MeteredGrid, residuals: Floats, flagged: Flags) -> Table:
    shares, readings = metered.shares, metered.readings
    estimates = shares.estimates(residuals * metered.formulation.model.sigmas)
    return metered.table | {
        "estimate": tables.cells(estimates),
        "residual": tables.cells((estimates - readings.values) / readings.sigmas),
        "outlier": np.append(flagged, False)[shares.first_rows].tolist(),
    }


def _with_tables(fit: Fit, metered: MeteredGrid, x: Floats, trust: Trust) -> Fit:
    grid, voltages = metered.grid, metered.formulation.voltages(x)
    checks = tables.checks_of(metered.shares, trust, metered.threshold)
    sigmas = tables.voltage_sigmas(metered.formulation, x, trust.variances, trust.covariances)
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
