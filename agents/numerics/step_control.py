"""The root's decisions. It alone sees the whole cost, and the whole of each step."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from agents.arrays import MAX_MAGNITUDE

# The share of the promised fall in cost that a step must bring.
SUFFICIENT_FALL = 1e-4
SHORTEST_SHARE = 1e-14
MOST_WARM_STEPS = 30
# Where the meters barely determine a grid, a step can be wildly long in one direction and useless
# in all. The next are then damped by this caution times |M·δ|, which keeps them within about
# 1/caution pu, and vanishes at the optimum.
WILD_STEP_PU, LEAST_CAUTION, MOST_CAUTION = 0.5, 0.5, 100.0
# Power-flow equations bend. A meter with a tiny σ feels that even in a good, short step, and the
# cost rises until the next step puts it right. So many such rises are let stand.
BENDING_STEP_PU, MOST_BENDS = 0.1, 20
# With few meters, the optimum can lie where the equations have no slope in some direction, and
# only their bending holds it there. Once this many steps have overshot, damping stands in for that.
OVERSHOOTS_ALLOWED, FIRST_DAMPING, MOST_DAMPING = 1, 10.0, 1000.0
# A step under more damping than this understates what is left, so it must be shorter to count.
LIGHT_DAMPING = 30.0
# Steps are rounding error once this many in a row set no new low, and promise no visible fall.
STALLED_STEPS = 5
# A stiffer grid than this has no answer worth the word `converged`.
HIGHEST_FLOOR = 1e-5
# Where some variables are undetermined, their steps are noise. The rest have σ below about this,
# and so move by no more than this times |M·δ|.
LARGEST_SIGMA = 0.1
# A step is likely the last if it promises to be within this share of the length that would do.
LIKELY_SHARE = 0.5


class Move:
    """Plain numbers, since they travel in arrays."""

    STEP = 0
    SHORTEN = 1  # the last step, to the share given
    LAST_STEP = 2
    CONVERGED = 3  # with the rounding floor, if that ended it
    GIVE_UP = 4
    LIKELY_LAST = 5  # a step, which is the last unless an entry is larger than the amount


# A move, its amount, and further damping for the next step.
Decision = tuple[int, float, float]


class Totals(NamedTuple):
    """Sums over a subtree, but for `length`, which is a maximum."""

    cost: float
    noise: float
    decrease: float  # |M·δ|² of the next step
    rows: float
    length: float  # of the last step, in full


@dataclass
class Stiffening:
    """Levenberg and Marquardt's damping, set to the curvature that the last step met."""

    damping: float = 0.0
    _overshoots: int = 0
    # What the latest linearisation had, and the one from which the last step was taken.
    _latest: float = 0.0
    _of_step: float = 0.0

    def learn(self, base: Totals, now: Totals, move: int) -> None:
        """From the outcome of a full step."""
        if move == Move.SHORTEN:
            self._overshoots += 1
            if self._overshoots > OVERSHOOTS_ALLOWED:
                self.damping = max(2 * self._of_step, self.damping, FIRST_DAMPING)
        elif self.damping and base.decrease > 20 * (base.noise + now.noise):
            # The cost falls by half of `decrease` if the curvature is right, and by all if it is 0.
            curvature = 2 - 2 * (base.cost - now.cost) / base.decrease
            self.damping = self._of_step * math.sqrt(min(max(curvature, 0.1), 4))
        self.damping = min(self.damping, MOST_DAMPING)

    def order(self, move: int, otherwise: float) -> float:
        """The damping of the next linearisation."""
        if move == Move.STEP:
            self._of_step = self._latest
        self._latest = self.damping or otherwise
        return self._latest

    @property
    def understatement(self) -> float:
        return max(self.damping / LIGHT_DAMPING, 1.0) ** 2


@dataclass
class StepControl:
    """For one frame. With no `tol` it warms up, and leaves once the steps are modest."""

    tol: float | None
    most_steps: int
    is_partial: bool = False
    is_polar: bool = False
    # Whether a pass follows in any case, and can bring the root the size of a last step.
    is_followed: bool = False
    _caution: float = 0.0
    _stiffening: Stiffening = field(default_factory=Stiffening)
    _steps: int = 0
    _bends: int = 0
    _base: Totals | None = None
    _share: float = 1.0
    _last_length: float = math.inf
    _least_length: float = math.inf
    _stalled: int = 0
    _floor: float = 0.0

    def decide(self, now: Totals) -> Decision:
        base, was_full = self._base, self._share == 1
        move, amount = self._choose(now)
        if self.is_polar and self.tol is not None and base is not None and was_full:
            self._stiffening.learn(base, now, move)
        promised = 0.0 if self._base is None else min(self._base.decrease, 2 * self._base.cost)
        cautious = self._caution * math.sqrt(max(promised, 0.0))
        return move, amount, self._stiffening.order(move, cautious)

    def _choose(self, now: Totals) -> tuple[int, float]:
        self._steps += 1
        base = self._base
        if self._steps > self.most_steps or self._share < SHORTEST_SHARE:
            return Move.GIVE_UP, 0.0
        if base is None and now.cost >= MAX_MAGNITUDE:
            return Move.GIVE_UP, 0.0
        if base is not None:
            if self._is_uphill(base, now) and not self._is_a_bend(base, now):
                return Move.SHORTEN, self._shorten(base, now)
            if self._share == 1:
                self._caution /= 2
            if self.tol is not None and (floor := self._settled(base, now, self.tol)) is not None:
                return Move.CONVERGED, floor
            if (longest := self._longest_last_step(base, now)) is not None:
                return Move.LIKELY_LAST, longest
        self._base, self._share = now, 1.0
        if self.tol is None and (
            now.decrease <= max(now.cost, now.rows) or self._steps >= MOST_WARM_STEPS
        ):
            # A last step goes unchecked, so take none where steps have been wild.
            return (Move.CONVERGED, 0.0) if self._caution else (Move.LAST_STEP, 1.0)
        return Move.STEP, 1.0

    def _is_uphill(self, base: Totals, now: Totals) -> bool:
        wanted = SUFFICIENT_FALL * self._share * base.decrease
        return now.cost > base.cost - wanted + base.noise + now.noise

    def _is_a_bend(self, base: Totals, now: Totals) -> bool:
        """Whether to let a rise stand, which counts against the limit."""
        is_short = self.is_polar and self._share * now.length <= BENDING_STEP_PU
        is_undone = now.decrease >= (now.cost - base.cost) / 2
        self._bends += is_short and is_undone
        return is_short and is_undone and self._bends <= MOST_BENDS and not self._caution

    def _shorten(self, base: Totals, now: Totals) -> float:
        """To the least of the parabola through what is known, within safe bounds."""
        promised = self._share * base.decrease
        self._share *= max(
            promised / (2 * max(now.cost - base.cost + promised, promised, 1e-300)), 0.1
        )
        if self.is_polar and (self._caution or now.length > WILD_STEP_PU):
            self._caution = min(max(2 * self._caution, LEAST_CAUTION), MOST_CAUTION)
        return self._share

    def _settled(self, base: Totals, now: Totals, tol: float) -> float | None:
        """0 if within the tolerance, the rounding floor if that is reached, or else None."""
        length = now.length
        if self.is_partial:
            length = min(length, LARGEST_SIGMA * math.sqrt(base.decrease))
        tol /= self._stiffening.understatement
        # If steps go on shrinking at this rate, all that are left add up to less than `tol`.
        rate = length / self._last_length if self._last_length else 1.0
        is_first, self._last_length = math.isinf(self._last_length), length
        if length <= tol * (1e-3 if is_first else max(1 - rate, 1e-3)):
            return 0.0
        if length < self._least_length or base.decrease > 2 * base.noise:
            self._stalled, self._floor = 0, length
        else:
            self._stalled, self._floor = self._stalled + 1, max(self._floor, length)
        self._least_length = min(self._least_length, length)
        highest = max(HIGHEST_FLOOR / self._stiffening.understatement, tol)
        if self._stalled >= STALLED_STEPS and self._floor <= highest:
            return self._floor
        return None

    def _longest_last_step(self, base: Totals, now: Totals) -> float | None:
        """The most that `_settled` would allow the next step, if that looks like being enough."""
        if self.tol is None or not self.is_followed or self._share < 1:
            return None
        tol = self.tol / self._stiffening.understatement
        longest = tol * now.length / (tol + now.length)
        # Steps shrink much as the roots of their `decrease` do.
        likely = now.length * math.sqrt(now.decrease / base.decrease) if base.decrease else math.inf
        return longest if likely < LIKELY_SHARE * longest else None
