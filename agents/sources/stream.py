"""One source's readings while they wait for their frames, and the judgement of its health."""

import bisect
import math
from operator import itemgetter

import numpy as np

from agents.arrays import Floats
from agents.sources.addresses import ROTATING, STANDING, LiveMeter
from agents.sources.health import SourceReport, SourceState

# Unix time in a float is good to a fraction of a microsecond; devices report milliseconds apart.
SAME_INSTANT_S = 1e-5
# Lag and a slow clock look alike. The longest filters lag by 0.7 s, and clocks slip by whole
# seconds, so the line is drawn between. `--wait` is allowed on top.
LONGEST_LAG_S = 0.8
LONGEST_LEAD_S = 0.25
LAG_WINDOW_S = 1.0
# A source is given up after this long, or three of its periods, without a reading.
SILENCE_S = 0.5
# A passing trouble is shown for long enough to reach the monitor.
TROUBLE_SHOWN_S = 1.0
MAX_WAITING = 4096


class Stream:
    def __init__(self, meters: list[LiveMeter], columns: list[int], wait_s: float) -> None:
        self.meters = meters
        self.rate_hz: float | None = None  # as a PMU's configuration gives it
        self.usual_silence_s = 0.0  # between the messages of a source that has no rate
        self.first_s: float | None = None  # the instant of its first usable readings
        self.connections = 0
        self._columns = np.array(columns, np.int64)
        self._steady = np.array([meter.type not in ROTATING for meter in meters])
        self._has_steady = bool(self._steady.any())
        self._wait_s = wait_s
        self._stamped: list[tuple[float, Floats]] = []
        self._unstamped: list[tuple[float, Floats]] = []
        self._lags_s, self._window_s = [math.inf, math.inf], -math.inf
        self._heard_s = self._punctual_s = self._trouble_s = self._fine_s = -math.inf
        self._last_s = 0.0
        self._trouble: tuple[SourceState, str] = ("connecting", "")
        self._received = self._late = self._flagged = self._garbled = 0

    @property
    def lag_s(self) -> float:
        """The least of the last second or two, which a stall of this process does not raise."""
        return min(self._lags_s)

    @property
    def silence_limit_s(self) -> float:
        if all(meter.type in STANDING for meter in self.meters) and self.rate_hz is None:
            return math.inf
        return max(SILENCE_S, 3 / self.rate_hz if self.rate_hz else self.usual_silence_s)

    def note(self, state: SourceState, detail: str, now_s: float) -> None:
        """A trouble, which stands until good readings come."""
        self._trouble, self._trouble_s = (state, detail), now_s
        self._garbled += state == "garbled"
        self._flagged += state in ("bad_data", "unsynchronised", "wrong_clock")
        self._late += state == "late"
        if state == "down":
            self._punctual_s = -math.inf

    def recover(self, now_s: float) -> None:
        """The way to the source is open again, and it may have nothing to say for a while."""
        self._fine_s = self._heard_s = now_s
        self._trouble_s = -math.inf

    def add_stamped(
        self, instant_s: float, values: Floats, now_s: float, is_missed: bool, longest_s: float
    ) -> None:
        """Readings of one instant. `longest_s` is the greatest lag that is worth waiting for."""
        self._received += 1
        self._heard_s, lag_s = now_s, now_s - instant_s
        if lag_s < -LONGEST_LEAD_S:
            return self.note("wrong_clock", f"its clock is {-lag_s:,.1f} s ahead of ours", now_s)
        if now_s - self._window_s >= LAG_WINDOW_S:
            self._lags_s, self._window_s = [self._lags_s[1], math.inf], now_s
        self._lags_s[1] = min(self._lags_s[1], lag_s)
        if self.lag_s > LONGEST_LAG_S + self._wait_s:
            return self.note("wrong_clock", f"its clock is {lag_s:,.1f} s behind ours", now_s)
        if lag_s <= longest_s:
            self._punctual_s = now_s
        if is_missed and lag_s <= longest_s:  # it has just come back, and was not waited for
            self._late += 1
            return None
        if is_missed:
            return self.note("late", f"its readings come {1000 * lag_s:.0f} ms late", now_s)
        return self._keep(self._stamped, instant_s, values, now_s)

    def add_unstamped(self, arrival_s: float, values: Floats) -> None:
        """Readings for the next frame. NaN is no news."""
        self._received += 1
        self._heard_s = arrival_s
        self._keep(self._unstamped, arrival_s, values, arrival_s)

    def is_on_time(self, now_s: float) -> bool:
        """Whether its stamps can be believed, and still come."""
        is_heard = now_s - self._heard_s <= self._stamps_limit_s()
        return is_heard and self.lag_s <= LONGEST_LAG_S + self._wait_s

    def is_awaited(self, instant_s: float, now_s: float) -> bool:
        if now_s - self._punctual_s > self._stamps_limit_s():
            return False
        # Counted from its last stamp, as a device slower than 1 Hz may start on any second.
        offset_s = math.remainder(instant_s - self._last_s, 1 / self.rate_hz) if self.rate_hz else 0
        if abs(offset_s) > SAME_INSTANT_S:
            return False
        at = bisect.bisect(self._stamped, instant_s - SAME_INSTANT_S, key=itemgetter(0))
        return at == len(self._stamped) or self._stamped[at][0] > instant_s + SAME_INSTANT_S

    def fill(self, instant_s: float, readings: Floats) -> None:
        """Fill in a frame's readings, and forget all that came before it."""
        for _, values in _take_until(self._unstamped, instant_s):
            known = ~np.isnan(values)
            readings[self._columns[known]] = values[known]
        for stamp_s, values in _take_until(self._stamped, instant_s):
            if stamp_s >= instant_s - SAME_INSTANT_S:
                readings[self._columns] = values
            elif self._has_steady:
                readings[self._columns[self._steady]] = values[self._steady]

    def report(self, now_s: float) -> SourceReport:
        state, detail = self._trouble
        if self._fine_s > self._trouble_s and now_s - self._trouble_s > TROUBLE_SHOWN_S:
            state, detail = ("ok", "") if self._received else ("connecting", "no message yet")
        quiet_s = now_s - max(self._heard_s, self._trouble_s)
        if state not in ("down", "garbled", "silent") and self.silence_limit_s < quiet_s < math.inf:
            state, detail = "silent", f"no readings for {quiet_s:,.0f} s"
        counts = self._received, self._late, self._flagged, self._garbled, self.connections
        lag_ms = round(1000 * self.lag_s, 1) if math.isfinite(self.lag_s) else None
        return SourceReport(self.meters[0].source, state, detail, *counts, lag_ms)

    def _stamps_limit_s(self) -> float:
        return max(SILENCE_S, 3 / (self.rate_hz or 1))

    def _keep(
        self, waiting: list[tuple[float, Floats]], at_s: float, values: Floats, now_s: float
    ) -> None:
        self._fine_s, self._last_s = now_s, at_s
        if self.first_s is None:
            self.first_s = at_s
        bisect.insort(waiting, (at_s, values), key=itemgetter(0))
        del waiting[:-MAX_WAITING]


def _take_until(
    waiting: list[tuple[float, Floats]], instant_s: float
) -> list[tuple[float, Floats]]:
    end = bisect.bisect(waiting, instant_s + SAME_INSTANT_S, key=itemgetter(0))
    taken, waiting[:end] = waiting[:end], []
    return taken
