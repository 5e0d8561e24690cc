"""Symmetrical components, and the π section that most branches are in each of them."""

import numpy as np

from agents.arrays import Complexes
from launcher.inputs.formats.elements import behind

BASE_VA = 1e6
# The phases of a balanced set: a, b and c.
BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))


def pi_section(series: complex, shunt: complex, ratio: complex = 1) -> Complexes:
    """Half of the shunt is at each end, and an ideal transformer at the first."""
    own = series + shunt / 2
    return behind(np.array([ratio, 1]), np.array([[own, -series], [-series, own]], np.complex128))


def in_phases(zero: Complexes, positive: Complexes, negative: Complexes) -> Complexes:
    """An element's admittance by port and phase, from that by port in each sequence."""
    sets = zip((zero, positive, negative), (BALANCED**0, BALANCED, BALANCED**2), strict=True)
    return np.asarray(sum(np.kron(y, np.outer(turns, turns.conj()) / 3) for y, turns in sets))
