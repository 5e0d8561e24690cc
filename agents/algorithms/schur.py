"""`schur`: Gaussian belief propagation between areas, around a Newton iteration.

Where RBJ tells a neighbour how this area's cost changes if its own state stays put, `schur` tells
it how the cost changes once this area, and all behind it, has re-optimised. The message is
|R·(z − z0) − c|² on the shared variables, with R in `xi`, and c and z0 in `rho`.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from agents.algorithms.contract import Message, expect, upper
from agents.algorithms.elimination import Elimination, solve_upper, triangularise
from agents.algorithms.warm_up import WarmUp
from agents.arrays import Floats, Ints, largest, positions, sum_by
from agents.costs import LocalCost
from agents.models.phasor import PhasorModel
from agents.task import Task

# Keeps an area solvable before it has heard from anyone, and vanishes at a fixed point.
DAMPING = 1e-3
# Power-flow equations are linear enough over this many per unit or radians.
MAX_PHASOR_STEP = 0.3
# Warm-up steps: for power-flow equations, with and without waiting; and for anything else.
WAITED_STEPS, UNWAITED_STEPS, PLAIN_STEPS = 3, 10, 2
MAX_ATTEMPTS = 40


@dataclass
class Side:
    """The exchange with one neighbour."""

    shared: Ints  # in z
    band: slice  # its rows in the stack
    columns: Ints  # its variables in the stack
    heard_places: tuple[Ints, Ints]  # of its R in the stack
    # The stack without its band and with its variables last, and the places of our R in that.
    others_rows: Ints
    others_columns: Ints
    reply_places: tuple[Ints, Ints]
    # Its last message.
    root: Floats
    c: Floats
    z0: Floats | None = None


class Schur:
    def __init__(self, task: Task, cost: LocalCost) -> None:
        self.z = task.start.copy()
        self.turn = 0
        self.unrest = math.inf
        self._id, self._own, self._cost = task.id, task.own, cost
        self._modelled = task.model.size
        self._is_phasor = isinstance(task.model, PhasorModel)
        self._start = task.start
        if self._is_phasor and task.method.on_tree:
            self._warm_up = WarmUp(WAITED_STEPS, [other.id for other in task.neighbours])
        else:
            self._warm_up = WarmUp(UNWAITED_STEPS if self._is_phasor else PLAIN_STEPS, [])
        self._waits = self._is_phasor and task.method.on_tree
        self._marks: dict[int, int] | None = None
        shared = [other.shared for other in task.neighbours]
        boundary = np.unique(np.concatenate([np.empty(0, np.int64), *shared]))
        self._elimination = Elimination(cost.pattern, cost.row_count, len(self.z), boundary)
        *self._reduced_here, self._reduced_there = self._elimination.root.leftover()
        # Our own reduced rows, then a band for each neighbour's; the last column is the right side.
        height = len(boundary) + sum(map(len, shared))
        self._stack = np.zeros((height, len(boundary) + 1))
        tops = len(boundary) + np.cumsum([0, *map(len, shared)])
        self._sides = {
            other.id: _side(other.shared, boundary, top, height)
            for other, top in zip(task.neighbours, tops.tolist(), strict=False)
        }
        self._damping = DAMPING * min(1.0, self._weakest_row())
        self._rho: dict[int, Floats] = {}
        self._xi: dict[int, Floats] = {}
        self.update([])

    def transmit(self) -> Message:
        return Message(
            self.z[: self._own].copy(), self._rho, self._xi, self.turn, self._marks or {}
        )

    def receive(self, sender: int, message: Message) -> None:
        side = self._sides[sender]
        size = len(side.shared)
        rho = expect(message.rho.get(self._id), 2 * size)
        xi = expect(message.xi.get(self._id), size * (size + 1) // 2)
        mark = message.marks.get(self._id, 0)
        if self._warm_up.is_outdated(sender, mark):
            return
        if self._warm_up.hear(sender, mark):
            self.z = self._start.copy()
            self._marks = None
        self._stack[side.heard_places] = side.root[upper(size)] = xi
        side.c, side.z0 = rho[:size], rho[size:]

    def update(self, absent: Collection[int]) -> None:
        warm_up = self._warm_up
        if self._waits and not warm_up.is_over:
            self._step_in_company(absent)
            return
        disagreement = self._recentre_messages()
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
            self._recentre_messages()
            self.z += self._solve()
            warm_up.stepped()
        elif warm_up.marks() == self._marks:
            return
        self._recentre_messages()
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

    def _recentre_messages(self) -> float:
        """Restate each message about z, and return how far from z the farthest was taken."""
        disagreement = 0.0
        for side in self._sides.values():
            if side.z0 is not None:
                offset = self.z[side.shared] - side.z0
                self._stack[side.band, -1] = side.c - side.root @ offset
                disagreement = max(disagreement, largest(offset))
        return disagreement

    def _solve(self) -> Floats:
        entries, right = self._cost.rows(self.z[: self._modelled], not self._warm_up.is_over)
        self._elimination.reduce(entries, right, self._damping)
        rows, columns = self._reduced_here
        self._stack[rows, columns] = self._elimination.root.buffer[self._reduced_there]
        whole = self._stack.copy(order="F")
        if len(whole):
            triangularise(whole)
        return self._elimination.complete(solve_upper(whole, whole[: whole.shape[1] - 1, -1]))

    def _write_replies(self) -> None:
        self._rho, self._xi, self._marks = {}, {}, self._warm_up.marks()
        self.turn += 1
        width = self._stack.shape[1] - 1
        for j, side in self._sides.items():
            others = np.asfortranarray(self._stack[side.others_rows][:, side.others_columns])
            triangularise(others)
            c = others[width - len(side.shared) : width, -1]
            self._rho[j] = np.concatenate([c, self.z[side.shared]])
            self._xi[j] = others[side.reply_places]


def _side(shared: Ints, boundary: Ints, top: int, height: int) -> Side:
    size, width = len(shared), len(boundary)
    columns = positions(boundary, shared)
    rows_up, columns_up = upper(size)
    return Side(
        shared=shared,
        band=slice(top, top + size),
        columns=columns,
        heard_places=(top + rows_up, columns[columns_up]),
        others_rows=np.r_[:top, top + size : height],
        others_columns=np.r_[np.setdiff1d(np.arange(width), columns), columns, width],
        reply_places=(width - size + rows_up, width - size + columns_up),
        root=np.zeros((size, size)),
        c=np.zeros(size),
    )
