"""Live frames as the monitor sees them: the areas' results, put together in order of time."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from agents.arrays import Floats
from agents.messages.telemetry import MAX_BATCH_FRAMES, TALLIES, Finished
from launcher.job.tasks import Job
from launcher.outputs.results.frame_assembly import Assembly, skipped_block
from launcher.outputs.results.frames import FrameBlock

# An area that still reports, but gives nothing for a frame, is waited for this long.
STRAGGLER_S = 2.0
# A longer gap than this, such as from a step of the clock, is not filled with skipped frames.
LONGEST_GAP_S = 3600.0
MOST_PENDING = 4096


@dataclass
class _Pending:
    assembly: Assembly
    first_s: float
    last_s: float


class LiveFlow:
    """It has no socket and no clock. Times are Unix time."""

    def __init__(self, job: Job) -> None:
        assert job.tracked is not None
        self._tracked, self._left = job.tracked, job.settings.frames or math.inf
        self._terminals = len(job.tracked.grid.terminals.buses)
        self._rate_hz = 0.0
        self._pending: dict[int, _Pending] = {}
        # The newest batch from each area. Each sends them in order.
        self._newest = dict.fromkeys(job.tasks, -1)
        self._written_s: float | None = None
        self._first_heard_s: float | None = None

    @property
    def has_ended(self) -> bool:
        return self._left <= 0

    def take(self, finished: Finished, now_s: float) -> None:
        if self._rate_hz < finished.rate_hz < math.inf:
            self._rate_hz, self._pending = finished.rate_hz, {}
            self._newest = dict.fromkeys(self._newest, -1)
        count = len(finished.tallies) // (8 * TALLIES)
        if finished.rate_hz != self._rate_hz or not (self._rate_hz and count):
            return
        if abs(finished.frame / self._rate_hz - now_s) > LONGEST_GAP_S:
            return
        if self._first_heard_s is None:
            self._first_heard_s = now_s
        new = _Pending(Assembly(self._tracked, count), now_s, now_s)
        pending = self._pending.get(finished.frame, new)
        if len(self._pending) < MOST_PENDING and pending.assembly.add(finished):
            pending.last_s = now_s
            self._pending[finished.frame], self._newest[finished.id] = pending, finished.frame

    def blocks(self, now_s: float, silent: Collection[int]) -> Iterator[FrameBlock]:
        for frame in sorted(self._pending):
            pending = self._pending[frame]
            awaited = pending.assembly.awaited
            if now_s < pending.first_s + STRAGGLER_S and any(
                self._newest[area] < frame and area not in silent for area in awaited
            ):
                return
            del self._pending[frame]
            if frame < self._next_frame(frame) or self._is_before_joining(pending, silent, now_s):
                continue
            for first in range(self._next_frame(frame), frame, MAX_BATCH_FRAMES):
                if len(seconds := self._instants(first, min(frame - first, MAX_BATCH_FRAMES))):
                    yield skipped_block(_stamps(seconds), seconds, self._terminals)
            if len(seconds := self._instants(frame, pending.assembly.count)):
                latencies_ms = 1000 * (pending.last_s - seconds)
                yield pending.assembly.block(_stamps(seconds), seconds, latencies_ms)

    def _is_before_joining(self, pending: _Pending, silent: Collection[int], now_s: float) -> bool:
        """Areas reach a new monitor one by one, and that is no reason to call a frame partial."""
        assert self._first_heard_s is not None
        is_early = self._written_s is None and pending.first_s < self._first_heard_s + STRAGGLER_S
        return is_early and bool(pending.assembly.awaited)

    def _next_frame(self, coming: int) -> int:
        if self._written_s is None or coming / self._rate_hz > self._written_s + LONGEST_GAP_S:
            return coming
        return math.floor(self._written_s * self._rate_hz + 0.25) + 1

    def _instants(self, first: int, count: int) -> Floats:
        """Of the next frames to be written, as far as `--frames` allows."""
        seconds = (first + np.arange(min(count, self._left))) / self._rate_hz
        self._left -= len(seconds)
        self._written_s = float(seconds[-1]) if len(seconds) else self._written_s
        return seconds


def _stamps(seconds: Floats) -> list[str]:
    instants = np.round(seconds * 1e6).astype("datetime64[us]")
    return list(np.datetime_as_string(instants, timezone="UTC").tolist())
