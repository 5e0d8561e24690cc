"""A problem and its settings, made into one task for each area."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np

from agents.arrays import Ints, positions
from agents.messages.task import Method, Neighbour, Task
from agents.numerics.penalties import Penalty
from agents.runtime.bundle import Bundle, Connections, format_of
from launcher.files.errors import InputError
from launcher.files.tables import Cell
from launcher.inputs.series.blocks import Series
from launcher.job import routing
from launcher.job.exchange import Pace, chosen_exchange
from launcher.job.faults import schedule_of
from launcher.job.passes import passes_of
from launcher.job.routing import Pair, Routes
from launcher.job.settings import Settings
from launcher.job.tuning import tune
from launcher.problems.grids.tracked import TrackedProblem
from launcher.problems.parts import Problem
from netem.schedule import Schedule

# The paper's algorithms keep an area's Hessian as one dense matrix.
MAX_DENSE_VARIABLES = 3000
# Where an update is no exact Newton step, a small one shows less. So it must be this much smaller
# than the tolerance, and smaller still if the tolerance is loose.
LOOP_MARGIN = 100
LOOSEST_TOL_WITH_LOOPS = 1e-6
# With reactance ruling at this share of its power meters, a grid suits a DC estimate.
INDUCTIVE_SHARE = 0.9
NO_VARIABLES = np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Job:
    run: str
    problem: Problem
    settings: Settings
    method: Method
    schedule: Schedule
    routes: Routes
    tasks: Mapping[int, Task]
    exchange: str = "free"  # the one that the run begins with
    # In tracking: the meters, and the series if it is not live.
    tracked: TrackedProblem | None = None
    series: Series | None = None
    # Flags that say how the tasks are run, such as `hosts` and `rounds`, for the record.
    staging: Mapping[str, Cell] = field(default_factory=dict)
    # Whether the agents run on an earlier release's bundles, whose rows may be in another order.
    has_other_rows: bool = False

    @property
    def is_one_step(self) -> bool:
        """Whether one factorisation gives the estimates of a whole batch of frames."""
        return self.problem.is_linear and self.settings.cost == "wls"

    def bundle(self, area: int, wiring: Connections) -> Bundle:
        return Bundle(
            format=format_of(self.tasks[area]),
            run=self.run,
            seed=int(self.settings.seed),
            timeout_s=float(self.settings.timeout_s),
            task=self.tasks[area],
            schedule=self.schedule.of_area(area),
            wiring=wiring,
        )


def make_job(
    problem: Problem,
    settings: Settings,
    run: str | None = None,
    pace: Pace | None = None,
) -> Job:
    """The same problem and settings always give the same tasks. `run` is new unless given."""
    _check_suits(problem, settings)
    schedule = schedule_of(settings, problem.parts)
    mesh = routing.every_link(problem)
    tree, exchange = None, "free"
    if settings.algorithm == "schur" and settings.exchange != "free":
        tree = routing.best_tree(mesh)
        pace = pace or Pace(settings.timeout_s)
        exchange = chosen_exchange(problem, settings, schedule, tree, pace)
    is_free_schur = settings.algorithm == "schur" and exchange == "free"
    routes = routing.schur_routes(problem, mesh) if is_free_schur else mesh
    method = _method(problem, settings, routes, is_free_schur)
    weighted = problem.unweighted() if settings.unweighted else problem
    copies = routing.copied(problem)
    tasks = {area: _task(weighted, area, routes, copies, method) for area in problem.parts}
    # Without a loop there is no way around a dead link, and so nothing to stand by for.
    if tree is not None and (exchange == "passes" or mesh.has_loops):
        every = passes_of(problem, settings, method, schedule, mesh, tree, exchange == "passes")
        tasks = {a: msgspec.structs.replace(task, passes=every[a]) for a, task in tasks.items()}
        routes = mesh
    run = run or secrets.token_hex(4)
    return Job(run, problem, settings, method, schedule, routes, tasks, exchange)


def _method(problem: Problem, settings: Settings, routes: Routes, is_free_schur: bool) -> Method:
    threshold = float(settings.tol)
    if is_free_schur and routes.has_loops:
        threshold = min(threshold, LOOSEST_TOL_WITH_LOOPS) / LOOP_MARGIN
    method = Method(
        algorithm=settings.algorithm,
        penalty=Penalty(settings.cost, float(settings.nu), float(settings.delta)),
        threshold=threshold,
        bound=problem.bound,
        on_tree=not routes.has_loops,
        dc_start=_is_inductive(problem),
        curvature=settings.curvature,
    )
    return method if settings.algorithm == "schur" else tune(method, problem, settings)


def _check_suits(problem: Problem, settings: Settings) -> None:
    if problem.refusal is not None:
        raise problem.refusal
    if settings.reject_outliers and problem.outlier_threshold is None:
        raise InputError("--reject-outliers applies to grids")
    if settings.algorithm == "rwls" and not problem.is_linear:
        raise InputError(
            "--algorithm rwls needs measurements that are linear in the state, such as v_re, "
            "v_im, i_re and i_im; use rbj or schur"
        )
    largest = max(part.model.size for part in problem.parts.values())
    if settings.algorithm != "schur" and largest > MAX_DENSE_VARIABLES:
        raise InputError(
            f"--algorithm {settings.algorithm} takes at most {MAX_DENSE_VARIABLES} variables in an "
            f"area, and one has {largest}; use more --areas, or schur"
        )


def _is_inductive(problem: Problem) -> bool:
    estimates = [dc for part in problem.parts.values() if (dc := part.model.dc_estimate)]
    inductive = sum(dc.inductive for dc in estimates)
    return inductive > INDUCTIVE_SHARE * sum(dc.powers for dc in estimates)


def _task(
    problem: Problem, area: int, routes: Routes, copies: dict[Pair, Ints], method: Method
) -> Task:
    part = problem.parts[area]
    shared = {other: routes.between(area, other) for other in routes.neighbours[area]}
    passing = np.setdiff1d(np.concatenate([NO_VARIABLES, *shared.values()]), part.columns)
    variables = np.concatenate([part.columns, passing])

    def neighbour(other: int) -> Neighbour:
        their_part = problem.parts[other]
        theirs = copies.get((area, other), NO_VARIABLES)
        return Neighbour(
            id=other,
            size=their_part.own,
            max_bytes=_max_packet_bytes(their_part.own, other, routes),
            ours=positions(variables, copies.get((other, area), NO_VARIABLES)),
            theirs=positions(variables, theirs),
            picks=positions(their_part.columns[: their_part.own], theirs),
            shared=positions(variables, shared[other]),
        )

    return Task(
        id=area,
        own=part.own,
        start=problem.start[variables],
        model=part.model,
        neighbours=tuple(map(neighbour, shared)),
        reach=routes.reach[area],
        method=method,
    )


def _max_packet_bytes(own: int, area: int, routes: Routes) -> int:
    widths = [len(routes.between(area, other)) for other in routes.neighbours[area]]
    numbers = own + sum(2 * width + width * (width + 1) // 2 for width in widths)
    return 8 * numbers + 128 * len(widths) + 1024
