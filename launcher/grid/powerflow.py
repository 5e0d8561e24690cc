"""Newton's power flow, which gives synthetic measurements their true state."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agents.arrays import Complexes, Flags, Ints, largest

MAX_ITERATIONS = 30
# Convergence is quadratic, so the step after one of this size is lost in rounding.
LAST_STEP = 1e-8
# Across very stiff lines, rounding may keep the steps from shrinking below about this.
NOISY_STEP = 1e-6
# The diagonal is the pivot unless it is less than this share of the largest entry in its column.
LEAST_PIVOT = 0.1
NO_SOLUTION = (
    "the power flow does not converge, so there is no true state to make measurements from;"
    " check the loads and their units, or give --measurements"
)


def solve_power_flow(
    admittance: sparse.csr_array, powers: Complexes, start: Complexes, slack: Flags, held: Flags
) -> Complexes | None:
    """The voltages that give these injections, or None if Newton's method does not find them.

    `slack` nodes keep their start. `held` nodes keep its magnitude, whatever reactive power
    that takes.
    """
    state = np.concatenate([np.angle(start), np.abs(start)])
    angles, magnitudes = np.split(state, 2)
    free = np.flatnonzero(np.concatenate([~slack, ~slack & ~held]))
    if not len(free):
        return start
    last_length = np.inf
    ordering: Literal["MMD_AT_PLUS_A", "NATURAL"] = "MMD_AT_PLUS_A"
    for _ in range(MAX_ITERATIONS):
        voltages = magnitudes * np.exp(1j * angles)
        currents = admittance @ voltages
        excess = voltages * currents.conj() - powers
        jacobian = power_slopes(admittance, voltages, currents)[free][:, free]
        try:
            # A grid's factors are too sparse to gain from SuperLU's dense blocks.
            factors = splu(jacobian.tocsc(), ordering, LEAST_PIVOT, relax=1, panel_size=1)
        except RuntimeError:
            return None
        step = factors.solve(np.concatenate([excess.real, excess.imag])[free])
        state[free] -= step
        length = largest(step)
        if not length < 1e6 or magnitudes.min() <= 0:
            return None
        if length < LAST_STEP or last_length <= length < NOISY_STEP:
            return np.asarray(magnitudes * np.exp(1j * angles))
        last_length = length
        # The pattern does not change, so the order of elimination is chosen only once.
        free, ordering = free[np.argsort(factors.perm_c)], "NATURAL"
    return None


def power_slopes(
    admittance: sparse.csr_array, voltages: Complexes, currents: Complexes
) -> sparse.csr_array:
    """The slopes of P, then Q, by the angles, then the magnitudes."""
    size, entries = len(voltages), admittance.tocoo()
    rows = np.concatenate([entries.row, np.arange(size)])
    columns = np.concatenate([entries.col, np.arange(size)])
    through_current = voltages[entries.row] * (entries.data * voltages[entries.col]).conj()
    through_voltage = voltages * currents.conj()
    by_angle = 1j * np.concatenate([-through_current, through_voltage])
    by_magnitude = np.concatenate([through_current, through_voltage]) / np.abs(voltages[columns])
    slopes = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
    places = (
        np.concatenate([rows, rows, rows + size, rows + size]),
        np.concatenate([columns, columns + size] * 2),
    )
    return sparse.csr_array((slopes, places), (2 * size, 2 * size))


def node_solver(
    admittance: sparse.csr_array, nodes: Ints, leak: float = 0.0, leak_share: float = 0.0
) -> Callable[[Complexes], Complexes]:
    """The voltages that currents raise at these nodes, with all other nodes at 0.

    A section with no path to the ground needs a little leak, or the matrix is singular.
    """
    block = admittance[nodes][:, nodes]
    leaks = sparse.diags_array(leak + leak_share * np.abs(block.diagonal()))
    return splu(sparse.csc_array(block + leaks, dtype=complex)).solve


def filled_in(
    admittance: sparse.csr_array, given: Ints, voltages: Complexes, *leak: float
) -> Complexes:
    """Each node's voltage, when no current is injected at any but those whose voltage is given."""
    result = np.zeros(admittance.shape[0], np.complex128)
    result[given] = voltages
    if len(free := np.setdiff1d(np.arange(len(result)), given)):
        result[free] = node_solver(admittance, free, *leak)(-np.asarray(admittance @ result)[free])
    return result
