"""The last frames of a run, in a ring of fixed size."""

from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np
from msgspec import Struct

from agents.arrays import Floats, Ints
from launcher.outputs.results.frames import FrameBlock, Outliers

MAX_FRAMES, LEAST_FRAMES, MAX_BYTES = 3600, 30, 32 * 2**20
# A curve has two points for each bin, and a third where it has a gap.
BINS = 150
FLAG_FRAMES = 300


class Trend(Struct, frozen=True):
    name: str
    seconds: list[float]
    values: list[float]


class History:
    def __init__(self, rows: int) -> None:
        self.capacity = min(MAX_FRAMES, max(LEAST_FRAMES, MAX_BYTES // (8 * rows)))
        self.count = 0
        self._seconds, self._latencies_ms = np.empty((2, self.capacity))
        self._points = np.empty((self.capacity, rows, 2), np.float32)
        # Each with the numbers of its frames.
        self.outliers: deque[tuple[Ints, Outliers]] = deque()

    def add(self, block: FrameBlock) -> None:
        if len(block.outliers.frames):
            self.outliers.append((self.count + block.outliers.frames, block.outliers))
        size = len(block.times)
        self.count += size
        kept = slice(-self.capacity, None)
        slots = np.arange(self.count - size, self.count)[kept] % self.capacity
        self._seconds[slots] = block.seconds[kept]
        self._latencies_ms[slots] = np.where(block.tried, block.latencies_ms, np.nan)[kept]
        self._points[slots] = block.points[kept]
        while self.outliers and self.outliers[0][0][-1] < self.count - FLAG_FRAMES:
            self.outliers.popleft()

    def latency(self) -> Trend:
        return self._curve("latency", self._latencies_ms[self._slots()], decimals=1)

    def voltage(self, name: str, row: int, as_angle: bool) -> Trend:
        real, imaginary = self._points[self._slots(), row].astype(float).T
        if as_angle:
            return self._curve(name, np.degrees(np.arctan2(imaginary, real)), decimals=4)
        return self._curve(name, np.hypot(real, imaginary), decimals=6)

    def _slots(self) -> Ints:
        return np.arange(max(0, self.count - self.capacity), self.count) % self.capacity

    def _curve(self, name: str, values: Floats, decimals: int) -> Trend:
        picks = extremes(values, self.count - len(values))
        seconds = self._seconds[self._slots()[picks]]
        return Trend(name, seconds.tolist(), values[picks].round(decimals).tolist())


def flagged_meters(blocks: Iterable[tuple[Ints, Outliers]], since: int) -> list[dict[str, Any]]:
    """Each meter with its last bad reading. Those flagged most often come first."""
    found: dict[str, dict[str, Any]] = {}
    for frames, outliers in blocks:
        for row in np.flatnonzero(frames >= since).tolist():
            name = outliers.ids[row]
            times = found[name]["frames"] + 1 if name in found else 1
            found[name] = outliers.row(row) | {"frames": times, "last_frame": int(frames[row])}
    return sorted(found.values(), key=lambda meter: (-meter["frames"], meter["id"]))


def extremes(values: Floats, first: int) -> Ints:
    """The places of each bin's least and greatest value and first gap, so no dip is lost.

    Bins are counted from frame 0, where `values` begins at `first`, so a curve keeps its
    shape as it moves along.
    """
    width = -(-len(values) // BINS)
    if width <= 2:
        return np.arange(len(values))
    padded = np.arange(-(first % width), len(values) + -(first + len(values)) % width)
    places = padded.clip(0, len(values) - 1).reshape(-1, width)
    table = values[places]
    gaps = np.isnan(table)
    lowest = np.where(gaps, np.inf, table).argmin(axis=1)
    highest = np.where(gaps, -np.inf, table).argmax(axis=1)
    gap = np.where(gaps.any(axis=1), gaps.argmax(axis=1), lowest)
    picks = np.take_along_axis(places, np.column_stack([lowest, highest, gap]), axis=1)
    return np.union1d(picks, [0, len(values) - 1])
