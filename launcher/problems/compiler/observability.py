"""Whether the measurements determine every voltage, and if not, which ones they leave open.

Counting is not enough, and pivots of the gain matrix mistake a stiff line for a gap. So random
vectors are filtered down to their part in the Jacobian's null space, without squaring it.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agents.arrays import Flags, Floats, Ints, largest
from agents.models.protocol import Model
from launcher.inputs.meters.readings import CURRENTS
from launcher.problems.compiler.area_rules import NUDGE
from launcher.problems.compiler.formulation import Formulation

# With rows of length 1, a singular value below this is rounding error: the direction is free.
NULL = 1e-13
# The same for the quick test, whose squared matrix cannot resolve less.
SURELY_NOT_NULL = 3e-7
# What is left of a random vector of size 1 in a variable that is free.
TRACE = 1e-6
PASSES = 8


def undetermined_nodes(formulation: Formulation) -> Ints:
    return np.unique(formulation.nodes[free_variables(jacobian_at_start(formulation))])


def jacobian_at(model: Model, x: Floats) -> sparse.csr_array:
    residuals, entries = model.linearise_frames(x[None], model.own_rows, False)
    return sparse.csr_array((entries[0], model.pattern), (residuals.size, model.size))


def jacobian_at_start(formulation: Formulation) -> sparse.csr_array:
    """With rows of length 1, so that neither a σ nor a unit counts."""
    equations = formulation.equations
    # A current has a magnitude and an angle only if it flows, which it does not at a flat start.
    has_currents = np.isin(equations.kinds[equations.metered], CURRENTS).any()
    nudges = np.random.default_rng(0).standard_normal(len(formulation.start))
    point = formulation.start + NUDGE * has_currents * nudges
    return unit_rows(jacobian_at(formulation.model, point))


def unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    """Each row scaled to length 1, less the entries that are only rounding error."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    scaled = sparse.csr_array(sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ matrix)
    scaled.data[np.abs(scaled.data) <= NULL / 100] = 0
    scaled.eliminate_zeros()
    return scaled


def free_variables(matrix: sparse.csr_array) -> Flags:
    """The columns in which some null vector is not zero."""
    return np.asarray(np.abs(null_vectors(matrix)).max(axis=1) > TRACE)


def null_vectors(matrix: sparse.csr_array, count: int = 2) -> Floats:
    """Random ones, as columns, of a matrix whose entries are no larger than about 1."""
    null, lengths = np.zeros((matrix.shape[1], count)), np.diff(matrix.indptr)
    # A variable that has a meter to itself needs no algebra.
    rest = np.setdiff1d(np.arange(len(null)), matrix.indices[matrix.indptr[:-1][lengths == 1]])
    if not len(rest):
        return null
    matrix = matrix[:, rest]
    matrix = matrix[np.flatnonzero(np.diff(matrix.indptr))]
    probes = np.random.default_rng(1).standard_normal((len(rest), count))
    if largest(_filter_quickly(matrix, probes).ravel()) >= TRACE:
        null[rest] = _filter_finely(matrix, probes)
    return null


def _filter_quickly(matrix: sparse.csr_array, probes: Floats) -> Floats:
    """Apply ε²(AᵀA + ε²)⁻¹, which keeps the directions whose singular value is below ε."""
    shift = SURELY_NOT_NULL**2
    gain = (matrix.T @ matrix + shift * sparse.eye_array(len(probes))).tocsc()
    factors = splu(gain, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    for _ in range(PASSES):
        probes = shift * factors.solve(probes)
    return probes


def _filter_finely(matrix: sparse.csr_array, probes: Floats) -> Floats:
    """The same filter with a far smaller ε, through a system that holds A and not AᵀA."""
    count, size = matrix.shape
    blank = np.zeros((count, probes.shape[1]))
    diagonal = sparse.diags_array(np.repeat([NULL, -NULL], [count, size]))
    factors = splu(sparse.block_array([[None, matrix], [matrix.T, None]], format="csc") + diagonal)
    for _ in range(PASSES):
        probes = -NULL * factors.solve(np.vstack([blank, probes]))[count:]
    return probes
