"""Newton's method along the tree: a pass up reduces the step, and a pass down takes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.arrays import Flags, Floats, Ints
from agents.estimation.elimination_plan import EliminationPlan
from agents.models.objective import Objective, usable
from agents.numerics.qr import decrease, packed, substitute
from agents.numerics.step_control import Decision, Move
from agents.numerics.stopping import Totals
from agents.tree.conversation import Conversation, Program, shaped

# The root's step controller for one frame.
Decide = Callable[[Totals], Decision]
STEPS = np.array([Move.STEP, Move.RELAXED_STEP, Move.LAST_STEP, Move.LIKELY_LAST])


@dataclass
class Iterates:
    """Where each frame of a batch stands."""

    z: Floats
    # The watchdog's checkpoint: the last z at which the cost had fallen enough.
    accepted: Floats
    steps: Ints
    # Of the last step, in this area and its subtree.
    lengths: Floats
    floors: Floats
    failed: Flags
    # Whether this area's part of a step that was likely the last turned out too long for that.
    overran: Flags

    @classmethod
    def at(cls, start: Floats, frames: int) -> Self:
        z = np.tile(start, (frames, 1))
        steps, (failed, overran) = np.zeros(frames, np.int64), np.zeros((2, frames), bool)
        return cls(z, z.copy(), steps, np.full(frames, np.inf), np.zeros(frames), failed, overran)


def iterate(
    talk: Conversation,
    plan: EliminationPlan,
    objective: Objective,
    state: Iterates,
    frames: Ints,
    new_controller: Callable[[], Decide],
    masks: tuple[Flags, Flags] | None = None,
) -> Program[None]:
    """Step these frames until the root has let each go.

    `masks` are the only entries of the Jacobian to use, and the only variables to move.
    """
    controllers = {frame: new_controller() for frame in frames.tolist()} if talk.is_root else {}
    modelled = state.z.shape[1]
    # These hold only the frames that are still here.
    last_steps = checkpoint_steps = np.zeros((len(frames), modelled))
    damping: float | Floats = plan.damping
    while len(frames):
        z, lengths = state.z[frames], np.abs(last_steps).max(axis=1)
        entries, right, cost, noise = usable(objective.linearise(z, frames))
        if masks is not None:
            entries = entries * masks[0]
        factors, heard = yield from plan.reduce(talk, entries, right, damping, len(Totals._fields))
        changes = entries * last_steps.take(objective.pattern[1], 1)
        slopes = -np.einsum("ij,ij->i", changes, right.take(objective.pattern[0], 1))
        rows = [right.shape[1]] * len(frames)
        notes = np.array([cost, noise, decrease(plan.fronts, factors), rows, slopes, lengths]).T
        for theirs in heard:
            lengths = np.maximum(lengths, theirs[:, -1])
            notes += theirs
        notes[:, -1] = lengths

        step = np.zeros((len(frames), plan.size))
        if talk.is_root:
            totals = zip(frames.tolist(), notes.tolist(), strict=True)
            orders = np.array([controllers[frame](Totals(*sums)) for frame, sums in totals], float)
        else:
            left = factors[-1].past(len(plan.fronts[-1].pivots))
            parcel = yield from talk.ask_parent(notes, rho=left.c, xi=packed(left.transposed))
            orders = shaped(parcel.notes, len(frames), 3)
            step[:, plan.rest] = shaped(parcel.x, len(frames), len(plan.rest))
        substitute(plan.fronts, factors, step)
        for child, variables in plan.children.items():
            talk.answer(child, orders, step.take(variables, 1))
        talk.end_pass()
        yield  # so that the children need not wait for this area's next linearisation

        step = step[:, :modelled] if masks is None else step[:, :modelled] * masks[1]
        moves, amounts, further = orders.T
        is_taken, is_checkpoint = (moves[:, None] == STEPS).any(axis=1), moves == Move.STEP
        objective.advance(z, step, frames, is_taken)
        state.accepted[frames[is_checkpoint]] = z[is_checkpoint]
        checkpoint_steps = np.where(is_checkpoint[:, None], step, checkpoint_steps)
        last_steps = np.where(is_taken[:, None], step, checkpoint_steps)
        shortened = state.accepted[frames] + amounts[:, None] * checkpoint_steps
        state.z[frames] = np.where(is_taken[:, None], z + step, shortened)
        state.lengths[frames] = np.abs(last_steps).max(axis=1)
        state.steps[frames] += is_taken
        stay = (moves <= Move.SHORTEN) | (moves == Move.RELAXED_STEP)
        if not stay.all():
            _leave(state, frames[~stay], moves[~stay], amounts[~stay], z[~stay])
            frames, further = frames[stay], further[stay]
            last_steps, checkpoint_steps = last_steps[stay], checkpoint_steps[stay]
        damping = np.maximum(further[:, None], plan.damping) if further.any() else plan.damping


def _leave(state: Iterates, frames: Ints, moves: Floats, amounts: Floats, z: Floats) -> None:
    converged, failed = moves == Move.CONVERGED, moves == Move.GIVE_UP
    state.z[frames[converged]] = z[converged]
    state.z[frames[failed]] = state.accepted[frames[failed]]
    state.accepted[frames] = state.z[frames]
    state.floors[frames], state.failed[frames] = np.where(converged, amounts, 0.0), failed
    state.overran[frames] = (moves == Move.LIKELY_LAST) & ~(state.lengths[frames] <= amounts)
