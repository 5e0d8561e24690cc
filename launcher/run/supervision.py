"""A run in real processes: start the agents, watch their reports, stop them, write the result."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from agents.messages.telemetry import Finished, Report
from launcher.files.errors import InputError
from launcher.inputs.series.blocks import Block
from launcher.job.tasks import Job
from launcher.outputs.results import verdict as verdicts
from launcher.outputs.results.result import Result
from launcher.outputs.results.roster import Observer, Roster
from launcher.outputs.results.run_folder import RunFolder
from launcher.outputs.results.verdict import Verdict
from launcher.run.backend import Backend
from launcher.run.ending import end_run
from launcher.run.live_flow import LiveFlow
from launcher.run.monitor import Monitor
from launcher.run.read_ahead import read_ahead
from launcher.run.series_flow import SeriesFlow
from launcher.run.tracker import Audience, Tracker

TICK_S = 0.05
# Waking for each report would take a core from the agents, so reports gather for this long.
GATHERING_PER_AREA_S, LIVE_GATHERING_S = 0.0002, 0.006
FEED_TICK_S = 0.005  # how often to look for the next frame of a user's own feed
DISK_CHECK_S = 1.0
SHUTDOWN_S = 1.0


async def run(
    job: Job,
    backend: Backend,
    out: Path | None = None,
    observers: Sequence[Observer] = (),
    is_interrupted: Callable[[], bool] = lambda: False,
    audience: Audience | None = None,
    leaves_agents: bool = False,
) -> Result:
    """With `leaves_agents`, they are stopped only after the last frame that was asked for."""
    began_s, roster, tracker = time.monotonic(), Roster(job), None
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(backend.stop, None if out is None else out / "logs")
        folder = None if out is None else RunFolder(out, job)
        monitor = await backend.start(job)
        watch = _Supervisor(roster, monitor, backend, folder, observers, is_interrupted)
        if job.tracked is None:
            verdict = await watch.until_the_end()
        else:
            tracker = Tracker(roster, _flow(job, stack), out, audience or Audience())
            stack.callback(tracker.close)
            try:
                verdict = await watch.track(tracker)
            except InputError:
                if any(last.state == "failed" for last in roster.latest.values()):
                    await watch.stop_agents()  # some back ends would leave them running
                raise
        ended_s = watch.now_s
        if not leaves_agents or tracker is None or tracker.flow.has_ended:
            await watch.stop_agents()
    wall_s = time.monotonic() - began_s
    facts = {"verify": not is_interrupted()} if tracker is None else {}
    return end_run(roster, verdict, tracker, folder, wall_s=wall_s, ended_s=ended_s, **facts)


def _flow(job: Job, stack: contextlib.AsyncExitStack) -> SeriesFlow | LiveFlow:
    if job.series is None:
        return LiveFlow(job)
    source: Iterator[Block | None] = job.series.blocks()
    if _may_block(job):
        source = stack.enter_context(contextlib.closing(read_ahead(job.series.blocks())))
    # Agents may outlive a monitor, so a later one numbers its frames higher.
    return SeriesFlow(job, source, first_frame=time.time_ns() // 1000)


def _may_block(job: Job) -> bool:
    return job.settings.series is None or not Path(job.settings.series).is_file()


@dataclass
class _Supervisor:
    roster: Roster
    monitor: Monitor
    backend: Backend
    folder: RunFolder | None
    observers: Sequence[Observer]
    is_interrupted: Callable[[], bool]
    origin_s: float = field(default_factory=time.monotonic)

    @property
    def now_s(self) -> float:
        return time.monotonic() - self.origin_s

    async def until_the_end(self) -> Verdict:
        roster, timeout_s = self.roster, self.roster.job.settings.timeout_s
        all_well_s, disk_check_s = 0.0, 0.0
        while True:
            self._post(await self.monitor.receive(TICK_S))
            if self.now_s >= disk_check_s:
                disk_check_s = self.now_s + DISK_CHECK_S
                saved = self.backend.saved_reports()
                self._post([report for report in saved if self._is_news(report)])
            for observe in self.observers:
                observe(roster, self.now_s)
            lost = self.backend.lost
            all_well_s = all_well_s if lost else self.now_s
            if verdict := verdicts.ending(roster, lost, self.now_s - all_well_s):
                return verdict
            if self.is_interrupted():
                return verdicts.interrupted(roster)
            if self.now_s >= timeout_s:
                cause = f"timed out after {timeout_s:g} s"
                return verdicts.given_up(roster, lost, self.now_s, cause)
            await asyncio.sleep(GATHERING_PER_AREA_S * len(roster.job.tasks))

    async def track(self, tracker: Tracker) -> Verdict:
        flow, observed_s = tracker.flow, 0.0
        may_block = isinstance(flow, SeriesFlow) and _may_block(self.roster.job)
        tick_s = FEED_TICK_S if may_block else TICK_S
        while True:
            due_s = flow.due_s if isinstance(flow, SeriesFlow) else math.inf
            wait_s = tick_s if due_s <= self.now_s - tick_s else min(tick_s, due_s - self.now_s)
            heard = await self.monitor.receive(max(wait_s, 0.001))
            self._post(heard)
            for finished in heard:
                if isinstance(finished, Finished):
                    tracker.take(finished, self.now_s, time.time())
            tracker.deliver(self.now_s, time.time())
            if isinstance(flow, SeriesFlow):
                self.monitor.settled = flow.settled
            for area, batch in tracker.batches(self.now_s, self.backend.lost):
                self.monitor.hand_out(area, batch)
            if self.now_s >= observed_s + TICK_S:
                observed_s = self.now_s
                for observe in self.observers:
                    observe(self.roster, self.now_s)
            if verdict := tracker.verdict(self.now_s, self.backend.lost, self.is_interrupted()):
                return verdict
            if isinstance(flow, LiveFlow):
                await asyncio.sleep(LIVE_GATHERING_S)

    async def stop_agents(self) -> None:
        """Order a stop, and wait a moment to hear that it arrived. The roster stays as judged."""
        self.monitor.stop_agents()
        awaited = {area for area, last in self.roster.latest.items() if not last.final}
        deadline_s = self.now_s + SHUTDOWN_S
        while awaited - set(self.backend.lost) and self.now_s < deadline_s:
            heard = await self.monitor.receive(TICK_S)
            awaited -= {last.id for last in heard if isinstance(last, Report) and last.final}

    def _post(self, heard: Sequence[Report | Finished]) -> None:
        reports = [each for each in heard if isinstance(each, Report)]
        taken = [report for report in reports if self.roster.post(report, self.now_s)]
        if self.folder is not None and taken:
            self.folder.record(taken, self.now_s)
            if len(self.roster.latest) == len(self.roster.job.tasks):
                self.folder.list_agents(self.roster)

    def _is_news(self, saved: Report) -> bool:
        last = self.roster.latest.get(saved.id)
        return last is None or (saved.incarnation, saved.sent) > (last.incarnation, last.sent)
