"""The batches of frames that an area has in hand, each with its program along the present tree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Floats, Ints, marked
from agents.estimation.elimination_plan import (
    PLANNING,
    EliminationPlan,
    plan_elimination,
    weakest_row,
)
from agents.estimation.estimate import Estimate
from agents.estimation.solve import solve
from agents.messages.packet import WrongShapeError
from agents.messages.task import Passes, Task
from agents.models.objective import objective
from agents.numerics.penalties import LEAST_SQUARES
from agents.numerics.qr import Interior
from agents.tree.conversation import Conversation, Parcel, Program
from agents.tree.spanning import TreePosition

MOST_BATCHES = 4096


class MisfitError(Exception):
    """A neighbour's parcel does not fit the program. The areas must begin again."""

    def __init__(self, sender: int | None) -> None:
        self.sender = sender


@dataclass
class _Running:
    estimate: Estimate
    program: Program[None]


class Batches:
    """Keyed by the number of the first frame. The oldest goes first."""

    def __init__(self, task: Task, passes: Passes, post: Callable[[int, Parcel], None]) -> None:
        self._task, self._passes, self._post = task, passes, post
        self.readings: dict[int, Floats | None] = {}
        self.talks: dict[int, Conversation] = {}
        self._running: dict[int, _Running] = {}
        self._forgotten = 0
        self._row_count = task.model.size if task.model.count is None else task.model.count

    def begin_again(self, place: TreePosition) -> None:
        """All that is in hand starts afresh, finished or not: a neighbour may need it again."""
        self._place, self.talks, self._running = place, {}, {}
        self._newest: dict[int, int] = {}  # the batch, from each sender
        self._awake: set[int] = set()  # the running batches that can go on
        self._plan: EliminationPlan | None = None
        self._planning = self._make_plan(self._talk(PLANNING))
        for frame, readings in sorted(self.readings.items()):
            self.open(frame, readings)

    def open(self, frame: int, readings: Floats | None = None) -> None:
        """A snapshot has its readings in the model."""
        task = self._task
        metering = task.tracking.metering if task.tracking else None
        estimate = Estimate(self._talk(frame), task.model, task.start, task.own, metering, readings)
        self.readings[frame] = readings
        self._running[frame] = _Running(estimate, self._run(estimate))
        self._awake.add(frame)

    def drop(self, frame: int) -> None:
        for held in (self.readings, self.talks, self._running):
            held.pop(frame, None)
        self._awake.discard(frame)

    def forget_before(self, frame: int) -> None:
        self._forgotten = frame
        for old in [key for key in self.talks if PLANNING < key < frame]:
            self.drop(old)

    def deliver(self, sender: int, parcel: Parcel) -> None:
        self._newest[sender] = max(parcel.frame, self._newest.get(sender, PLANNING))
        if parcel.frame == PLANNING or parcel.frame >= self._forgotten:
            if len(self.talks) > MOST_BATCHES:
                raise MisfitError(sender)
            self._talk(parcel.frame).deliver(sender, parcel)
            self._sort(parcel.frame)

    def is_passed_over(self, frame: int) -> bool:
        """Areas begin batches in order, so one that has begun a later one will not do this one."""
        senders = self.talks[frame].senders
        return any(newest > frame and who not in senders for who, newest in self._newest.items())

    def estimate_of(self, frame: int) -> Estimate | None:
        running = self._running.get(frame)
        return None if running is None else running.estimate

    def ready(self) -> int | None:
        """The oldest batch that can go on."""
        if self._plan is None:
            return PLANNING if self.talks[PLANNING].can_go_on else None
        return min(self._awake) if self._awake else None

    def advance(self, frame: int) -> Estimate | None:
        """Run a batch until it must wait, and return it if it has finished."""
        try:
            next(self._planning if frame == PLANNING else self._running[frame].program)
        except StopIteration:
            return None if frame == PLANNING else self._running.pop(frame).estimate
        except WrongShapeError:
            raise MisfitError(self.talks[frame].speaker) from None
        finally:
            self._sort(frame)
        return None

    def _sort(self, frame: int) -> None:
        if frame in self._running and self.talks[frame].can_go_on:
            self._awake.add(frame)
        else:
            self._awake.discard(frame)

    def _talk(self, frame: int) -> Conversation:
        if frame not in self.talks:
            self.talks[frame] = Conversation(frame, self._place, self._post)
        return self.talks[frame]

    def _make_plan(self, talk: Conversation) -> Program[None]:
        self._plan = yield from plan_elimination(
            talk, self._passes, self._interior, self._weakest_row
        )

    def _run(self, estimate: Estimate) -> Program[None]:
        assert self._plan is not None
        estimate.plan = self._plan
        yield from solve(estimate, self._task)

    @cached_property
    def _interior(self) -> Interior:
        model, leaders = self._task.model, self._passes.leaders
        # The parts of a phasor stay together, or their covariance would be in no front.
        kept: Ints = np.flatnonzero(marked(len(leaders), leaders[self._passes.counts > 1])[leaders])
        kept = kept[np.argsort(self._passes.names[kept])]
        return Interior(model.pattern, self._row_count, kept, leaders)

    @cached_property
    def _weakest_row(self) -> float:
        model = self._task.model
        cost = objective(model, model.own_rows, LEAST_SQUARES, warming=True)
        entries = cost.linearise(self._task.start[None, : model.size], np.arange(1)).entries
        return weakest_row(model.pattern[0], entries[0], self._row_count)
