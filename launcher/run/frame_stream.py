"""A tracked run in a thread of its own, whose frames the caller takes one by one."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable, Coroutine, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agents.arrays import Floats
from launcher.outputs.results.frames import FrameBlock, FrameStatus
from launcher.outputs.results.result import Result
from launcher.run.tracker import Audience

# With this many frames waiting for the caller, the agents get no more.
MOST_WAITING_FRAMES = 256

# Takes the audience, and a function that says whether to stop.
Running = Callable[[Audience, Callable[[], bool]], Coroutine[Any, Any, Result]]


@dataclass(frozen=True, eq=False)
class Frame:
    """One instant of a tracked grid."""

    # A file's own text, or the very object that a DataFrame or an iterable gave.
    time: Any
    status: FrameStatus
    # A row for each bus (v_re, v_im), as in `Result`. NaN stands for no value.
    points: Floats = field(repr=False)
    outliers: list[str]  # the ids of the meters found bad
    # For each row of `points`: the σ of the magnitude, and that of the angle in degrees.
    sigmas: Floats | None = field(default=None, repr=False)
    warnings: list[str] = field(default_factory=list)


class FrameStream:
    def __init__(self, running: Running) -> None:
        self._blocks: queue.SimpleQueue[FrameBlock | BaseException | None] = queue.SimpleQueue()
        self._given = self._taken = 0
        self._is_stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(running,), daemon=True)
        self._thread.start()

    def next_frames(self) -> Iterator[Frame] | None:
        """Wait for the next block's frames. None means that the run has ended."""
        block = self._blocks.get()
        if isinstance(block, BaseException):
            raise block
        return None if block is None else self._frames(block)

    def close(self) -> None:
        self._is_stopped.set()
        with contextlib.suppress(RuntimeError):  # the collector may call this from that thread
            self._thread.join()

    def _frames(self, block: FrameBlock) -> Iterator[Frame]:
        edges = np.searchsorted(block.outliers.frames, np.arange(len(block.times) + 1)).tolist()
        times = block.own_times or block.times
        for k, (time, status) in enumerate(zip(times, block.statuses, strict=True)):
            self._taken += 1
            ids = list(block.outliers.ids[edges[k] : edges[k + 1]])
            frame = Frame(time, status, block.points[k].copy(), ids)
            if (assessed := block.assessments) is not None:
                sigmas = assessed.sigmas[k].copy()
                frame = replace(frame, sigmas=sigmas, warnings=assessed.warnings(k))
            yield frame

    def _give(self, block: FrameBlock) -> None:
        self._given += len(block.times)
        self._blocks.put(block)

    def _run(self, running: Running) -> None:
        audience = Audience([self._give], lambda: self._given - self._taken > MOST_WAITING_FRAMES)
        try:
            asyncio.run(running(audience, self._is_stopped.is_set))
            self._blocks.put(None)
        except BaseException as error:
            self._blocks.put(error)
