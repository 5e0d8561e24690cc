"""The agents' QR on a whole model, for asking what if: another meter, a switch the other way."""

import numpy as np
from scipy import sparse

from agents.arrays import Flags, Floats, Ints, sum_by
from agents.models.keys import leaders
from agents.models.protocol import Model
from agents.numerics.qr import Triangle, factorise, forward_substitute, substitute, whole_fronts

# With columns of length 1, a direction weaker than this is taken to be free.
DAMPING = 1e-8


class LeastSquares:
    """B is the Jacobian from the last call of `linearise`. Right-hand sides are columns."""

    def __init__(self, model: Model, keys: Ints) -> None:
        self._model = model
        self._fronts = whole_fronts(model.pattern, model.count or 0, leaders(keys))

    def linearise(self, x: Floats, used: Flags) -> Floats:
        """The residuals at x. A row that is not used is zero in them, and in B."""
        model, (rows, columns) = self._model, self._model.pattern
        (residuals,), (entries,) = model.linearise_frames(x[None], model.own_rows, False)
        entries = entries * used[rows]
        lengths = np.sqrt(sum_by(columns, entries**2, len(x)))
        self._matrix = sparse.coo_array((entries, (rows, columns)), (len(used), len(x)))
        self._scales = 1 / np.where(lengths > 0, lengths, 1)
        self._entries = entries[None] * self._scales[columns]
        self._factors: list[Triangle] = []
        return np.asarray(residuals * used)

    def fit(self, rights: Floats) -> tuple[Floats, Floats]:
        """The δ that minimises |b − B·δ|², and what it leaves of b."""
        self._factors = []
        factorise(self._fronts, self._factors, self._entries, rights.T, DAMPING)
        steps, fitted = self._solved(self._factors)
        return steps, rights - fitted

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        """Σ·c and B·Σ·c for each new row c, where Σ is (BᵀB)⁻¹."""
        blank = np.zeros((1, self._matrix.shape[0]))
        factorise(self._fronts, self._factors, self._entries, blank, DAMPING)
        return self._solved(forward_substitute(self._fronts, self._factors, rows.T * self._scales))

    def _solved(self, factors: list[Triangle]) -> tuple[Floats, Floats]:
        steps = np.zeros((len(factors[0].c), len(self._scales)))
        substitute(self._fronts, factors, steps)
        steps = (steps * self._scales).T
        return steps, np.asarray(self._matrix @ steps)
