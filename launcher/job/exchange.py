"""The rule of `--exchange auto`. docs/algorithms.md states it, with the measurements behind it.

Passes take less work, but every step crosses the tree twice, where the free exchange needs only a
few crossings in all. So passes are chosen unless the links are too slow for the time allowed.
"""

from dataclasses import dataclass

from launcher.job.routing import Routes
from launcher.job.settings import Settings
from launcher.problems.parts import Problem
from netem.schedule import Faults, Schedule

# Passes that a run seldom exceeds, those that judge the meters included.
PASSES, PASSES_OF_LINEAR_LEAST_SQUARES = 40, 12
# A pass waits for the slowest of many links, which takes this many times the mean.
STRAGGLING = 2.0
MARGIN = 2.0
# Past this many variables on one link of the tree, dense fronts cost more than they save.
MAX_WIDTH = 1000
# A link that loses more than this is dead, and is gone around.
DEAD_LOSS = 0.999


@dataclass(frozen=True)
class Pace:
    """The time allowed, and the time from one try at sending to the next."""

    allowed_s: float
    try_s: float = 0.001


def chosen_exchange(
    problem: Problem, settings: Settings, schedule: Schedule, tree: Routes, pace: Pace
) -> str:
    if settings.exchange == "passes" or settings.reject_outliers:
        return "passes"
    is_quadratic = problem.is_linear and settings.cost == "wls"
    passes = PASSES_OF_LINEAR_LEAST_SQUARES if is_quadratic else PASSES
    radius = max(min(tree.reach[area] for area in island) for island in tree.components())
    hop_s = max(_hop_s(faults, tree.width, pace) for faults in all_faults(schedule))
    # Whatever is done before the last outage ends may have to be done again.
    ends = (event.end_s for event in schedule.events if event.end_s < pace.allowed_s)
    left_s = pace.allowed_s - max(ends, default=0.0)
    fits = MARGIN * passes * (2 * radius * hop_s) <= left_s
    # With every link dead, areas that exchange freely at least solve their own parts at once.
    fits &= schedule.default.loss <= DEAD_LOSS
    return "passes" if fits and tree.width <= MAX_WIDTH else "free"


def all_faults(schedule: Schedule) -> list[Faults]:
    return [schedule.default, *(rule.apply(schedule.default) for rule in schedule.link)]


def _hop_s(faults: Faults, width: int, pace: Pace) -> float:
    to_bad, to_good, loss_if_bad, loss_if_good = faults.chain()
    bad = to_bad / (to_bad + to_good) if to_bad else 0.0
    loss = 1 - (1 - bad * loss_if_bad - (1 - bad) * loss_if_good) * (1 - faults.corrupt)
    repeats = 0.0 if loss > DEAD_LOSS else loss * max(1 / (1 - loss), 1 / (to_good or 1))
    sending_s = 32e-3 * (width + 10) ** 2 / faults.rate_kbit if faults.rate_kbit else 0.0
    delay_s = (faults.delay_ms + faults.jitter_ms) / 1000
    return delay_s + (pace.try_s + sending_s) * (1 + STRAGGLING * repeats)
