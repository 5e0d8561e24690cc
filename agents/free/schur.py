"""`schur`: Gaussian belief propagation between areas, around a Newton iteration.

Where RBJ tells a neighbour how this area's cost changes if its own state stays put, `schur` tells
it how the cost changes once this area, and all behind it, has re-optimised. The message is
|R·(z − z0) − c|² on the shared variables, with R in `xi`, and c and z0 in `rho`.
"""

import math
from collections.abc import Collection

import numpy as np

from agents.arrays import Flags, Floats, largest, sum_by
from agents.free.boundary import Boundary
from agents.free.contract import expect
from agents.free.warm_up import WarmUp
from agents.messages.packet import Message
from agents.messages.task import Task
from agents.models.costs import LocalCost
from agents.models.phasor import PhasorModel
from agents.numerics.elimination import Elimination

# Keeps an area solvable before it has heard from anyone, and vanishes at a fixed point.
DAMPING = 1e-3
# Power-flow equations are linear enough over this many per unit or radians.
MAX_PHASOR_STEP = 0.3
# Warm-up steps: for power-flow equations, with and without waiting; and for anything else.
WAITED_STEPS, UNWAITED_STEPS, PLAIN_STEPS = 3, 10, 2
MAX_ATTEMPTS = 40


class Schur:
    def __init__(self, task: Task, cost: LocalCost) -> None:
        self.z = task.start.copy()
        self.turn = 0
        self.unrest = math.inf
        self._id, self._own, self._cost = task.id, task.own, cost
        self._modelled = task.model.size
        self._is_phasor = isinstance(task.model, PhasorModel)
        self._start = task.start
        self._waits = self._is_phasor and task.method.on_tree
        if self._waits:
            self._warm_up = WarmUp(WAITED_STEPS, [other.id for other in task.neighbours])
        else:
            self._warm_up = WarmUp(UNWAITED_STEPS if self._is_phasor else PLAIN_STEPS, [])
        self._first_entries, self._first_variables = _first_step_masks(task)
        self._marks: dict[int, int] | None = None
        self._boundary = Boundary({other.id: other.shared for other in task.neighbours})
        self._elimination = Elimination(
            cost.pattern, cost.row_count, len(self.z), self._boundary.variables
        )
        rows, columns, self._reduced_there = self._elimination.root.leftover()
        self._reduced_here = self._boundary.places(rows, columns)
        self._damping = DAMPING * min(1.0, self._weakest_row())
        self._rho: dict[int, Floats] = {}
        self._xi: dict[int, Floats] = {}
        self.update([])

    def transmit(self) -> Message:
        return Message(
            self.z[: self._own].copy(), self._rho, self._xi, self.turn, self._marks or {}
        )

    def receive(self, sender: int, message: Message) -> None:
        size = self._boundary.width(sender)
        rho = expect(message.rho.get(self._id), 2 * size)
        xi = expect(message.xi.get(self._id), size * (size + 1) // 2)
        mark = message.marks.get(self._id, 0)
        if self._warm_up.is_outdated(sender, mark):
            return
        if self._warm_up.hear(sender, mark):
            self.z = self._start.copy()
            self._marks = None
        self._boundary.keep(sender, rho, xi)

    def update(self, absent: Collection[int]) -> None:
        warm_up = self._warm_up
        if self._waits and not warm_up.is_over:
            self._step_in_company(absent)
            return
        disagreement = self._boundary.recentre(self.z)
        step, length = self._trusted_step()
        self._write_replies()
        self.z += step
        if warm_up.is_over:
            self.unrest = max(length, disagreement)
        else:
            warm_up.stepped()

    def _step_in_company(self, absent: Collection[int]) -> None:
        """Step if every area's word is in, and speak only when there is more to pass on."""
        warm_up, self.unrest = self._warm_up, math.inf
        warm_up.do_without(absent)
        if warm_up.may_step:
            self._boundary.recentre(self.z)
            self.z += self._solve() * (self._first_variables if warm_up.is_at_start else 1.0)
            warm_up.stepped()
        elif warm_up.marks() == self._marks:
            return
        self._boundary.recentre(self.z)
        self._solve()
        self._write_replies()

    def _trusted_step(self) -> tuple[Floats, float]:
        """The step to take, and how long the full one would have been."""
        for _ in range(MAX_ATTEMPTS):
            step = self._solve()
            length = largest(step)
            if self._is_phasor and length > MAX_PHASOR_STEP:
                step *= MAX_PHASOR_STEP / length
            if self._cost.accept(self.z[: self._modelled], step[: self._modelled]):
                return step, length
        return np.zeros(len(self.z)), length

    def _weakest_row(self) -> float:
        """The scale of the cost, so that damping stays negligible in any units."""
        entries, _ = self._cost.rows(self.z[: self._modelled], warming=True)
        squares = sum_by(self._cost.pattern[0], entries * entries, self._cost.row_count)
        return math.sqrt(squares[squares > 0].min()) if squares.any() else 1e-6

    def _solve(self) -> Floats:
        entries, right = self._cost.rows(self.z[: self._modelled], not self._warm_up.is_over)
        if self._waits and self._warm_up.is_at_start:
            entries = entries * self._first_entries
        self._elimination.reduce(entries, right, self._damping)
        reduced = self._elimination.root.buffer[self._reduced_there]
        return self._elimination.complete(self._boundary.solve(self._reduced_here, reduced))

    def _write_replies(self) -> None:
        self._rho, self._xi = self._boundary.replies(self.z)
        self._marks = self._warm_up.marks()
        self.turn += 1


def _first_step_masks(task: Task) -> tuple[Flags | bool, Flags | bool]:
    """Which entries of the Jacobian count in the first step, and which variables it moves.

    From a flat start, a full step can overshoot a transmission grid's wide angles into another
    minimum. There the first step is a DC estimate, of the angles alone.
    """
    model = task.model
    if not (task.method.dc_start and isinstance(model, PhasorModel)):
        return True, True
    angles = model.angles[model.angles < model.size]
    return model.decoupled_entries, np.isin(np.arange(len(task.start)), angles)
