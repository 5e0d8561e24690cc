"""The largest-normalised-residual test on a few suspects, for a batch of frames at once.

Leaving one meter out changes every other's residual by a known amount, so the test needs only the
suspects' residuals and their covariance. A meter that is already left out may come back.
"""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Self

import numpy as np
from scipy.linalg.blas import dger

from agents.arrays import Flags, Floats, Ints

# A meter with less redundancy than this is critical: its residual says nothing.
CRITICAL = 1e-6
# Two explanations whose χ² differ by less than this are within odds of 20 to 1.
RIVALRY = 6.0
# Figures that differ by less than this share are equal.
TIE = 1e-4
# At a flat start the equations themselves are some σ off, so only a score above this tells.
WILD_SIGMAS = 30.0
# The chance that measurements with nothing but their stated noise earn any flag at all.
FALSE_ALARM = 0.02
LEAST_THRESHOLD = 3.0


@cache
def outlier_threshold(count: int) -> float:
    """How many σ make an outlier among this many measurements."""
    return max(LEAST_THRESHOLD, -NormalDist().inv_cdf(FALSE_ALARM / 2 / max(count, 1)))


def squared_scores(residuals: Floats, variances: Floats) -> Floats:
    return np.asarray(residuals**2 / np.where(variances > CRITICAL, variances, np.inf))


def is_wild(at_start: Floats, residuals: Floats, variances: Floats) -> Flags:
    """Whether the error that the others see in a reading is most of its distance from the start.

    That picks the load that is 1,000 times too large from those that only could be as wrong.
    """
    errors = residuals / np.maximum(variances, CRITICAL)
    return np.asarray(np.abs(at_start - errors) < np.abs(at_start) / 2)


@dataclass
class ResidualTest:
    """With H = B·Σ·Bᵀ over the meters in use, `matrix` is ±1 − H: minus for those left out."""

    residuals: Floats
    matrix: Floats
    left_out: Flags

    @classmethod
    def of(cls, residuals: Floats, hat: Floats, left_out: Flags) -> Self:
        matrix = np.ascontiguousarray(-hat)
        np.einsum("fii->fi", matrix)[:] += np.where(left_out, -1, 1)
        return cls(residuals.copy(), matrix, left_out.copy())

    @property
    def hat(self) -> Floats:
        hat = -self.matrix
        np.einsum("fii->fi", hat)[:] += np.where(self.left_out, -1, 1)
        return hat

    @property
    def variances(self) -> Floats:
        return np.asarray(np.abs(np.einsum("fii->fi", self.matrix)))

    def settle(self, threshold: float | Floats, allowed: Flags, names: Ints | None = None) -> None:
        """Take out the worst, or put back the best, until each is on its side of the threshold.

        The meters of a critical set have one score. So that rounding does not choose among them,
        the one that needs the smallest error goes first, and then the one with the lowest name.
        """
        names = np.arange(allowed.shape[1]) if names is None else names
        for _ in range(2 * allowed.shape[1]):
            variances = self.variances
            scores = squared_scores(self.residuals, variances)
            gains = np.where(self.left_out, threshold**2 - scores, scores - threshold**2) * allowed
            best = gains.max(axis=1, keepdims=True)
            if not len(frames := np.flatnonzero(best > 0)):
                return
            variances *= (gains > 0) & (gains >= best - TIE * scores)
            is_first = variances >= (1 - TIE) * variances.max(axis=1, keepdims=True)
            self._switch(frames, np.where(is_first, names, np.inf).argmin(axis=1)[frames])

    def rivals(self) -> tuple[Ints, Ints, Ints]:
        """Frame, a meter that is left out, and one that could be left out in its place."""
        frames, out = np.nonzero(self.left_out)
        columns, pivots = self.matrix[frames, out], self.matrix[frames, out, out][:, None]
        own = self.residuals[frames, out][:, None]
        residuals = self.residuals[frames] - columns * own / pivots
        theirs = squared_scores(residuals, self.variances[frames] - columns**2 / pivots)
        now = squared_scores(self.residuals, self.variances)[frames]
        close = theirs - now > np.maximum(own**2 / -pivots - RIVALRY, RIVALRY)
        pairs, others = np.nonzero(close & ~self.left_out[frames])
        return frames[pairs], out[pairs], others

    def _switch(self, frames: Ints, meters: Ints) -> None:
        """The sweep operator, which takes a meter out or puts it back."""
        columns, pivots = self.matrix[frames, meters], self.matrix[frames, meters, meters]
        own, shares = self.residuals[frames, meters], columns / pivots[:, None]
        for frame, column, share in zip(frames.tolist(), columns, shares, strict=True):
            dger(-1.0, column, share, 1, 1, self.matrix[frame].T, True, True, True)
        self.residuals[frames] -= shares * own[:, None]
        scaled = columns / np.abs(pivots)[:, None]
        self.matrix[frames, meters] = self.matrix[frames, :, meters] = scaled
        self.matrix[frames, meters, meters] = -1 / pivots
        self.residuals[frames, meters] = own / np.abs(pivots)
        self.left_out[frames, meters] ^= True
