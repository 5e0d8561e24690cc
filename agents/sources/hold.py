"""Letting a meter's last reading stand in for a missing one."""

from collections.abc import Sequence

import numpy as np

from agents.arrays import Flags, Floats
from agents.sources.addresses import STANDING

# Phasors and angles turn with the grid's frequency, so an old one is worse than none.
HELD_FOR_A_WHILE = ("vm", "im", "p", "q", "i_p", "i_q")
LARGEST_READING = 1e15
# Unix time rounds to about this, and a reading that is exactly `hold_s` old still counts.
ROUNDING_S = 1e-6


class Hold:
    """Remembers each meter's last good reading from one batch of frames to the next."""

    def __init__(self, types: Sequence[str], hold_s: float) -> None:
        names = np.array([name.lower() for name in types], str)
        limits_s = np.where(np.isin(names, HELD_FOR_A_WHILE), hold_s, 0.0)
        limits_s[np.isin(names, STANDING)] = np.inf
        self._held = np.flatnonzero(limits_s > 0)
        self._limits_s = limits_s[self._held] + ROUNDING_S
        self._is_status = names[self._held] == "status"
        self._is_tap = names[self._held] == "tap"
        self._last = np.full(len(self._held), np.nan)
        self._last_s = np.full(len(self._held), -np.inf)

    def fill(self, seconds: Floats, readings: Floats) -> Floats:
        """`readings` is frames × meters, with NaN for a missing one. It is left as it is."""
        if not len(self._held) or not len(seconds):
            return readings
        own = readings[:, self._held]
        good = self._plausible(own)
        if good.all():
            self._last, self._last_s = own[-1], np.full(len(self._held), seconds[-1])
            return readings
        # The frame of each meter's latest good reading, or -1 for one before this batch.
        frames = np.maximum.accumulate(np.where(good, np.arange(len(own))[:, None], -1))
        values = np.where(frames < 0, self._last, np.take_along_axis(own, frames, 0))
        read_s = np.where(frames < 0, self._last_s, seconds[frames])
        self._last, self._last_s = values[-1], read_s[-1]
        filled = readings.copy()
        is_fresh = seconds[:, None] - read_s <= self._limits_s
        filled[:, self._held] = np.where(is_fresh, values, np.nan)
        return filled

    def _plausible(self, own: Floats) -> Flags:
        good = np.abs(own) <= LARGEST_READING
        good &= ~self._is_status | (own == 0) | (own == 1)
        return np.asarray(good & (~self._is_tap | (own > 0)))
