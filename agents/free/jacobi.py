"""The paper's algorithms: Resilient Block Jacobi, two special cases of it, and Algorithm 1."""

import math
from collections.abc import Collection

import numpy as np
from scipy.linalg.lapack import dposv

from agents.arrays import Floats, Ints, largest
from agents.free.contract import expect, upper
from agents.messages.packet import Message
from agents.messages.task import Neighbour, Task
from agents.models.costs import local_cost


class Rbj:
    """Algorithm 2: step on the last x, rho and xi heard from each neighbour, however old."""

    def __init__(self, task: Task) -> None:
        self.z = task.start.copy()
        self.turn = 0
        self.unrest = math.inf
        self._id, self._own, self._method = task.id, task.own, task.method
        self._cost = local_cost(task.model, task.method.penalty)
        self._neighbours = {other.id: other for other in task.neighbours}
        self._sent_xi = {j: _triangle_of(o.theirs) for j, o in self._neighbours.items()}
        self._heard_xi = {j: _triangle_of(o.ours) for j, o in self._neighbours.items()}
        self._rho = {j: np.zeros(len(o.ours)) for j, o in self._neighbours.items()}
        self._xi = {j: 1.0 * (rows == columns) for j, (rows, columns) in self._heard_xi.items()}
        self._seen: dict[int, int] = {}
        self._acknowledged = dict.fromkeys(self._neighbours, -1)
        self._evaluated: tuple[Floats, Floats] | None = None

    def transmit(self) -> Message:
        return Message(
            self._x(), self._rho_to_send(), self._xi_to_send(), self.turn, {**self._seen}
        )

    def receive(self, sender: int, message: Message) -> None:
        other = self._neighbours[sender]
        x = expect(message.x, other.size)
        rho = expect(message.rho.get(self._id), len(other.ours))
        if not self._take_xi(sender, message):
            return
        self._take_x(other, x)
        self._rho[sender] = rho
        self._seen[sender] = message.turn
        self._acknowledged[sender] = message.marks.get(self._id, -1)
        # After a restart, carry on from the turn that the neighbour remembers.
        self.turn = max(self.turn, self._acknowledged[sender])

    def update(self, absent: Collection[int]) -> None:
        direction = self._direction()
        # Stepping again and again on a stale rho would multiply the step.
        oldest = min(self._acknowledged.values(), default=self.turn)
        if self.turn - max(oldest, 0) < self._method.lead:
            self._step(direction)

    def _x(self) -> Floats:
        return self.z[: self._own].copy()

    def _derivatives(self) -> tuple[Floats, Floats]:
        if self._evaluated is None:
            self._evaluated = self._evaluate()
        return self._evaluated

    def _evaluate(self) -> tuple[Floats, Floats]:
        return self._cost.derivatives(self.z, self._method.curvature)

    def _rho_to_send(self) -> dict[int, Floats]:
        gradient = self._derivatives()[0]
        return {j: gradient[other.theirs] for j, other in self._neighbours.items()}

    def _xi_to_send(self) -> dict[int, Floats]:
        hessian = self._derivatives()[1]
        return {j: hessian[places] for j, places in self._sent_xi.items()}

    def _take_x(self, other: Neighbour, x: Floats) -> None:
        self.z[other.theirs] = x[other.picks]
        self._evaluated = None

    def _take_xi(self, sender: int, message: Message) -> bool:
        """Keep the message's xi, and say whether the rest of the message is of use."""
        self._xi[sender] = expect(message.xi.get(self._id), len(self._xi[sender]))
        return True

    def _direction(self) -> Floats:
        gradient = self._derivatives()[0][: self._own].copy()
        for j, other in self._neighbours.items():
            gradient[other.ours] += self._rho[j]
        direction = self._precondition(gradient)
        self.unrest = self._method.gain * largest(direction)
        return direction

    def _precondition(self, gradient: Floats) -> Floats:
        block = self._derivatives()[1][: self._own, : self._own].copy()
        for j, places in self._heard_xi.items():
            block[places] += self._xi[j]
        _, solved, failed = dposv(block, gradient)
        if failed and np.isfinite(block).all():
            # Rounding, or a penalty that is flat out here, has left the block singular.
            block = np.triu(block) + np.triu(block, 1).T
            block += 1e-12 * (1 + largest(block)) * np.eye(self._own)
            solved = np.linalg.solve(block, gradient)
        return np.asarray(solved)

    def _step(self, direction: Floats) -> None:
        self.z[: self._own] -= self._method.step * direction
        self._evaluated = None
        self.turn += 1


class Rgd(Rbj):
    """Resilient gradient descent: no xi at all."""

    def _evaluate(self) -> tuple[Floats, Floats]:
        return self._cost.gradient(self.z), np.empty((0, 0))

    def _xi_to_send(self) -> dict[int, Floats]:
        return {}

    def _take_xi(self, sender: int, message: Message) -> bool:
        return True

    def _precondition(self, gradient: Floats) -> Floats:
        return gradient


class Rwls(Rbj):
    """Resilient weighted least squares: xi is constant, and is sent only until acknowledged."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._hessian = self._cost.derivatives(self.z, "exact")[1]

    def update(self, absent: Collection[int]) -> None:
        # Without every xi the block is too soft, and a first step could throw x far off.
        if len(self._seen) == len(self._neighbours):
            super().update(absent)

    def _evaluate(self) -> tuple[Floats, Floats]:
        return self._cost.gradient(self.z), self._hessian

    def _xi_to_send(self) -> dict[int, Floats]:
        waiting = (j for j, turn in self._acknowledged.items() if turn < 0)
        return {j: self._hessian[self._sent_xi[j]] for j in waiting}

    def _take_xi(self, sender: int, message: Message) -> bool:
        if self._id in message.xi:
            return super()._take_xi(sender, message)
        return sender in self._seen


class Sync(Rbj):
    """Algorithm 1: two exchanges an iteration, each repeated until every neighbour has answered.

    At turn 2k an area has x(k) and waits for its neighbours' x(k). At turn 2k + 1 it has rho(k)
    and xi(k), and waits for theirs. Neighbours are never more than a turn apart, so the newest
    message always holds what the other side is waiting for.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._next_x: dict[int, Floats] = {}
        self._answer = self._rho_to_send(), self._xi_to_send()

    def transmit(self) -> Message:
        return Message(self._x(), *self._answer, self.turn)

    def receive(self, sender: int, message: Message) -> None:
        other = self._neighbours[sender]
        x = expect(message.x, other.size)
        rho = expect(message.rho.get(self._id), len(other.ours))
        self._take_xi(sender, message)
        self._next_x[sender], self._rho[sender], self._seen[sender] = x, rho, message.turn
        if message.turn > self.turn + 1:  # only after a restart
            self.turn = message.turn - message.turn % 2

    def update(self, absent: Collection[int]) -> None:
        if any(self._seen.get(j, -1) < self.turn for j in self._neighbours):
            return
        if self.turn % 2:
            self._step(self._direction())
            return
        for j, other in self._neighbours.items():
            self._take_x(other, self._next_x[j])
        self._answer = self._rho_to_send(), self._xi_to_send()
        self.turn += 1


def _triangle_of(variables: Ints) -> tuple[Ints, Ints]:
    rows, columns = upper(len(variables))
    return variables[rows], variables[columns]
