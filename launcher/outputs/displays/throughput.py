"""How frames have been coming lately: their rate and latency. It is given the time."""

from collections import Counter, deque

import numpy as np
from msgspec import Struct

from agents.arrays import Floats
from launcher.outputs.results.frames import FrameBlock

WINDOW_S = 5.0


class Throughput(Struct, frozen=True):
    """Rate and latency are of the frames that were not skipped, and None until some have come."""

    counts: dict[str, int]  # since the start, by status
    rate_hz: float | None = None
    median_ms: float | None = None
    p99_ms: float | None = None
    quiet_s: float | None = None  # since the last of them


class ThroughputWindow:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        # When each block came, and its latencies. Two stay however old, for a slow feed's sake.
        self._recent: deque[tuple[float, Floats]] = deque()

    def add(self, block: FrameBlock, now_s: float) -> None:
        self._counts.update(block.statuses)
        if len(latencies_ms := block.latencies_ms[block.tried]):
            self._recent.append((now_s, latencies_ms))
        while len(self._recent) > 2 and self._recent[0][0] < now_s - WINDOW_S:
            self._recent.popleft()

    def measure(self, now_s: float) -> Throughput:
        if not self._recent:
            return Throughput(dict(self._counts))
        times_s, blocks = zip(*self._recent, strict=True)
        latencies_ms = np.concatenate(blocks)
        median_ms, p99_ms = np.percentile(latencies_ms, [50, 99]).tolist()
        rate_hz, span_s, quiet_s = None, times_s[-1] - times_s[0], now_s - times_s[-1]
        if span_s > 0:
            # The wait since the last block counts only as far as it is longer than usual.
            overdue_s = max(0.0, quiet_s - span_s / (len(blocks) - 1))
            rate_hz = (len(latencies_ms) - len(blocks[0])) / (span_s + overdue_s)
            rate_hz *= overdue_s < max(WINDOW_S, span_s)
        return Throughput(dict(self._counts), rate_hz, median_ms, p99_ms, quiet_s)
