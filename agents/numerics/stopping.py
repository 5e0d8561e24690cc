"""When to end Newton's method: the warm-up once its steps are modest, and the rest at `tol`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

MOST_WARM_STEPS = 30
# The largest σ, in pu, of a variable that counts as determined.
LARGEST_SIGMA = 0.1
# Where steps are not known to shrink, what is left is taken to be this many more of them.
MOST_STEPS_LEFT = 1000
# Steps are rounding error once this many in a row set no new low, and promise no visible fall.
# A slow iteration has such spells too, so they must also be this share of all its steps.
STALLED_STEPS, STALLED_SHARE = 5, 0.25
# A stiffer grid than this has no answer worth the word `converged`.
HIGHEST_FLOOR = 1e-5
# A step is likely the last if it promises to be within this share of the length that would do.
LIKELY_SHARE = 0.5


class Totals(NamedTuple):
    """What a pass up says of one point. Sums over a subtree, but for `length`, a maximum."""

    cost: float
    noise: float  # how much of the cost may be rounding error
    decrease: float  # |M·δ|² of the next step, which is twice the fall that it promises
    rows: float
    slope: float  # of the cost at this point, along the last step
    length: float  # the largest entry of the last step, before any shortening


def is_warm(now: Totals, passes: int) -> bool:
    return now.decrease <= max(now.cost, now.rows) or passes >= MOST_WARM_STEPS


def understatement(damping: float) -> float:
    """How many times shorter this damping can make the step of a determined variable."""
    return 1 + (damping * LARGEST_SIGMA) ** 2


@dataclass
class StoppingTest:
    """Whether the last step, with all that would follow it, is within `tol`."""

    tol: float
    # Whether some variables may be undetermined. Their steps are noise, and must not count.
    is_partial: bool = False
    _last_length: float | None = None
    _least_length: float = math.inf
    _steps: int = 0
    _stalled: int = 0
    _floor: float = 0.0

    def floor(self, before: Totals, now: Totals, damping: float) -> float | None:
        """After a step: 0 if within `tol`, the rounding floor if that is reached, or else None."""
        length = now.length
        if self.is_partial:
            length = min(length, LARGEST_SIGMA * math.sqrt(before.decrease))
        rate = length / self._last_length if self._last_length else 1.0
        self._last_length, self._steps = length, self._steps + 1
        length *= understatement(damping)
        # Steps that go on shrinking at this rate add up to length / (1 − rate).
        if length <= self.tol * max(1 - rate, 1 / MOST_STEPS_LEFT):
            return 0.0
        if length < self._least_length or before.decrease > 2 * before.noise:
            self._stalled, self._floor = 0, length
        else:
            self._stalled, self._floor = self._stalled + 1, max(self._floor, length)
        self._least_length = min(self._least_length, length)
        is_stalled = self._stalled >= max(STALLED_STEPS, STALLED_SHARE * self._steps)
        return self._floor if is_stalled and self._floor <= max(HIGHEST_FLOOR, self.tol) else None

    def longest_last_step(self, before: Totals, now: Totals, damping: float) -> float | None:
        """The longest next step that would be within `tol`, if it looks like being that short."""
        tol = self.tol / understatement(damping)
        longest = tol * now.length / (tol + now.length)
        # Steps shrink much as the roots of their `decrease` do.
        rate = math.sqrt(now.decrease / before.decrease) if before.decrease else math.inf
        return longest if rate * now.length < LIKELY_SHARE * longest else None
