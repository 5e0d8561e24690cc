"""One least-squares pass about an estimate, which says how far it and each meter can be trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Flags, Floats, Ints, sum_by
from agents.estimation.elimination_plan import EliminationPlan, triangle_in
from agents.numerics.covariance import Covariance
from agents.numerics.normalised_residuals import squared_scores
from agents.numerics.qr import packed, substitute
from agents.tree.conversation import Conversation, Program, shaped

# With so little damping, a variable that the meters leave open has an unmistakable variance.
DAMPING_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """The least-squares fit to the rows that are not left out. Each array has a row for each frame,
    or one for all."""

    covariance: Covariance
    step: Floats
    residuals: Floats
    # Of each residual, in σ²: 1 − leverage, or 1 + leverage for a row that is left out.
    residual_variances: Floats
    variances: Floats
    covariances: Floats
    # Whether a step that was likely the last was too long in any area, so that this is premature.
    overran: Flags

    @property
    def scores(self) -> Floats:
        """The squares of the normalised residuals."""
        return squared_scores(self.residuals, self.residual_variances)


@dataclass(frozen=True, eq=False)
class _Precision:
    """What a fit finds that does not depend on the readings."""

    covariance: Covariance
    entries: Floats
    used: Flags
    size: int

    @cached_property
    def for_children(self) -> list[Floats]:
        return [packed(root) for root in self.covariance.for_children()]

    @cached_property
    def variances(self) -> tuple[Floats, Floats, Floats]:
        """Those of a `LeastSquaresFit`."""
        count = self.used.shape[1]
        leverages, variances, covariances = self.covariance.figures(self.entries, count, self.size)
        return np.where(self.used, 1 - leverages, 1 + leverages), variances, covariances


def assess(
    talk: Conversation,
    plan: EliminationPlan,
    pattern: tuple[Ints, Ints],
    residuals: Floats,
    entries: Floats,
    left_out: Flags,
    overran: Flags,
) -> Program[LeastSquaresFit]:
    frames, count = residuals.shape
    used = ~left_out if left_out.any() else np.ones((1, count), bool)
    factors, heard = yield from plan.reduce(
        talk,
        entries * used.take(pattern[0], 1),
        -residuals * used,
        DAMPING_SHARE * plan.damping,
        1,
    )
    step, notes = np.zeros((frames, plan.size)), sum(heard, overran[:, None].astype(float))
    outer = np.zeros((1, 0))
    if not talk.is_root:
        left = factors[-1].past(len(plan.fronts[-1].pivots))
        parcel = yield from talk.ask_parent(notes, rho=left.c, xi=packed(left.transposed))
        notes = shaped(parcel.notes, frames, 1)
        step[:, plan.rest] = shaped(parcel.x, frames, len(plan.rest))
        outer = parcel.xi
    substitute(plan.fronts, factors, step)

    def work_out() -> _Precision:
        covariance = Covariance(plan.fronts, factors, triangle_in(outer, frames, len(plan.rest)))
        return _Precision(covariance, entries, used, plan.size)

    inputs = outer, entries, used, *(factor.transposed for factor in factors)
    # Factors that differ from frame to frame will differ in the next batch too.
    is_steady = len(factors[-1].transposed) < frames
    precision = plan.last_precision.recall(work_out, *inputs) if is_steady else work_out()
    for (child, variables), xi in zip(plan.children.items(), precision.for_children, strict=True):
        talk.answer(child, notes, step.take(variables, 1), xi)
    talk.end_pass()
    yield  # so that the children need not wait for the rest
    residuals = residuals + sum_by(pattern[0], entries * step.take(pattern[1], 1), count)
    of_residuals, variances, covariances = precision.variances
    overran = notes[:, 0] > 0
    return LeastSquaresFit(
        precision.covariance, step, residuals, of_residuals, variances, covariances, overran
    )
