"""Makes frames of the readings of an area's sources. It has no socket, and is told the time.

Frame n is the instant n / rate_hz of Unix time, so areas agree on it without a word. It leaves once
that instant has come and every punctual source has delivered, or else at its deadline.
"""

import math

import numpy as np

from agents.arrays import Floats
from agents.sources.addresses import ROTATING, LiveSources, by_source
from agents.sources.hold import Hold
from agents.sources.stream import SAME_INSTANT_S, Stream

# How long sources get to connect before frames start without them.
START_S = 1.0
# After a stall, frames that are this far past their deadlines are passed over.
LONGEST_BACKLOG_S = 2.0
# Readings may lie unread for this share of the wait, so that they still count as punctual.
RESTING_SHARE, LONGEST_REST_S = 0.75, 0.075
# After an instant, readings from this machine or its own network have come within this.
QUICK_LAG_S = 0.002


class Alignment:
    def __init__(self, sources: LiveSources) -> None:
        meters = sources.meters
        self._wait_s = sources.wait_ms / 1000
        self.streams = {
            address: Stream(list(own.values()), list(own), self._wait_s)
            for address, own in by_source(meters).items()
        }
        self.due_s = 0.0  # when `release` has work, even if nothing more comes
        types = [meter.type for meter in meters]
        self._hold = None if set(types) <= set(ROTATING) else Hold(types, sources.hold_s)
        self._blank = np.full(len(meters), np.nan)
        self._born_s: float | None = None
        self._given_s = -math.inf  # the instant of the last frame
        self._passed_s = -math.inf  # no frame up to this instant is still to come
        self._rate_hz = 0.0
        self._usual_lag_s: float | None = None

    def add(self, stream: Stream, instant_s: float, values: Floats, now_s: float) -> None:
        longest_s = math.inf if self._usual_lag_s is None else self._usual_lag_s + self._wait_s
        is_missed = instant_s <= self._given_s + SAME_INSTANT_S
        # No frame waits for readings from between frames, so those are late only by the clock.
        if is_missed and abs(math.remainder(instant_s, 1 / self._rate_hz)) > SAME_INSTANT_S:
            is_missed = now_s - instant_s > longest_s
        stream.add_stamped(instant_s, values, now_s, is_missed, longest_s)

    def release(self, now_s: float, rate_hz: float) -> list[tuple[int, Floats]]:
        if self._passed_s == -math.inf and not self._begin(now_s):
            return []
        self._usual_lag_s = self._least_lag_s(now_s)
        allowance_s = (self._usual_lag_s or 0.0) + self._wait_s
        backlog_s = LONGEST_BACKLOG_S if rate_hz == self._rate_hz else 0.0
        self._passed_s = max(self._passed_s, now_s - allowance_s - backlog_s)
        self._rate_hz, streams = rate_hz, self.streams.values()
        number = self._next_number
        frames: list[tuple[int, Floats]] = []
        while True:
            self.due_s = instant_s = number / rate_hz
            if any(stream.is_awaited(instant_s, now_s) for stream in streams):
                self.due_s += allowance_s
            if now_s < self.due_s:
                return frames
            readings = self._blank.copy()
            for stream in streams:
                stream.fill(instant_s, readings)
            if self._hold is not None:
                readings = self._hold.fill(np.array([instant_s]), readings[None])[0]
            frames.append((number, readings))
            self._given_s = self._passed_s = instant_s
            number += 1

    def needless_until_s(self, batch_frames: int) -> float:
        """Reading the sources before this brings no batch sooner, and saves no reading."""
        if batch_frames == 1 or self._passed_s == -math.inf:
            return -math.inf
        first = self._next_number
        last = (first // batch_frames + 1) * batch_frames - 1
        rest_s = min(RESTING_SHARE * self._wait_s, LONGEST_REST_S)
        return min(first / self._rate_hz + rest_s, last / self._rate_hz + QUICK_LAG_S)

    @property
    def _next_number(self) -> int:
        return math.floor((self._passed_s + SAME_INSTANT_S) * self._rate_hz) + 1

    def _begin(self, now_s: float) -> bool:
        """Start with the first instant that all sources cover, so that the first frame is whole."""
        if self._born_s is None:
            self._born_s = now_s
        self.due_s = self._born_s + START_S
        firsts_s = [stream.first_s for stream in self.streams.values()]
        if None in firsts_s and now_s < self.due_s:
            return False
        known_s = [first_s for first_s in firsts_s if first_s is not None]
        self._passed_s = max(known_s, default=now_s) - 2 * SAME_INSTANT_S
        return True

    def _least_lag_s(self, now_s: float) -> float | None:
        """The area knows of a frame when its quickest source tells of it."""
        lags_s = [stream.lag_s for stream in self.streams.values() if stream.is_on_time(now_s)]
        # A source whose clock runs ahead must not cut the others' time short.
        return min((lag_s for lag_s in lags_s if lag_s >= 0), default=0.0) if lags_s else None
