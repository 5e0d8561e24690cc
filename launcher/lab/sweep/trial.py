"""One run of one point: the rounds that `rbj simulate` plays, with only the figures kept."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, TypeAlias

import msgspec
import numpy as np
from msgspec import Struct

from launcher.files.errors import InputError
from launcher.job.central import NoOptimumError, WholeCost, solve_centrally
from launcher.job.settings import Settings
from launcher.job.tasks import Job, make_job
from launcher.lab.sweep.experiments import Point, ProblemSource, Search
from launcher.run.virtual_network import VirtualNetwork

# The cost is kept at each of the first rounds, and at this many more spread over the run.
FIRST_SAMPLES, SPREAD_SAMPLES = 30, 125
# Normalised costs at which a search need not play on to know whether a step is stable.
SETTLED, EXPLODED = 1e-12, 1e4
NO_LEAD = 2**31

Status: TypeAlias = Literal["converged", "not_converged", "diverged"]


class TrialBase(Struct, frozen=True, kw_only=True):
    point: int  # its place in the plan's points
    seed: int
    step: float  # the one that `auto` chose, if the point left it open
    cpu_s: float


class Curve(TrialBase, frozen=True, kw_only=True, tag="curve"):
    status: Status
    rounds: int
    optimum: float
    # J and the bytes sent by all areas, at `sample_rounds` up to the end, and then at the end.
    costs: list[float]
    sent_bytes: list[int]


class Limit(TrialBase, frozen=True, kw_only=True, tag="limit"):
    # None if no step that was tried was stable.
    largest_stable: float | None
    # Whether `step` is, as a user would run it: with the lead bounded.
    step_is_stable: bool


TrialResult: TypeAlias = Curve | Limit


@dataclass(frozen=True, eq=False)
class CostScale:
    """A problem's cost, scaled to be 1 at the start and 0 at the optimum."""

    whole: WholeCost
    start: float
    optimum: float


def normalised(cost: float, start: float, optimum: float) -> float:
    return (cost - optimum) / (start - optimum) if start > optimum else 0.0


def sample_rounds(rounds: int) -> list[int]:
    spread = np.linspace(0, rounds, SPREAD_SAMPLES + 1).round().astype(int)
    return sorted({*range(min(FIRST_SAMPLES, rounds)), *spread.tolist()})


def play(place: int, point: Point, seed: int) -> TrialResult:
    began_s = time.process_time()
    job = job_of(point, seed)
    cost = Settings.of(cost=point.cost, nu=point.nu, unweighted=point.unweighted, seed=seed)
    scale = _cost_scale(point.source, point.areas, cost)
    outcome: dict[str, Any] = {"point": place, "seed": seed, "step": job.method.step, "cpu_s": 0.0}
    record: TrialResult
    if point.search is None:
        record = _curve(job, scale, point.rounds, outcome)
    else:
        record = Limit(
            largest_stable=_largest_stable(job, scale, point.rounds, point.search),
            step_is_stable=is_stable(job, scale, point.rounds, bounded=True),
            **outcome,
        )
    return msgspec.structs.replace(record, cpu_s=round(time.process_time() - began_s, 3))


def job_of(point: Point, seed: int) -> Job:
    return make_job(_problem(point.source, point.areas, seed), point.settings(seed))


_problem = lru_cache(maxsize=8)(ProblemSource.load)


@lru_cache(maxsize=8)
def _cost_scale(source: ProblemSource, areas: int, settings: Settings) -> CostScale:
    problem = _problem(source, areas, settings.seed)
    whole = WholeCost(problem, settings)
    try:
        optimum = solve_centrally(problem, settings)
    except NoOptimumError as error:
        raise InputError(f"no optimum to measure from at seed {settings.seed}: {error}") from None
    return CostScale(whole, whole.value(problem.start), whole.value(optimum))


def _samples(network: VirtualNetwork, rounds: int) -> Iterator[None]:
    """Play on, and pause at each round to be sampled. The last pause is at the end of the run."""
    for due in sample_rounds(rounds):
        while network.rounds < due and not network.has_ended:
            network.advance()
        yield
        if network.has_ended:
            return


def _status(network: VirtualNetwork) -> Status:
    if not network.has_ended:
        return "not_converged"
    states = {peer.state for peer in network.peers.values()}
    return "converged" if states == {"converged"} else "diverged"


def _curve(job: Job, scale: CostScale, rounds: int, outcome: dict[str, Any]) -> Curve:
    network = VirtualNetwork(job)
    costs, sent_bytes = [], []
    for _ in _samples(network, rounds):
        costs.append(network.cost(scale.whole))
        sent_bytes.append(sum(peer.sent_bytes for peer in network.peers.values()))
    return Curve(
        status=_status(network),
        rounds=network.rounds,
        optimum=scale.optimum,
        costs=costs,
        sent_bytes=sent_bytes,
        **outcome,
    )


def _largest_stable(job: Job, scale: CostScale, rounds: int, search: Search) -> float | None:
    least, most, found = search.least, search.most, None
    for _ in range(search.halvings):
        step = math.sqrt(least * most)
        attempt = make_job(job.problem, replace(job.settings, step=step))
        if is_stable(attempt, scale, rounds, search.bounded):
            least = found = step
        else:
            most = step
    return found


def is_stable(job: Job, scale: CostScale, rounds: int, bounded: bool) -> bool:
    """Whether the cost peaks lower in the last quarter than in the second, and below its start."""
    network = VirtualNetwork(job if bounded else _without_lead(job))
    peaks = [0.0] * 4
    for _ in _samples(network, rounds):
        cost = normalised(network.cost(scale.whole), scale.start, scale.optimum)
        if not SETTLED < cost < EXPLODED:
            return cost <= SETTLED
        quarter = min(4 * network.rounds // rounds, 3)
        peaks[quarter] = max(peaks[quarter], cost)
    if network.has_ended:
        return _status(network) == "converged"
    return peaks[3] < min(peaks[1], 1.0)


def _without_lead(job: Job) -> Job:
    method = msgspec.structs.replace(job.method, lead=NO_LEAD)
    tasks = {area: msgspec.structs.replace(task, method=method) for area, task in job.tasks.items()}
    return replace(job, method=method, tasks=tasks)
