"""The largest-normalised-residual test on a few suspects, for a batch of frames at once.

Leaving one meter out changes every other's residual by a known amount, so the test needs only the
suspects' residuals and their covariance. A meter that is already left out may come back.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg.blas import dger

from agents.arrays import Flags, Floats, Ints

# A meter with less redundancy than this is critical: its residual says nothing.
CRITICAL = 1e-6
# Two explanations whose χ² differ by less than this are within odds of 20 to 1.
RIVALRY = 6.0
# At a flat start the equations themselves are some σ off, so only a score above this tells.
WILD_SIGMAS = 30.0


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

    def settle(self, threshold: float, allowed: Flags) -> None:
        """Take out the worst, or put back the best, until each is on its side of the threshold."""
        for _ in range(2 * allowed.shape[1]):
            excess = squared_scores(self.residuals, self.variances) - threshold**2
            gains = np.where(self.left_out, -excess, excess) * allowed
            frames = np.flatnonzero(gains.max(axis=1) > 0)
            if not len(frames):
                return
            self._switch(frames, gains[frames].argmax(axis=1))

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
