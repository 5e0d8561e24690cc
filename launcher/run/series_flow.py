"""A series on its way through the agents: cut into batches, handed out, and gathered in order."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from agents.messages.packet import to_bytes
from agents.messages.telemetry import Batch, Finished
from agents.sources.hold import Hold
from launcher.inputs.series.blocks import Block
from launcher.job.tasks import Job
from launcher.outputs.results.frame_assembly import Assembly
from launcher.outputs.results.frames import FrameBlock

# How many readings a batch holds, its most frames, and how many batches are out at once. Where one
# factorisation serves a whole batch, batches are large.
SHARED_FACTORS, OWN_FACTORS = (2**20, 1024, 4), (2**15, 64, 6)
# With `--rate`, batches are small, and so more may be out.
MOST_BATCHES_OUT = 64
RESEND_S = 1.0


@dataclass
class _Out:
    block: Block
    assembly: Assembly
    released_s: np.ndarray
    sent_s: float = -math.inf
    ready_s: float | None = None


class SeriesFlow:
    """It has no socket and no clock. `source` gives None while it has nothing yet."""

    def __init__(self, job: Job, source: Iterator[Block | None], first_frame: int = 0) -> None:
        assert job.tracked is not None
        self._tracked, self._settings, self._source = job.tracked, job.settings, source
        self._hold = Hold(job.tracked.types, job.settings.held_s)
        readings, frames, batches = SHARED_FACTORS if job.is_one_step else OWN_FACTORS
        self._batch_frames = min(max(readings // len(job.tracked.ids), 1), frames)
        self._most_out = batches * self._batch_frames
        self._first = self._next = first_frame
        self._out: dict[int, _Out] = {}
        self._read: list[Block] = []
        self._is_read_out = False
        self._began_s: float | None = None
        # Bad input that was met on the way. The frames before it are finished first.
        self.error: Exception | None = None

    @property
    def settled(self) -> int:
        return next(iter(self._out), self._next)

    @property
    def is_waiting(self) -> bool:
        """Whether the agents owe any frame."""
        return bool(self._out)

    @property
    def has_ended(self) -> bool:
        is_out = self._next - self._first == self._settings.frames
        return not self._out and (is_out or (self._is_read_out and not self._read))

    @property
    def due_s(self) -> float:
        """When `--rate` lets the next frame go."""
        if self._settings.rate_hz is None or self._began_s is None or not self._read:
            return math.inf
        return self._began_s + (self._next - self._first) / self._settings.rate_hz

    def release(self, now_s: float) -> bool:
        """Put one more batch out, if there is room and its time has come."""
        count = self._batch_frames
        if self._next - self.settled + count > self._most_out or len(self._out) >= MOST_BATCHES_OUT:
            return False
        given, rate_hz = self._next - self._first, self._settings.rate_hz
        count = min(count, (self._settings.frames or 2**62) - given)
        self._read_ahead(count)
        if self._began_s is None and self._read:
            self._began_s = now_s
        if rate_hz is not None and self._began_s is not None:
            count = min(count, math.floor((now_s - self._began_s) * rate_hz + 1e-9) + 1 - given)
        if count <= 0 or not self._read:
            return False
        block = self._cut(count)
        count = len(block.times)
        self._out[self._next] = _Out(block, Assembly(self._tracked, count), np.full(count, now_s))
        self._next += count
        return True

    def batches(self, now_s: float) -> Iterator[tuple[int, Batch]]:
        """What to send now. All areas get a batch again while any lacks it: one may be new."""
        for frame, out in self._out.items():
            if out.ready_s is None and now_s >= out.sent_s + RESEND_S:
                out.sent_s = now_s
                for area, meters in self._tracked.meters_of.items():
                    readings = out.block.readings.take(meters, 1)
                    yield area, Batch(frame, len(readings), to_bytes(readings))

    def resend(self) -> None:
        for out in self._out.values():
            out.sent_s = -math.inf

    def take(self, finished: Finished, now_s: float) -> None:
        if (out := self._out.get(finished.frame)) is not None:
            out.assembly.add(finished)

    def blocks(self, now_s: float, silent: Collection[int]) -> Iterator[FrameBlock]:
        for out in self._out.values():
            if out.ready_s is None and out.assembly.is_ready(silent):
                out.ready_s = now_s
        while self._out and (out := self._out[self.settled]).ready_s is not None:
            del self._out[self.settled]
            latencies_ms = 1000 * (out.ready_s - out.released_s)
            given = out.block
            block = out.assembly.block(given.times, given.seconds, latencies_ms, given.readings)
            yield replace(block, own_times=given.own_times)

    def _read_ahead(self, count: int) -> None:
        while not self._is_read_out and sum(len(block.times) for block in self._read) < count:
            try:
                if (block := next(self._source)) is None:
                    return
                self._read.append(block)
            except StopIteration:
                self._is_read_out = True
            except Exception as error:  # a file's fault, or anything from a user's own iterable
                self._is_read_out, self.error = True, error

    def _cut(self, count: int) -> Block:
        pieces = []
        while self._read and count:
            block = self._read.pop(0)
            pieces.append(_part(block, slice(count)))
            if len(block.times) > count:
                self._read.insert(0, _part(block, slice(count, None)))
            count -= len(pieces[-1].times)
        seconds = np.concatenate([piece.seconds for piece in pieces])
        readings = self._hold.fill(seconds, np.concatenate([piece.readings for piece in pieces]))
        times = [time for piece in pieces for time in piece.times]
        own_times = [time for piece in pieces for time in piece.own_times or ()]
        return Block(times, seconds, readings, own_times or None)


def _part(block: Block, frames: slice) -> Block:
    own_times = block.own_times and block.own_times[frames]
    return Block(block.times[frames], block.seconds[frames], block.readings[frames], own_times)
