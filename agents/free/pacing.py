"""When to update, broadcast and report."""

import math
from dataclasses import dataclass

# A wait is this share of the time since the last news.
BACKOFF = 0.04
GATHERING_CYCLES = 5
REPEATING_CYCLES = 2
NEGLIGIBLE_CYCLE_S = 0.005
LONGEST_CYCLE_S = 0.25
SMOOTHING = 0.3


@dataclass
class BackoffTimer:
    """Short after news, and backing off without any."""

    news_s: float
    due_s: float = 0.0

    def fired(
        self, now_s: float, shortest_s: float, longest_s: float, delivery: float = 1.0
    ) -> None:
        """If only a share `delivery` of the packets arrive, it is arrivals that back off."""
        wait_s = min(BACKOFF * (now_s - self.news_s), longest_s)
        self.due_s = now_s + max(shortest_s, delivery * wait_s)


@dataclass
class UpdatePacer:
    """A cycle is what an update takes here, with the time spent queueing for a core.

    Only what is beyond a few milliseconds counts. After an update, an area waits a few cycles for
    the rest of its neighbours' news, and it repeats itself at most every other cycle. On a crowded
    machine that keeps quick areas from using up the cores that slow ones need.
    """

    has_news: bool = False
    rested_s: float = 0.0
    _update_s: float = 0.0
    _lateness_s: float = 0.0

    @property
    def cycle_s(self) -> float:
        cycle_s = self._update_s + self._lateness_s - NEGLIGIBLE_CYCLE_S
        return min(max(cycle_s, 0.0), LONGEST_CYCLE_S)

    @property
    def due_s(self) -> float:
        return self.rested_s if self.has_news else math.inf

    def woke(self, lateness_s: float) -> None:
        self._lateness_s += SMOOTHING * (min(lateness_s, LONGEST_CYCLE_S) - self._lateness_s)

    def updated(self, began_s: float, now_s: float) -> None:
        self._update_s += SMOOTHING * (now_s - began_s - self._update_s)
        self.has_news, self.rested_s = False, now_s + GATHERING_CYCLES * self.cycle_s
