"""`rbj simulate`: a whole run in one process, exactly repeatable from its seed."""

import contextlib
import math
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from agents.messages.telemetry import Order
from agents.models.custom import CostError
from launcher.files.errors import InputError
from launcher.files.limits import require_range
from launcher.job.central import WholeCost
from launcher.job.exchange import Pace
from launcher.job.tasks import Job, make_job
from launcher.outputs.results import verdict as verdicts
from launcher.outputs.results.result import Result, conclude, conclude_tracking
from launcher.outputs.results.roster import Observer, Roster
from launcher.outputs.results.run_folder import RunFolder
from launcher.outputs.results.verdict import Verdict
from launcher.run.series_flow import SeriesFlow
from launcher.run.tracker import Audience, Tracker
from launcher.run.virtual_network import ROUND_S, VirtualNetwork

MAX_ROUNDS = 10**7
# Areas report at every round at first, and then at this share of the rounds so far.
REPORT_SPACING = 0.05
TRACKING_REPORT_ROUNDS = 20


def simulate(
    job: Job,
    rounds: int | None = None,
    wake_spread: float = 1.0,
    out: Path | None = None,
    observers: Sequence[Observer] = (),
    is_interrupted: Callable[[], bool] = lambda: False,
    audience: Audience | None = None,
) -> Result:
    """Play until the areas converge, for at most `rounds`, or else for the timeout's worth."""
    staging = {"rounds": rounds, "wake_spread": wake_spread}
    if job.tracked is not None:
        job = replace(job, run="simulated", staging=staging)
        return _track(
            job, rounds, wake_spread, out, observers, is_interrupted, audience or Audience()
        )
    if rounds is None:
        rounds = min(math.ceil(job.settings.timeout_s / ROUND_S), MAX_ROUNDS)
    check_limits(rounds, wake_spread)
    if job.settings.exchange == "auto" and job.settings.algorithm == "schur":
        job = make_job(
            job.problem, job.settings, pace=Pace(rounds * ROUND_S, ROUND_S * wake_spread)
        )
    job = replace(job, run="simulated", staging=staging)
    began_s = time.monotonic()
    folder = None if out is None else RunFolder(out, job, simulated=True)
    network, roster = VirtualNetwork(job, wake_spread), Roster(job)
    whole = WholeCost(job.problem, job.settings)
    costs = []
    report_round, lost_s = 0.0, 0.0
    while True:
        costs.append(_cost(whole, network))
        lost_s = lost_s if network.lost else network.now_s
        stopped = is_interrupted()
        if network.rounds >= min(report_round, rounds) or network.has_ended or stopped:
            report_round = network.rounds * (1 + REPORT_SPACING)
            _post(network, roster, folder, observers)
            verdict = verdicts.ending(roster, network.lost, network.now_s - lost_s)
            if verdict := verdict or _cut_short(network, roster, rounds, stopped):
                break
        network.advance()
    result = conclude(
        roster,
        verdict,
        wall_s=time.monotonic() - began_s,
        ended_s=network.now_s,
        folder=out,
        costs=np.array(costs),
    )
    if folder is not None:
        folder.list_agents(roster)
        folder.finish(result)
    return result


def _track(
    job: Job,
    rounds: int | None,
    wake_spread: float,
    out: Path | None,
    observers: Sequence[Observer],
    is_interrupted: Callable[[], bool],
    audience: Audience,
) -> Result:
    """The same for a series. Nothing is lost between the monitor and an area that is up."""
    if job.series is None:
        raise InputError("--live runs on the real clock, so it needs rbj-launch")
    check_limits(rounds, wake_spread)
    began_s = time.monotonic()
    folder = None if out is None else RunFolder(out, job, simulated=True)
    network, roster = VirtualNetwork(job, wake_spread), Roster(job)
    flow, verdict = SeriesFlow(job, job.series.blocks()), None
    with contextlib.closing(Tracker(roster, flow, out, audience)) as tracker:
        while verdict is None:
            now_s = network.now_s
            if network.rounds % TRACKING_REPORT_ROUNDS == 0:
                _post(network, roster, folder, observers, network.up)
            for area, batch in tracker.batches(now_s, network.lost):
                network.order(area, Order(job.run, False, batch, flow.settled))
            network.advance()
            for finished in network.finished():
                tracker.take(finished, network.now_s, 0.0)
            tracker.deliver(network.now_s, 0.0)
            is_stopped = is_interrupted() or (rounds is not None and network.rounds >= rounds)
            verdict = tracker.verdict(network.now_s, network.lost, is_stopped)
    _post(network, roster, folder, observers, network.up)
    wall_s, ended_s = time.monotonic() - began_s, network.now_s
    result = conclude_tracking(
        roster,
        verdict,
        tracker.tally,
        wall_s=wall_s,
        ended_s=ended_s,
        folder=out,
        rounds=network.rounds,
    )
    if folder is not None:
        folder.list_agents(roster)
        folder.finish(result)
    tracker.raise_bad_input()
    return result


def check_limits(rounds: int | None, wake_spread: float) -> None:
    require_range("--rounds", rounds or 0, 0, MAX_ROUNDS)
    require_range("--wake-spread", wake_spread, 1, 1000)


def _cost(whole: WholeCost, network: VirtualNetwork) -> float:
    try:
        with np.errstate(all="ignore"):
            return whole.value(network.x)
    except CostError:
        return math.nan


def _post(
    network: VirtualNetwork,
    roster: Roster,
    folder: RunFolder | None,
    observers: Sequence[Observer],
    only: Collection[int] | None = None,
) -> None:
    reports = [each for each in network.reports() if only is None or each.id in only]
    for report in reports:
        roster.post(report, network.now_s)
    if folder is not None:
        folder.record(reports, network.now_s)
    for observe in observers:
        observe(roster, network.now_s)


def _cut_short(
    network: VirtualNetwork, roster: Roster, rounds: int, stopped: bool
) -> Verdict | None:
    if stopped:
        return verdicts.interrupted(roster)
    if network.rounds < rounds:
        return None
    return verdicts.given_up(roster, network.lost, network.now_s, f"stopped after {rounds} rounds")
