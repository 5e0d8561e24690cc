"""One least-squares pass about an estimate, which says how far it and each meter can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from agents.arrays import Flags, Floats, Ints, sum_by
from agents.estimation.elimination_plan import EliminationPlan, triangle_in
from agents.numerics.covariance import Covariance
from agents.numerics.normalised_residuals import squared_scores
from agents.numerics.qr import Triangle, packed, substitute
from agents.tree.conversation import Conversation, Program, shaped

# With so little damping, a variable that the meters leave open has an unmistakable variance.
DAMPING_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """The least-squares fit to the rows that are not left out. Each array has a row for each frame,
    or one for all."""

    covariance: Covariance
    pattern: tuple[Ints, Ints]
    entries: Floats
    step: Floats
    residuals: Floats
    # Of each residual, in σ²: 1 − leverage, or 1 + leverage for a row that is left out.
    residual_variances: Floats
    variances: Floats
    covariances: Floats
    # The sums of what the areas noted for each frame.
    notes: Floats

    @property
    def scores(self) -> Floats:
        """The squares of the normalised residuals."""
        return squared_scores(self.residuals, self.residual_variances)

    def of(self, frames: Ints) -> Self:
        def some(array: Floats) -> Floats:
            return array if len(array) == 1 else array[frames]

        covariance = self.covariance
        if len(covariance.top) > 1:
            factors = [Triangle(*map(some, factor)) for factor in covariance.factors]
            covariance = Covariance(covariance.fronts, factors, some(covariance.outer))
        arrays = {k: some(v) for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return type(self)(covariance, self.pattern, **arrays)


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
    notes: Floats,
    damping: float | None = None,
) -> Program[LeastSquaresFit]:
    frames, count = residuals.shape
    used = ~left_out if left_out.any() else np.ones((1, count), bool)
    rows, damping = entries * used.take(pattern[0], 1), damping or DAMPING_SHARE * plan.damping
    factors, heard = yield from plan.reduce(talk, rows, -residuals * used, damping, notes.shape[1])
    step, notes = np.zeros((frames, plan.size)), sum(heard, notes)
    outer = np.zeros((1, 0))
    if not talk.is_root:
        left = factors[-1].past(len(plan.fronts[-1].pivots))
        parcel = yield from talk.ask_parent(notes, rho=left.c, xi=packed(left.transposed))
        notes = shaped(parcel.notes, *notes.shape)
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
    return LeastSquaresFit(
        precision.covariance,
        pattern,
        entries,
        step,
        residuals,
        of_residuals,
        variances,
        covariances,
        notes,
    )
