"""The stopping rule, by which areas decide among themselves that they have converged.

An area's level is 0 when it has just moved. It rises by one each time the area has heard afresh
from every neighbour and has stayed still, but never to more than one above the lowest neighbour.
So a level of k vouches for stillness k − 1 hops out, and silence raises nothing.
"""

from collections.abc import Collection

from agents.arrays import Floats, largest

# The level that an area announces once it has converged, so that it holds nobody back.
CONVERGED = 2**31
# A slow iteration moves little at each step while still far off. So stillness must last for this
# share of the exchanges that it took to get there, and counts all the drift in that time.
PATIENCE = 0.25


class TerminationDetector:
    def __init__(self, neighbours: Collection[int], reach: int, threshold: float) -> None:
        self.is_still = False
        self._threshold = threshold
        self._least_level = max(reach + 1, 2)
        self._level = 0
        self._levels = dict.fromkeys(neighbours, 0)
        self._awaited = set(neighbours)
        self._anchor: Floats | None = None
        self._restless_exchanges = 0

    @property
    def converged(self) -> bool:
        return self._level >= max(self._least_level, PATIENCE * self._restless_exchanges)

    @property
    def level(self) -> int:
        return CONVERGED if self.converged else self._level

    @property
    def calls_for_update(self) -> bool:
        """A still area among still neighbours need only check once for each level that it gains."""
        if self.converged:
            return False
        return not self.is_still or not self._awaited or 0 in self._levels.values()

    @property
    def is_needed(self) -> bool:
        """A neighbour can converge only while it hears from this area."""
        return not self.converged or any(level < CONVERGED for level in self._levels.values())

    def hear(self, neighbour: int, level: int) -> None:
        self._levels[neighbour] = level
        self._awaited.discard(neighbour)
        self._level = min(self._level, level + 1)

    def observe(self, z: Floats, unrest: float) -> None:
        """Call after each update."""
        self.is_still = (
            self._anchor is not None
            and unrest <= self._threshold
            and largest(z - self._anchor) <= self._threshold
        )
        if not self.is_still:
            self._anchor, self._level = z.copy(), 0
        if self._awaited:
            return
        self._awaited = set(self._levels)
        if self.is_still:
            self._level = min([self._level, *self._levels.values()]) + 1
        else:
            self._restless_exchanges += 1
