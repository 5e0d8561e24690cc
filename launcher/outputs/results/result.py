"""The result of a run: what `result.json` says, and the arrays that go with it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from agents.arrays import Floats, to_plain
from agents.models.custom import CostError
from launcher.files.tables import Table
from launcher.job.central import NoOptimumError, WholeCost, solve_centrally
from launcher.job.tasks import Job
from launcher.outputs.results.assessments import trust_of
from launcher.outputs.results.frames import FrameTally
from launcher.outputs.results.roster import Roster
from launcher.outputs.results.verdict import Status, Verdict
from launcher.problems.findings import Findings
from launcher.problems.grids.subject import without_vague_buses
from launcher.problems.parts import Fit
from launcher.problems.trust import Trust

FORMAT = 1
# `converged` promises an estimate within about the tolerance; this many times is a broken promise.
BROKEN_PROMISE = 100


class AreaResult(Struct, frozen=True):
    id: int
    name: str
    pid: int | None
    host: str | None
    state: str
    updates: int
    sent: int
    sent_bytes: int
    received: int
    dropped: int
    rejected: int
    restarts: int
    # The largest distance of the area's points from the truth, where that is known.
    error: float | None


class LinkResult(Struct, frozen=True):
    sender: int
    receiver: int
    received: int = 0
    dropped: int = 0
    received_bytes: int = 0
    stale: int = 0
    rejected: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Distances and errors are the largest over all buses, sensors or variables, in `unit`."""

    status: Status
    reason: str
    algorithm: str
    cost: float | None = None
    initial_cost: float | None = None
    wall_s: float
    solve_s: float | None  # in a simulation, virtual time
    rounds: int | None  # of a simulation
    settings: dict[str, Any]
    areas: list[AreaResult]
    links: list[LinkResult]
    degraded_areas: list[int]
    unit: str
    rounding_floor: float | None = None  # if it lies above the tolerance, and so ended the run
    distance: float | None = None  # from the central optimum, if verified
    error: float | None = None  # against the truth, if known; degraded areas aside
    fit: str = ""
    outliers: int | None
    findings: Findings | None = None
    islands: list[list[str]] | None = None  # of a partial result: the buses of each one
    warnings: list[str]
    frames: dict[str, int] | None = None  # of a tracked run: how many have each status
    # The rest is not in result.json.
    is_cut_short: bool = field(default=False, repr=False)  # frames were still to come
    x: Floats = field(repr=False)  # the solver's variables
    points: Floats = field(repr=False)  # a row for each bus (v_re, v_im), sensor or variable
    estimate: Table = field(default_factory=dict, repr=False)  # the columns of estimate.csv
    residuals: Table = field(default_factory=dict, repr=False)  # the columns of residuals.csv
    tables: Mapping[str, Table] = field(default_factory=dict, repr=False)  # more CSV files, by name
    costs: Floats | None = field(default=None, repr=False)  # of a simulation: J by round, from 0
    folder: Path | None = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def uncertainty(self) -> Table:
        """The columns of uncertainty.csv. Like the next two, empty unless a grid converged."""
        return self.tables.get("uncertainty", {})

    @property
    def checks(self) -> Table:
        return self.tables.get("checks", {})

    @property
    def branches(self) -> Table:
        return self.tables.get("branches", {})

    @property
    def loss(self) -> float | None:
        """The share of packets that the shim dropped."""
        dropped = sum(link.dropped for link in self.links)
        offered = dropped + sum(link.received for link in self.links)
        return dropped / offered if offered else None

    def to_json(self) -> bytes:
        names = (name for name, about in self.__dataclass_fields__.items() if about.repr)
        record = {"format": FORMAT, **{name: getattr(self, name) for name in names}}
        return pretty_json(record | {"loss": self.loss})


def pretty_json(record: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(record, enc_hook=to_plain)) + b"\n"


def settings_record(job: Job) -> dict[str, Any]:
    """The flags that repeat the run, and what was chosen for the user."""
    record = {**job.problem.origin, **asdict(job.settings), **job.staging}
    record |= {flag: record[flag] and str(record[flag]) for flag in ("netem", "series")}
    record["exchange_used"] = job.exchange
    record["step_used"] = None if job.settings.algorithm == "schur" else job.method.step
    return record


def conclude(
    roster: Roster,
    verdict: Verdict,
    *,
    wall_s: float,
    ended_s: float,
    folder: Path | None,
    costs: Floats | None = None,
    verify: bool = True,
) -> Result:
    """`ended_s` is when the verdict fell, on the roster's clock."""
    job, x = roster.job, roster.x
    converged = verdict.status == "converged"
    with np.errstate(all="ignore"):
        trust = trust_of(roster) if converged else None
        if trust is not None:
            job = replace(job, problem=without_vague_buses(job.problem, trust))
        problem, subject = job.problem, job.problem.subject
        fit = _fit(job, x, converged, trust)
        if trust is not None and job.settings.reject_outliers:
            job = replace(job, problem=problem.without(trust.flagged))
        whole = WholeCost(job.problem, job.settings)
        cost, initial_cost = _cost(whole, x), _cost(whole, problem.start)
    warnings = [*fit.warnings, *_unplayed_faults(job, ended_s)]
    distance = _verify(job, x, converged, warnings) if verify and job.settings.verify else None
    point_areas = subject.sketch().areas
    errors = _errors_by_area(job, x, point_areas)
    return Result(
        **_of_any_run(roster, verdict, errors, wall_s, ended_s, folder),
        cost=cost,
        initial_cost=initial_cost,
        rounds=None if costs is None else len(costs) - 1,
        rounding_floor=roster.rounding_floor if converged else None,
        distance=distance,
        error=max((e for a, e in errors.items() if a not in verdict.degraded_areas), default=None),
        fit=fit.verdict,
        outliers=fit.outliers if converged else None,
        findings=fit.findings,
        islands=fit.islands,
        warnings=warnings,
        x=x,
        points=subject.points(x),
        estimate=_marked(subject.estimate(x), point_areas, verdict.degraded_areas),
        residuals=fit.residuals,
        tables=fit.tables,
        costs=costs,
    )


def conclude_tracking(
    roster: Roster,
    verdict: Verdict,
    tally: FrameTally,
    *,
    wall_s: float,
    ended_s: float,
    folder: Path | None,
    rounds: int | None = None,
) -> Result:
    """The frames are in the run folder. `points` are those of the last one."""
    job, last = roster.job, tally.last_points
    nowhere = np.full(len(job.problem.start), np.nan)
    return Result(
        **_of_any_run(roster, verdict, {}, wall_s, ended_s, folder),
        rounds=rounds,
        outliers=tally.outliers,
        warnings=[*tally.notes, *_unplayed_faults(job, ended_s)],
        frames=tally.counts,
        is_cut_short=tally.is_cut_short,
        x=nowhere,
        points=job.problem.subject.points(nowhere) if last is None else last,
    )


def _of_any_run(
    roster: Roster,
    verdict: Verdict,
    errors: dict[int, float],
    wall_s: float,
    ended_s: float,
    folder: Path | None,
) -> dict[str, Any]:
    job = roster.job
    return {
        "status": verdict.status,
        "reason": verdict.reason,
        "algorithm": job.settings.algorithm,
        "wall_s": wall_s,
        "solve_s": None if roster.first_heard_s is None else ended_s - roster.first_heard_s,
        "settings": settings_record(job),
        "areas": [_area_result(roster, area, errors.get(area)) for area in job.tasks],
        "links": [LinkResult(*ends, **counts) for ends, counts in roster.link_counts().items()],
        "degraded_areas": list(verdict.degraded_areas),
        "unit": job.problem.subject.unit,
        "folder": folder,
    }


def _fit(job: Job, x: Floats, trusted: bool, trust: Trust | None) -> Fit:
    try:
        return job.problem.subject.fit(x, trusted, trust)
    except CostError:  # the verdict already names it
        return Fit({})


def _cost(whole: WholeCost, x: Floats) -> float | None:
    try:
        value = whole.value(x)
    except CostError:
        return None
    return value if math.isfinite(value) else None


def _verify(job: Job, x: Floats, converged: bool, warnings: list[str]) -> float | None:
    problem = job.problem
    try:
        with np.errstate(all="ignore"):
            optimum = solve_centrally(problem, job.settings)
    except (NoOptimumError, CostError) as error:
        warnings.append(f"not verified: {error}")
        return None
    distance = float(problem.distance(x, problem.subject.points(optimum)).max())
    if converged and distance > BROKEN_PROMISE * job.settings.tol:
        warnings.append(
            f"the central solver settled {distance:.1e} away; the cost may have several minima"
        )
    return distance


def _unplayed_faults(job: Job, ended_s: float) -> list[str]:
    late = sum(event.at_s > ended_s for event in job.schedule.events)
    warnings = [f"the run ended before {late} of the scheduled faults began"] if late else []
    links = [*job.routes.shared, *((b, a) for a, b in job.routes.shared)]
    for number, rule in enumerate(job.schedule.link, 1):
        if not any(rule.matches(*link) for link in links):
            warnings.append(f"[[link]] number {number} did nothing: no packets go that way")
    return warnings


def _errors_by_area(job: Job, x: Floats, point_areas: list[int | None]) -> dict[int, float]:
    truth = job.problem.subject.truth
    errors: dict[int, float] = {}
    if truth is not None:
        for area, error in zip(point_areas, job.problem.distance(x, truth).tolist(), strict=True):
            if area is not None:
                errors[area] = max(error, errors.get(area, 0.0))
    return errors


def _area_result(roster: Roster, area: int, error: float | None) -> AreaResult:
    report, counts = roster.latest.get(area), roster.area_counts(area)
    return AreaResult(
        id=area,
        name=roster.job.problem.area_name(area),
        pid=report.pid if report else None,
        host=report.host if report else None,
        state=report.state if report else "unheard",
        updates=counts["updates"],
        sent=counts["sent"],
        sent_bytes=counts["sent_bytes"],
        received=counts["received"],
        dropped=counts["dropped"],
        rejected=counts["rejected"],
        restarts=report.incarnation if report else 0,
        error=error,
    )


def _marked(estimate: Table, point_areas: list[int | None], degraded: tuple[int, ...]) -> Table:
    if not degraded:
        return estimate
    before = estimate.get("status", ["estimated"] * len(point_areas))
    rows = zip(point_areas, before, strict=True)
    return estimate | {"status": ["degraded" if area in degraded else was for area, was in rows]}
