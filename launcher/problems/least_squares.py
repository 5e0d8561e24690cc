"""Sparse least squares, for asking what if: another meter, fewer meters, a switch the other way."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agents.arrays import Floats

# With columns of length 1, a direction weaker than the root of this is taken to be free.
DAMPING = 1e-16
# A diagonal near the least singular value keeps the system as well conditioned as the matrix.
CORNER = 1e-4


class LeastSquares:
    """A matrix B, factorised without forming BᵀB. Right-hand sides are columns."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._height, self._width = matrix.shape
        lengths = np.sqrt(matrix.multiply(matrix).sum(axis=0))
        self._scales = 1 / np.where(lengths > 0, lengths, 1)[:, None]
        scaled = matrix @ sparse.diags_array(self._scales[:, 0])
        diagonal = sparse.diags_array(np.repeat([CORNER, -DAMPING / CORNER], matrix.shape))
        system = sparse.block_array([[None, scaled], [scaled.T, None]], format="csc")
        # The factors are too sparse to gain from wider blocks.
        self._factors = splu(system + diagonal, relax=1, panel_size=2)

    def fit(self, rights: Floats) -> tuple[Floats, Floats]:
        """The δ that minimises |b − B·δ|², and what it leaves of b."""
        solved = self._factors.solve(np.vstack([rights, np.zeros((self._width, rights.shape[1]))]))
        return self._scales * solved[self._height :], CORNER * solved[: self._height]

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        """Σ·c and B·Σ·c for each new row c, where Σ is (BᵀB)⁻¹."""
        blank = np.zeros((self._height, rows.shape[1]))
        solved = self._factors.solve(np.vstack([blank, self._scales * rows]))
        return self._scales * solved[self._height :] / -CORNER, solved[: self._height]
