"""`schur`: Gaussian belief propagation between areas, around a Newton iteration.

Where RBJ tells a neighbour how this area's cost changes if its own state stays put, `schur` tells
it how the cost changes once this area, and all behind it, has re-optimised. The message is
|R·(z − z0) − c|² on the shared variables, with R in `xi`, and c and z0 in `rho`.
"""

import math
from collections.abc import Collection

import numpy as np

from agents.arrays import Floats, largest
from agents.estimation.elimination_plan import damping_for, weakest_row
from agents.free.boundary import Boundary
from agents.free.contract import expect
from agents.free.warm_up import WarmUp
from agents.messages.packet import Message
from agents.messages.task import Task
from agents.models.objective import CAUTIOUS_SINKING, EVERY_FRAME, ONE_FRAME, objective
from agents.numerics.qr import Interior, Triangle, factorise, substitute

# Power-flow equations are linear enough over this many per unit or radians.
MAX_PHASOR_STEP = 0.3
# Warm-up steps: for power-flow equations, with and without waiting; and for anything else.
WAITED_STEPS, UNWAITED_STEPS, PLAIN_STEPS = 3, 10, 2
MAX_ATTEMPTS = 40


class Schur:
    def __init__(self, task: Task) -> None:
        self.z = task.start.copy()
        self.turn = 0
        self.unrest = math.inf
        model, method = task.model, task.method
        self._id, self._own, self._start, self._model = task.id, task.own, task.start, model
        self._cost = objective(model, model.own_rows, method.penalty, sinking=CAUTIOUS_SINKING)
        self._waits = model.is_polar and method.on_tree
        if self._waits:
            self._warm_up = WarmUp(WAITED_STEPS, [other.id for other in task.neighbours])
        else:
            self._warm_up = WarmUp(UNWAITED_STEPS if model.is_polar else PLAIN_STEPS, [])
        # From a flat start, a full step can overshoot a transmission grid's wide angles into
        # another minimum.
        self._dc = model.dc_estimate if self._waits and method.dc_start else None
        self._marks: dict[int, int] | None = None
        self._boundary = Boundary({other.id: other.shared for other in task.neighbours})
        entries, right = self._cost.rows(self.z[None, : model.size], warming=True)
        self._damping = damping_for(weakest_row(model.pattern[0], entries[0], right.size))
        kept = self._boundary.variables
        interior = Interior(model.pattern, right.size, kept, np.arange(len(self.z)))
        self._fronts = interior.topped(kept[:0], kept, [])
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
            self._step_in_lockstep(absent)
            return
        disagreement = self._boundary.recentre(self.z)
        step, length = self._trusted_step()
        self._write_replies()
        self.z += step
        if warm_up.is_over:
            self.unrest = max(length, disagreement)
        else:
            warm_up.stepped()

    def _step_in_lockstep(self, absent: Collection[int]) -> None:
        """Step if every area's word is in, and speak only when there is more to pass on."""
        warm_up, self.unrest = self._warm_up, math.inf
        warm_up.do_without(absent)
        if warm_up.may_step:
            self._boundary.recentre(self.z)
            self.z += self._solve()
            warm_up.stepped()
        elif warm_up.marks() == self._marks:
            return
        self._boundary.recentre(self.z)
        self._solve()
        self._write_replies()

    def _trusted_step(self) -> tuple[Floats, float]:
        """The step to take, and how long the full one would have been."""
        modelled = None, slice(self._model.size)
        for _ in range(MAX_ATTEMPTS):
            step = self._solve()
            length = largest(step)
            if self._model.is_polar and length > MAX_PHASOR_STEP:
                step *= MAX_PHASOR_STEP / length
            if self._cost.advance(self.z[modelled], step[modelled], ONE_FRAME, EVERY_FRAME):
                return step, length
        return np.zeros(len(self.z)), length

    def _solve(self) -> Floats:
        size, dc = self._model.size, self._dc if self._warm_up.is_at_start else None
        entries, right = self._cost.rows(self.z[None, :size], not self._warm_up.is_over)
        factors: list[Triangle] = []
        entries = entries if dc is None else entries * dc.entries
        factorise(self._fronts, factors, entries, right, self._damping)
        top, step = self._fronts[-1], np.zeros(len(self.z))
        step[top.rest] = self._boundary.solve(factors[-1].past(len(top.pivots)))
        substitute(self._fronts, factors, step[None])
        return step if dc is None else step * np.pad(dc.variables, (0, len(step) - size))

    def _write_replies(self) -> None:
        self._rho, self._xi = self._boundary.replies(self.z)
        self._marks = self._warm_up.marks()
        self.turn += 1
