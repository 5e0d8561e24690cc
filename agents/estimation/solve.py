"""The whole program for one batch of frames: open, converge, then judge the meters.

A snapshot is a batch of one frame. Frames never depend on each other, so a frame gets the very
steps that a snapshot of its readings would.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from agents.arrays import Floats, Ints, marked
from agents.estimation.assessment import LeastSquaresFit, assess
from agents.estimation.elimination_plan import EliminationPlan
from agents.estimation.identification import Inquiry, investigate
from agents.estimation.newton import Decide, Iterates, iterate
from agents.messages.task import Passes, Task
from agents.models.objective import (
    HUBER_WARM_UP,
    LEAST_SQUARES,
    Linearisation,
    objective,
    usable,
    without,
)
from agents.models.rows import Rows
from agents.numerics.normalised_residuals import WILD_SIGMAS, is_wild
from agents.numerics.penalties import Penalty
from agents.numerics.step_control import Move, StepControl
from agents.tree.conversation import Conversation, Program, shaped

MOST_STEPS, MOST_STEPS_OF_A_FRAME = 500, 200
MOST_INQUIRIES, MOST_SCREENINGS = 30, 4
# Among hundreds of flags, the search ends once a round changes less than this share of them.
SETTLED_SHARE = 0.02
# A variable is undetermined if its σ is above 1 pu, or where there are no units, if it is within
# this factor of what the damping alone would give.
UNDETERMINED = 1e-2


@dataclass
class Solve:
    task: Task
    passes: Passes
    talk: Conversation
    rows: Rows

    @property
    def is_tracking(self) -> bool:
        return self.task.tracking is not None

    def __post_init__(self) -> None:
        frames, model = len(self.rows.values), self.task.model
        self.state = Iterates.at(self.task.start[: model.size], frames)
        self.flagged = np.zeros(self.rows.values.shape, bool)
        self.undetermined = np.zeros((frames, self.task.own), bool)
        self.rivals = np.zeros((0, 2), np.int64)
        # Of the frames that were assessed last.
        self.fit: LeastSquaresFit | None = None
        self._penalty = self.task.method.penalty  # that the last steps were taken under

    def run(self, plan: EliminationPlan) -> Program[None]:
        self._plan = plan
        frames, passes = np.arange(len(self.flagged)), self.passes
        penalty = self.task.method.penalty
        if self._is_one_step or passes.only_judges:
            yield from self._judge(frames)
            return
        if passes.turns:
            yield from self._turn()
        if passes.rejects_outliers and self._is_phasor:
            yield from self._set_aside_wild()
        if passes.rejects_outliers and penalty.name == "wls" and self._is_phasor:
            # Least squares may have no minimum while a wild reading is in.
            penalty = Penalty("l1")
        yield from self._open(frames, penalty)
        is_judged = passes.outlier_threshold is not None or bool(self.talk.place.absent)
        yield from self._converge(frames, penalty, is_judged)
        if is_judged:
            yield from self._judge(frames, is_final=penalty is self.task.method.penalty)

    def residuals(self) -> Floats:
        if self._is_one_step and self.fit is not None and len(self.fit.step) == len(self.flagged):
            return self.fit.residuals
        return self.task.model.linearise_frames(self.state.z, self.rows, False)[0]

    @property
    def _is_phasor(self) -> bool:
        return self.task.model.is_polar

    @property
    def _is_one_step(self) -> bool:
        """Whether the pass that judges the meters gives the estimate too."""
        is_linear = self.task.model.is_linear
        return self.is_tracking and is_linear and self.task.method.penalty.name == "wls"

    @property
    def _asks_once(self) -> bool:
        """A frame gives no σ, so nothing depends on its flags unless they reject meters."""
        return self.is_tracking and not self.passes.rejects_outliers

    def _rows_in_use(self) -> Rows:
        return without(self.rows, self.flagged) if self.passes.rejects_outliers else self.rows

    def _living(self, frames: Ints) -> Ints:
        return frames[~self.state.failed[frames]]

    def _turn(self) -> Program[None]:
        """Turn the start to face the voltage phasors, whose angles come from a clock."""
        talk, frames = self.talk, len(self.flagged)
        pulls = np.zeros(frames, complex) if self.rows.pulls is None else self.rows.pulls
        notes = np.column_stack([pulls.real, pulls.imag])
        for child in talk.place.children:
            notes += shaped((yield from talk.hear(child)).notes, frames, 2)
        if not talk.is_root:
            notes = shaped((yield from talk.ask_parent(notes)).notes, frames, 2)
        for child in talk.place.children:
            talk.answer(child, notes)
        talk.end_pass()
        self.state.z[:, self.passes.angles] += np.arctan2(notes[:, 1:], notes[:, :1])

    def _set_aside_wild(self) -> Program[None]:
        """Flag readings such as kW among MW, at the start: no state may fit one well enough to
        judge it there. A flag that was a mistake is taken back when the meters are judged."""
        model = self.task.model
        r, entries = model.linearise_frames(self.state.z, self.rows, warming=True)
        entries, r, _, _ = usable(Linearisation(entries, r, *np.zeros((2, len(r)))))
        for _ in range(MOST_SCREENINGS):
            fit = yield from assess(
                self.talk, self._plan, model.pattern, r, entries, self.flagged, self.state.overran
            )
            scores = fit.scores * (self.flagged | is_wild(r, fit.residuals, fit.residual_variances))
            inquiry = Inquiry(
                self.passes.first_row,
                model.pattern,
                entries,
                fit.residuals,
                scores,
                self.flagged,
                WILD_SIGMAS,
                wants_rivals=False,
            )
            switched, changed, _ = yield from investigate(
                self.talk, fit.covariance, inquiry, self._plan.size
            )
            self.flagged ^= switched
            if not changed.any():
                return

    def _open(self, frames: Ints, penalty: Penalty) -> Program[None]:
        """The first steps, which are least squares or nearly so."""
        model, rows, place = self.task.model, self._rows_in_use(), (self.talk, self._plan)
        gentle = HUBER_WARM_UP if self._is_phasor and penalty.name != "wls" else LEAST_SQUARES
        if model.dc_estimate is not None and self.task.method.dc_start:
            # A full step can overshoot a transmission grid's wide angles into another minimum.
            masks = model.dc_estimate.entries, marked(model.size, self.passes.angles)
            cost = objective(model, rows, gentle, warming=True)
            yield from iterate(*place, cost, self.state, frames, _one_step, masks)
        if self._is_phasor or (penalty.name != "wls" and self.passes.has_residuals):
            cost = objective(model, rows, gentle, warming=True)
            mind = _one_step if self.passes.is_linear else lambda: self._mind(None)
            yield from iterate(*place, cost, self.state, self._living(frames), mind)

    def _converge(self, frames: Ints, penalty: Penalty, is_followed: bool = False) -> Program[None]:
        """If an assessment follows, that may be what checks the last step."""
        self._penalty = penalty
        cost = objective(self.task.model, self._rows_in_use(), penalty)
        mind = partial(self._mind, self.passes.tol, is_followed)
        yield from iterate(self.talk, self._plan, cost, self.state, self._living(frames), mind)

    def _mind(self, tol: float | None, is_followed: bool = False) -> Decide:
        most_steps = MOST_STEPS_OF_A_FRAME if self.is_tracking else MOST_STEPS
        is_partial = self.is_tracking or bool(self.talk.place.absent)
        return StepControl(tol, most_steps, is_partial, self._is_phasor, is_followed).decide

    def _judge(self, frames: Ints, is_final: bool = True) -> Program[None]:
        """Assess and look for bad meters in turn, until the flags stay as they are."""
        rejects = self.passes.rejects_outliers
        changes, in_all = np.full(len(self.flagged), np.inf), np.zeros(len(self.flagged))
        for inquiry in range(MOST_INQUIRIES + 1):
            if not len(frames := self._living(frames)):
                return
            entries, fit = yield from self._assess(frames)
            if fit.overran.any():
                yield from self._converge(frames[fit.overran], self._penalty)
                entries, fit = yield from self._assess(frames)
            if self.passes.outlier_threshold is None or inquiry == MOST_INQUIRIES:
                return
            if not self.is_tracking and changes[0] < SETTLED_SHARE * in_all[0]:
                return
            changes[frames] = yield from self._investigate(frames, entries, fit)
            in_all[frames] += changes[frames]
            frames = frames[changes[frames] > 0] if is_final else frames
            is_final = True
            if rejects and not self._is_one_step:
                yield from self._converge(frames, self.task.method.penalty)
            elif self._asks_once:
                return

    def _assess(self, frames: Ints) -> Program[tuple[Floats, LeastSquaresFit]]:
        model, state, own = self.task.model, self.state, self.task.own
        z = self.task.start[None, : model.size] if self._is_one_step else state.z[frames]
        if self.passes.has_residuals:
            r, entries = model.linearise_frames(z, self.rows.of(frames), False)
        else:
            entries, r, _, _ = objective(model, self.rows, LEAST_SQUARES).linearise(z, frames)
        entries, r, _, _ = usable(Linearisation(entries, r, *np.zeros((2, len(r)))))
        left_out = self.flagged[frames] if self.passes.has_residuals else np.zeros(r.shape, bool)
        self.fit = fit = yield from assess(
            self.talk, self._plan, model.pattern, r, entries, left_out, state.overran[frames]
        )
        has_units = self.passes.outlier_threshold is not None
        most = 1.0 if has_units else (UNDETERMINED / self._plan.damping) ** 2
        self.undetermined[frames] = fit.variances[:, :own] > most
        if self._is_one_step:
            state.z[frames] = state.accepted[frames] = z + fit.step[:, : model.size]
            state.steps[frames] += 1
        return entries, fit

    def _investigate(self, frames: Ints, entries: Floats, fit: LeastSquaresFit) -> Program[Floats]:
        inquiry = Inquiry(
            first_row=self.passes.first_row,
            pattern=self.task.model.pattern,
            entries=entries,
            residuals=fit.residuals,
            scores=fit.scores,
            left_out=self.flagged[frames],
            threshold=self.passes.outlier_threshold or 0.0,
            wants_rivals=not self.is_tracking,
            is_last=self._asks_once,
        )
        switched, changes, rivals = yield from investigate(
            self.talk, fit.covariance, inquiry, self._plan.size
        )
        self.flagged[frames] ^= switched
        self.rivals = np.concatenate([self.rivals, rivals]) if len(rivals) else self.rivals
        return changes


def _one_step() -> Decide:
    return lambda _: (Move.LAST_STEP, 1.0, 0.0)
