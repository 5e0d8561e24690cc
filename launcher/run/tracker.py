"""A tracked run between its agents and its outputs, in real processes or simulated alike."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from agents.arrays import Floats
from agents.lists import first_few
from agents.messages.telemetry import Batch, Finished
from launcher.files.errors import InputError
from launcher.outputs.results.frame_files import STATUSES, FrameFiles
from launcher.outputs.results.frames import FrameBlock, FrameObserver, FrameTally
from launcher.outputs.results.roster import Roster
from launcher.outputs.results.verdict import NAMES_SHOWN, Status, Verdict
from launcher.run.live_flow import LiveFlow
from launcher.run.series_flow import SeriesFlow

# An area reports at least twice a second.
SILENT_S = 0.8
# How long a series waits for every area to come up, before it begins without some.
MUSTER_S = 10.0
MOST_WARNINGS = 20
MORE_WARNINGS = "Later frames may have more warnings. `rbj.track` gives those of each frame."


@dataclass(frozen=True)
class Audience:
    """Who is told of finished frames. While it is `full`, a series waits and live frames skip."""

    observers: Sequence[FrameObserver] = ()
    is_full: Callable[[], bool] = lambda: False


class Tracker:
    def __init__(
        self, roster: Roster, flow: SeriesFlow | LiveFlow, out: Path | None, audience: Audience
    ) -> None:
        self.flow, self._roster, self._audience = flow, roster, audience
        self._counts: Counter[str] = Counter()
        self._outliers = 0
        self._warnings: dict[str, None] = {}
        self._points: Floats | None = None
        self._progress_s = 0.0
        self._incarnations = 0
        self._heard_s: dict[int, float] = {}
        self._files = None
        if out is not None and (tracked := roster.job.tracked) is not None:
            terminals, every = tracked.grid.terminals, roster.job.settings.record_every
            self._files = FrameFiles(out, terminals.buses, terminals.phases, every)

    def close(self) -> None:
        if self._files is not None:
            self._files.close()

    @property
    def tally(self) -> FrameTally:
        series = self._roster.job.series
        counts: dict[str, int] = {status: self._counts[status] for status in STATUSES}
        return FrameTally(
            counts,
            self._outliers,
            self._points,
            [*(series.notes if series else _source_warnings(self._roster)), *self._warnings],
            not self.flow.has_ended,
        )

    def take(self, finished: Finished, now_s: float, unix_s: float) -> None:
        self._heard_s[finished.id] = now_s
        if isinstance(self.flow, SeriesFlow):
            self.flow.take(finished, now_s)
        elif not self._audience.is_full():
            self.flow.take(finished, unix_s)

    def batches(self, now_s: float, lost: Mapping[int, str]) -> Iterator[tuple[int, Batch]]:
        """The readings to hand out now."""
        roster, flow = self._roster, self.flow
        is_mustered = roster.job.tasks.keys() <= {*roster.latest, *lost} or now_s > MUSTER_S
        if not isinstance(flow, SeriesFlow) or not is_mustered:
            return
        incarnations = sum(1 + last.incarnation for last in roster.latest.values())
        if incarnations != self._incarnations:
            self._incarnations = incarnations
            flow.resend()
        yield from flow.batches(now_s)
        while not self._audience.is_full() and flow.release(now_s):
            yield from flow.batches(now_s)

    def deliver(self, now_s: float, unix_s: float) -> None:
        """Write and show the frames that are ready."""
        flow, heard_s = self.flow, self._roster.heard_s
        silent = [
            area
            for area in self._roster.job.tasks
            if now_s - max(heard_s.get(area, 0.0), self._heard_s.get(area, 0.0)) > SILENT_S
        ]
        for block in flow.blocks(now_s if isinstance(flow, SeriesFlow) else unix_s, silent):
            if self._files is not None:
                self._files.write(block)
            self._counts.update(block.statuses)
            self._outliers += len(block.outliers.ids)
            self._gather_warnings(block)
            self._progress_s, self._points = now_s, block.points[-1]
            for observe in self._audience.observers:
                observe(block)
        is_idle = isinstance(flow, SeriesFlow) and self._incarnations and not flow.is_waiting
        if is_idle or self._audience.is_full():
            self._progress_s = now_s  # it is not the agents that are slow

    def _gather_warnings(self, block: FrameBlock) -> None:
        """Each text once, up to a limit."""
        is_over = MORE_WARNINGS in self._warnings or self._roster.job.has_other_rows
        if block.assessments is None or is_over:
            return
        for frame in range(len(block.times)):
            self._warnings |= dict.fromkeys(block.assessments.warnings(frame))
            if len(self._warnings) > MOST_WARNINGS:
                self._warnings[MORE_WARNINGS] = None
                return

    def raise_bad_input(self) -> None:
        """What ended a series early. Call it once the frames before that are safe."""
        if isinstance(self.flow, SeriesFlow) and self.flow.error is not None:
            raise self.flow.error

    def verdict(self, now_s: float, lost: Mapping[int, str], is_stopped: bool) -> Verdict | None:
        """How the run ended, if it has."""
        job, name = self._roster.job, self._roster.job.problem.area_name
        for last in self._roster.latest.values():
            if last.state == "failed":
                raise InputError(f"area {name(last.id)}: {last.reason}")
        timeout_s, counts = job.settings.timeout_s, self._counts
        gone = first_few([f"area {name(a)} {why}" for a, why in sorted(lost.items())], NAMES_SHOWN)
        if isinstance(self.flow, SeriesFlow) and self.flow.has_ended and self.flow.error:
            whole = False
            cause = f"the series broke off: {self.flow.error}"
        elif self.flow.has_ended or (is_stopped and job.settings.live):
            needed = 1 if job.settings.live else counts.total()
            whole = counts["converged"] >= needed
            cause = gone
        elif is_stopped:
            whole, cause = False, "interrupted"
        elif len(lost) == len(job.tasks):
            whole, cause = False, gone
        elif now_s - self._progress_s > timeout_s:
            whole, cause = False, f"no frame was finished for {timeout_s:g} s"
        else:
            return None
        others = [f"{counts[s]:,} {s.replace('_', ' ')}" for s in STATUSES[1:] if counts[s]]
        tally = ", ".join(
            [f"{counts['converged']:,} of {counts.total():,} frames converged", *others]
        )
        status: Status = "converged" if whole else "degraded" if lost else "not_converged"
        return Verdict(status, f"{tally}; {cause}" if cause else tally, tuple(sorted(lost)))


def _source_warnings(roster: Roster) -> list[str]:
    reports = (source for last in roster.latest.values() for source in last.sources)
    troubled = {each.source: each for each in reports if each.state != "ok"}
    lines = [
        f"The source {url} ended in the state {each.state}{each.detail and f' ({each.detail})'}."
        for url, each in troubled.items()
    ]
    more = len(lines) - NAMES_SHOWN
    return lines[:NAMES_SHOWN] + [f"{more} more sources were in trouble."] * (more > 0)
