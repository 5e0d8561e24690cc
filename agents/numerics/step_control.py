"""Step control at the root: non-monotone Levenberg–Marquardt, with a watchdog line search.

The damping μ adds the rows μ·δ ≈ 0 to a step. The watchdog lets a few steps raise the cost, and
goes back to its checkpoint and shortens the step from there if they bring no fall. Both are in
Nocedal and Wright's Numerical Optimization; docs/algorithms.md has the rules.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from agents.arrays import MAX_MAGNITUDE
from agents.numerics.stopping import StoppingTest, Totals, is_warm

# Armijo's condition: the share of the promised fall in cost that makes a point a checkpoint.
SUFFICIENT_FALL = 1e-4
# Each time that a step fails that condition, it is cut to this share of itself.
BACKTRACKING = 0.25
# A meter with a tiny σ feels the curvature of even a good step, and the cost rises until later
# steps put that right (the Maratos effect). The watchdog takes this many more before it goes back.
MOST_RELAXED_STEPS = 8
# It goes back at once after a longer step than this, in pu or rad, which may have left the basin.
LONGEST_RELAXED_STEP = 0.3
# μ is 0 until a step overshoots. It then starts as if each variable had a meter with σ = 0.1 pu.
FIRST_DAMPING = 10.0
# A step overshoots if the cost curves this many times as much as its model (gain ratio 1/4).
OVERSHOOT = 1.75
# The most by which one step multiplies or divides μ. Going back to the checkpoint takes it all.
DAMPING_FACTOR = 2.0


class Move:
    """Plain numbers, since they travel in arrays."""

    STEP = 0  # from a new checkpoint
    SHORTEN = 1  # the checkpoint's step, to the share given
    LAST_STEP = 2
    CONVERGED = 3  # with the rounding floor, if that ended it
    GIVE_UP = 4
    LIKELY_LAST = 5  # a step, which is the last unless an entry is larger than the amount
    RELAXED_STEP = 6  # from a point that is no checkpoint


# A move, its amount, and the damping of the next pass.
Decision = tuple[int, float, float]


class Point(NamedTuple):
    totals: Totals
    # Of the step from here. It was ordered a pass earlier, since a pass up already factorises.
    damping: float


@dataclass
class StepControl:
    """For one frame. With no `tol` it warms up, and leaves once the steps are modest."""

    tol: float | None
    most_steps: int
    is_partial: bool = False
    # Other costs are convex. They get no damping and no relaxed steps, only backtracking.
    is_polar: bool = False
    # Whether a pass follows in any case, and can bring the root the size of a last step.
    is_followed: bool = False

    def __post_init__(self) -> None:
        self._stopping = None if self.tol is None else StoppingTest(self.tol, self.is_partial)
        self._passes, self._share, self._damping = 0, 1.0, 0.0
        # The checkpoint, and then the start of each relaxed step since.
        self._path: list[Point] = []

    def decide(self, now: Totals) -> Decision:
        self._passes += 1
        here, path = Point(now, self._damping), self._path
        if self._passes > self.most_steps or (not path and now.cost >= MAX_MAGNITUDE):
            return Move.GIVE_UP, 0.0, 0.0
        has_fallen = not path or _is_sufficient(path[0].totals, now, self._share)
        is_adaptive = self.is_polar and self._share == 1
        if path and is_adaptive:
            self._damping = _next_damping(path[-1], now, has_fallen and len(path) == 1)
        if has_fallen:
            move, amount = self._ending(here) or (Move.STEP, 1.0)
            self._path, self._share = [here], 1.0
            return move, amount, self._damping
        if is_adaptive and len(path) <= MOST_RELAXED_STEPS and now.length <= LONGEST_RELAXED_STEP:
            path.append(here)
            return Move.RELAXED_STEP, 1.0, self._damping
        if is_adaptive:
            self._damping = DAMPING_FACTOR * path[0].damping or FIRST_DAMPING
        self._path, self._share = path[:1], BACKTRACKING * self._share
        return Move.SHORTEN, self._share, self._damping

    def _ending(self, here: Point) -> tuple[int, float] | None:
        """The move that leaves the iteration at this new checkpoint, if it is time."""
        now = here.totals
        if self._stopping is None and is_warm(now, self._passes):
            # A last step goes unchecked, so take none where steps have overshot.
            return (Move.CONVERGED, 0.0) if here.damping else (Move.LAST_STEP, 1.0)
        if self._stopping is None or not self._path:
            return None
        before, damping = self._path[-1]
        if (floor := self._stopping.floor(before, now, damping)) is not None:
            return Move.CONVERGED, floor
        if self.is_followed and self._share == 1:
            longest = self._stopping.longest_last_step(before, now, here.damping)
            return None if longest is None else (Move.LIKELY_LAST, longest)
        return None


def _is_sufficient(checkpoint: Totals, now: Totals, share: float) -> bool:
    wanted = SUFFICIENT_FALL * share * checkpoint.decrease
    return now.cost <= checkpoint.cost - wanted + checkpoint.noise + now.noise


def _next_damping(start: Point, end: Totals, may_begin: bool) -> float:
    """Multiply μ² by the curvature that a full step met, over that of its model.

    The ratio comes from slopes, since near the optimum rounding hides the change in the cost.
    """
    ratio = 1 + end.slope / start.totals.decrease if start.totals.decrease else 1.0
    if not start.damping:
        return FIRST_DAMPING if may_begin and ratio > OVERSHOOT else 0.0
    return start.damping * min(max(math.sqrt(max(ratio, 0)), 1 / DAMPING_FACTOR), DAMPING_FACTOR)
