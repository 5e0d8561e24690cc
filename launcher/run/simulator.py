"""`rbj simulate`: a whole run in one process, exactly repeatable from its seed."""

import contextlib
import math
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from agents.messages.telemetry import Order
from launcher.files.errors import InputError
from launcher.files.limits import require_range
from launcher.job.central import WholeCost
from launcher.job.exchange import Pace
from launcher.job.tasks import Job, make_job
from launcher.outputs.results import verdict as verdicts
from launcher.outputs.results.result import Result
from launcher.outputs.results.roster import Observer, Roster
from launcher.outputs.results.run_folder import RunFolder
from launcher.outputs.results.verdict import Verdict
from launcher.run.ending import end_run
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
    if job.tracked is not None and job.series is None:
        raise InputError("--live runs on the real clock, so it needs rbj-launch")
    check_limits(rounds, wake_spread)
    staging = {"rounds": rounds, "wake_spread": wake_spread}
    # For a snapshot. A series goes on to its end, unless `rounds` is given.
    in_timeout = min(math.ceil(job.settings.timeout_s / ROUND_S), MAX_ROUNDS)
    most_rounds = in_timeout if rounds is None else rounds
    if job.series is None and job.settings.exchange == "auto" and job.settings.algorithm == "schur":
        pace = Pace(most_rounds * ROUND_S, ROUND_S * wake_spread)
        job = make_job(job.problem, job.settings, pace=pace)
    job = replace(job, run="simulated", staging=staging)
    began_s, tracker = time.monotonic(), None
    folder = None if out is None else RunFolder(out, job, simulated=True)
    network, roster = VirtualNetwork(job, wake_spread), Roster(job)
    watch = _VirtualSupervisor(network, roster, folder, observers, is_interrupted)
    if job.series is None:
        verdict, costs = watch.until_the_end(most_rounds)
        facts: dict[str, Any] = {"costs": np.array(costs)}
    else:
        flow = SeriesFlow(job, job.series.blocks())
        with contextlib.closing(Tracker(roster, flow, out, audience or Audience())) as tracker:
            verdict = watch.track(tracker, flow, rounds)
        watch.post(network.up)
        facts = {"rounds": network.rounds}
    wall_s = time.monotonic() - began_s
    return end_run(roster, verdict, tracker, folder, wall_s=wall_s, ended_s=network.now_s, **facts)


def check_limits(rounds: int | None, wake_spread: float) -> None:
    require_range("--rounds", rounds or 0, 0, MAX_ROUNDS)
    require_range("--wake-spread", wake_spread, 1, 1000)


@dataclass
class _VirtualSupervisor:
    """The monitor's part, on virtual time."""

    network: VirtualNetwork
    roster: Roster
    folder: RunFolder | None
    observers: Sequence[Observer]
    is_interrupted: Callable[[], bool]

    def until_the_end(self, rounds: int) -> tuple[Verdict, list[float]]:
        """The verdict on a snapshot, and its cost at each round."""
        network, roster = self.network, self.roster
        whole, costs = WholeCost(roster.job.problem, roster.job.settings), []
        report_round, lost_s = 0.0, 0.0
        while True:
            costs.append(network.cost(whole))
            lost_s = lost_s if network.lost else network.now_s
            stopped = self.is_interrupted()
            if network.rounds >= min(report_round, rounds) or network.has_ended or stopped:
                report_round = network.rounds * (1 + REPORT_SPACING)
                self.post()
                if verdict := verdicts.ending(roster, network.lost, network.now_s - lost_s):
                    return verdict, costs
                if stopped:
                    return verdicts.interrupted(roster), costs
                if network.rounds >= rounds:
                    cause = f"stopped after {rounds} rounds"
                    return verdicts.given_up(roster, network.lost, network.now_s, cause), costs
            network.advance()

    def track(self, tracker: Tracker, flow: SeriesFlow, rounds: int | None) -> Verdict:
        """Nothing is lost between the monitor and an area that is up."""
        network = self.network
        while True:
            if network.rounds % TRACKING_REPORT_ROUNDS == 0:
                self.post(network.up)
            for area, batch in tracker.batches(network.now_s, network.lost):
                network.order(area, Order(self.roster.job.run, False, batch, flow.settled))
            network.advance()
            for finished in network.finished():
                tracker.take(finished, network.now_s, 0.0)
            tracker.deliver(network.now_s, 0.0)
            is_stopped = self.is_interrupted() or (rounds is not None and network.rounds >= rounds)
            if verdict := tracker.verdict(network.now_s, network.lost, is_stopped):
                return verdict

    def post(self, only: Collection[int] | None = None) -> None:
        now_s = self.network.now_s
        reports = [each for each in self.network.reports() if only is None or each.id in only]
        for report in reports:
            self.roster.post(report, now_s)
        if self.folder is not None:
            self.folder.record(reports, now_s)
        for observe in self.observers:
            observe(self.roster, now_s)
