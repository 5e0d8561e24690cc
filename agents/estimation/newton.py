"""Newton's method along the tree: a pass up reduces the step, and a pass down takes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from agents.arrays import Flags, Floats, Ints
from agents.estimation.elimination_plan import EliminationPlan
from agents.models.objective import Objective, usable
from agents.numerics.qr import decrease, packed, substitute
from agents.numerics.step_control import Decision, Move, Totals
from agents.tree.conversation import Conversation, Program, shaped

# The root's mind for one frame.
Decide = Callable[[Totals], Decision]
EVERY_FRAME = slice(None)


@dataclass
class Iterates:
    """Where each frame of a batch stands."""

    z: Floats
    # The last z that the root has not turned down.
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
    new_mind: Callable[[], Decide],
    masks: tuple[Flags, Flags] | None = None,
) -> Program[None]:
    """Step these frames until the root has let each go.

    `masks` are the only entries of the Jacobian to use, and the only variables to move.
    """
    minds = {frame: new_mind() for frame in frames.tolist()} if talk.is_root else {}
    modelled = state.z.shape[1]
    state.overran[frames] = False
    # These hold only the frames that are still here.
    z, lengths = state.z[frames], np.zeros(len(frames))
    full_steps: Floats = np.zeros(z.shape)
    damping: float | Floats = plan.damping
    while len(frames):
        entries, right, cost, noise = usable(objective.linearise(z, frames))
        if masks is not None:
            entries = entries * masks[0]
        factors, heard = yield from plan.reduce(talk, entries, right, damping, len(Totals._fields))
        rows = [right.shape[1]] * len(frames)
        notes = np.array([cost, noise, decrease(plan.fronts, factors), rows, lengths]).T
        for theirs in heard:
            lengths = np.maximum(lengths, theirs[:, -1])
            notes += theirs
        notes[:, -1] = lengths

        step = np.zeros((len(frames), plan.size))
        if talk.is_root:
            totals = zip(frames.tolist(), notes.tolist(), strict=True)
            orders = np.array([minds[frame](Totals(*sums)) for frame, sums in totals], float)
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
        if np.count_nonzero(moves):
            taken = (moves == Move.STEP) | (moves == Move.LAST_STEP) | (moves == Move.LIKELY_LAST)
            objective.advance(z, step, frames, taken)
            full_steps = np.where(taken[:, None], step, full_steps)
            _move(state, frames, moves, amounts, taken, full_steps)
            stay = moves <= Move.SHORTEN
            frames, full_steps, further = frames[stay], full_steps[stay], further[stay]
            z, lengths = state.z[frames], state.lengths[frames]
        else:  # every frame just steps, as in most passes
            objective.advance(z, step, frames, EVERY_FRAME)
            state.accepted[frames] = z
            z, full_steps, lengths = z + step, step, np.abs(step).max(axis=1)
            state.z[frames], state.lengths[frames] = z, lengths
            state.steps[frames] += 1
        is_damped = np.count_nonzero(further)
        damping = np.maximum(further[:, None], plan.damping) if is_damped else plan.damping


def _move(
    state: Iterates, frames: Ints, moves: Floats, amounts: Floats, taken: Flags, steps: Floats
) -> None:
    ended, lengths = moves == Move.CONVERGED, np.abs(steps).max(axis=1)
    kept = frames[taken | ended]
    state.accepted[kept] = state.z[kept]
    shares = np.where(moves == Move.SHORTEN, amounts, taken)[:, None]
    state.z[frames] = state.accepted[frames] + np.where(shares > 0, shares * steps, 0)
    last = frames[taken & (moves != Move.STEP)]
    state.accepted[last] = state.z[last]
    state.steps[frames] += taken
    state.lengths[frames] = lengths
    state.floors[frames] = np.where(ended, amounts, 0.0)
    state.failed[frames] = moves == Move.GIVE_UP
    state.overran[frames] = (moves == Move.LIKELY_LAST) & ~(lengths <= amounts)
