"""The first steps of `schur`, which are least squares whatever the penalty.

On its own, an area with only power meters is barely determined, and a step would throw it far
from where its linearisation holds. So where the links form a tree, each of these first steps waits
for messages that sum up every other area: together the areas then take the steps of a central
solver. A message's mark says which step it is complete for.
"""

from collections.abc import Collection

# A mark is attempt · MARKS_PER_ATTEMPT + stage.
MARKS_PER_ATTEMPT = 100


class WarmUp:
    def __init__(self, steps: int, awaited: Collection[int]) -> None:
        self._steps = steps
        self._mark = 0
        self._heard = dict.fromkeys(awaited, -1)
        self._absent: set[int] = set()

    @property
    def is_at_start(self) -> bool:
        return self._mark % MARKS_PER_ATTEMPT == 0

    @property
    def is_over(self) -> bool:
        return self._mark % MARKS_PER_ATTEMPT >= self._steps

    @property
    def may_step(self) -> bool:
        return self._least(but=None) == self._mark

    def stepped(self) -> None:
        self._mark += 1

    def marks(self) -> dict[int, int]:
        first = self._mark - self._mark % MARKS_PER_ATTEMPT
        # 0 on the wire stands for a first message that is not complete yet.
        return {j: max(self._least(but=j), first - 1) + 1 for j in self._heard}

    def do_without(self, absent: Collection[int]) -> None:
        """Go on without these neighbours, so that a dead area does not hold up the rest."""
        self._absent.update(absent)

    def hear(self, sender: int, wire_mark: int) -> bool:
        """Take note of a mark, and say whether to begin again from the start.

        That happens when an area that we went on without turns up, and spreads from there.
        """
        if sender not in self._heard:
            return False
        attempt = self._mark // MARKS_PER_ATTEMPT
        latest = max(wire_mark // MARKS_PER_ATTEMPT, attempt + (sender in self._absent))
        self._heard[sender] = max(self._heard[sender], wire_mark - 1)
        if latest > attempt:
            self._mark = latest * MARKS_PER_ATTEMPT
            self._absent.clear()
        return latest > attempt

    def is_outdated(self, sender: int, wire_mark: int) -> bool:
        """Whether a message comes from a restarted area that has not caught up with itself yet."""
        return wire_mark - 1 < self._heard.get(sender, -1)

    def _least(self, but: int | None) -> int:
        others = (mark for j, mark in self._heard.items() if j != but and j not in self._absent)
        return min([self._mark, *others])
