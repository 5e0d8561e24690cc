"""The stages that test the meters: at the start for wild readings, and then at the estimate."""

import numpy as np

from agents.arrays import Floats, Ints, agreed
from agents.estimation.assessment import LeastSquaresFit, assess
from agents.estimation.estimate import Estimate
from agents.estimation.identification import TestedRows, identify
from agents.estimation.steps import converge
from agents.messages.task import Passes, Task
from agents.models.objective import Linearisation, objective, usable
from agents.numerics.normalised_residuals import WILD_SIGMAS, is_wild, outlier_threshold
from agents.numerics.penalties import LEAST_SQUARES
from agents.tree.conversation import Program

MOST_ROUNDS, MOST_SCREENINGS = 30, 4
# Among hundreds of flags, the search ends once a round changes less than this share of them.
SETTLED_SHARE = 0.02
# A variable gets no value if its σ is above this, in per unit or radians; or where there are no
# units, if it is above this share of what the damping alone would give.
UNOBSERVED_SIGMA, UNOBSERVED_SHARE = 1.0, 1e-2


def screen(estimate: Estimate, passes: Passes) -> Program[None]:
    """Flag readings such as kW among MW. No state may fit one well enough to test it there.

    A flag that was a mistake is taken back when the meters are tested at the estimate.
    """
    frames = estimate.frames
    for _ in range(MOST_SCREENINGS):
        z, rows = estimate.state.z[frames], estimate.rows.of(frames)
        r, entries = _finite(*estimate.model.linearise_frames(z, rows, True))
        fit, flagged = (yield from _fit(estimate, frames, r, entries)), estimate.flagged[frames]
        scores = fit.scores * (flagged | is_wild(r, fit.residuals, fit.residual_variances))
        thresholds = np.full((len(frames), 1), WILD_SIGMAS)
        tested = TestedRows(passes.first_row, fit, scores, flagged, thresholds, wants_rivals=False)
        switched, changes, _ = yield from identify(estimate.talk, tested)
        estimate.flagged[frames] ^= switched
        if not len(frames := frames[changes > 0]):
            return


def find_bad_data(
    estimate: Estimate, task: Task, is_linear_estimate: bool = False
) -> Program[None]:
    """The largest-normalised-residual test, repeated until the flags stay as they are.

    With `is_linear_estimate`, the least-squares fit that tests the meters is the estimate too.
    """
    passes, penalty = task.passes, task.method.penalty
    assert passes is not None
    frames, (changes, in_all) = estimate.frames, np.zeros((2, len(estimate.readings)))
    for number in range(MOST_ROUNDS + 1):
        if not len(frames := frames[~estimate.state.failed[frames]]):
            return
        fit = yield from assess_estimate(estimate, task, frames, is_linear_estimate)
        if is_linear_estimate and (passes.rejects_outliers or not number):
            _take_step(estimate, frames, fit)
        is_open = (changes[frames] >= SETTLED_SHARE * in_all[frames]) & (number < MOST_ROUNDS)
        is_open &= ~estimate.state.failed[frames]
        if not is_open.any():
            return
        flagged, thresholds = estimate.flagged[frames], estimate.thresholds[frames, None]
        tested = TestedRows(passes.first_row, fit, fit.scores, flagged, thresholds, True)
        frames = frames[is_open]
        tested = tested.of(np.flatnonzero(is_open))
        switched, changes[frames], rivals = yield from identify(estimate.talk, tested)
        estimate.flagged[frames] ^= switched
        in_all[frames] += changes[frames]
        rivals[:, 0] = frames[rivals[:, 0]]
        estimate.rivals = np.concatenate([estimate.rivals, rivals])
        if not passes.rejects_outliers or is_linear_estimate or estimate.penalty == penalty:
            frames = frames[changes[frames] > 0]
        if passes.rejects_outliers and not is_linear_estimate:
            yield from converge(estimate, task, penalty, frames)


def assess_estimate(
    estimate: Estimate, task: Task, frames: Ints, at_start: bool = False
) -> Program[LeastSquaresFit]:
    """Record how far the estimate and each row can be trusted."""
    model, own, passes = estimate.model, estimate.own, task.passes
    assert passes is not None
    z = estimate.start[None] if at_start else estimate.state.z[frames]
    if model.count is not None:
        r, entries = model.linearise_frames(z, estimate.rows.of(frames), False)
    else:
        entries, r, _, _ = objective(model, estimate.rows, LEAST_SQUARES).linearise(z, frames)
    estimate.fit = fit = yield from _fit(estimate, frames, *_finite(r, entries))
    overruns, equations = fit.notes.T
    if overruns.any():
        yield from converge(estimate, task, estimate.penalty, frames[overruns > 0])
        return (yield from assess_estimate(estimate, task, frames))
    variances = fit.variances[:, :own]
    if (held := estimate.rows.held) is not None:
        variances = variances * ~held[frames, :own]
    has_units = passes.outlier_threshold is not None
    largest = UNOBSERVED_SIGMA if has_units else UNOBSERVED_SHARE / estimate.plan.damping
    estimate.variances[frames], estimate.covariances[frames] = variances, fit.covariances[:, :own]
    estimate.too_weak[frames] = variances > largest**2
    if has_units:
        counted = estimate.counted(frames) & ~estimate.flagged[frames]
        estimate.scores[frames] = fit.scores
        estimate.chi_squares[frames] = np.einsum("fi,fi->f", fit.residuals * counted, fit.residuals)
        estimate.freedoms[frames] = (fit.residual_variances * counted).sum(axis=1)
        by_count = [outlier_threshold(int(count)) for count in equations.tolist()]
        estimate.thresholds[frames] = by_count if task.tracking else passes.outlier_threshold
    return fit


def _finite(r: Floats, entries: Floats) -> tuple[Floats, Floats]:
    entries, r, _, _ = usable(Linearisation(entries, r, *np.zeros((2, len(r)))))
    return r, entries


def _fit(estimate: Estimate, frames: Ints, r: Floats, entries: Floats) -> Program[LeastSquaresFit]:
    left_out = agreed(estimate.flagged[frames])
    equations = estimate.counted(frames).sum(axis=1) + estimate.dropped[frames]
    notes = np.column_stack([estimate.state.overran[frames], equations]).astype(float)
    place = estimate.talk, estimate.plan, estimate.model.pattern
    return (yield from assess(*place, r, entries, left_out, notes))


def _take_step(estimate: Estimate, frames: Ints, fit: LeastSquaresFit) -> None:
    state = estimate.state
    state.z[frames] = state.accepted[frames] = estimate.start + fit.step[:, : len(estimate.start)]
    state.steps[frames] += 1
    if estimate.residuals is None:
        estimate.residuals = fit.residuals.copy()
    else:
        estimate.residuals[frames] = fit.residuals
