"""Each variable has a key, as in GTSAM: its quantity, whose that is, and which part of it."""

from enum import IntEnum

import numpy as np

from agents.arrays import Flags, Ints


class Quantity(IntEnum):
    VOLTAGE = 0  # of a node
    CURRENT = 1  # at a tie
    TAP = 2  # at a branch end
    GAIN = 3  # of a meter
    POSITION = 4  # of a sensor, with a part for each axis
    CUSTOM = 5  # of an area of a custom problem, with a part for each of its variables


PHASORS = Quantity.VOLTAGE, Quantity.CURRENT
# The parts of a phasor. It has the first two or the last two.
MAGNITUDE, ANGLE, REAL, IMAGINARY = range(4)
# A key packs its three fields into one integer, so that arrays of keys sort and search quickly.
FIELDS = len(Quantity), 2**32, 2**24


def keys_of(quantity: Quantity, indices: Ints | int, parts: Ints | int = 0) -> Ints:
    """`indices` and `parts` are broadcast together."""
    return np.ravel(np.ravel_multi_index((np.asarray(quantity), indices, parts), FIELDS))


def is_angle(keys: Ints) -> Flags:
    quantities, _, parts = np.unravel_index(keys, FIELDS)
    return np.asarray(np.isin(quantities, PHASORS) & (parts == ANGLE))


def leaders(keys: Ints) -> Ints:
    """For each key, where the first part of its phasor stands; or else its own place."""
    quantities, _, parts = np.unravel_index(keys, FIELDS)
    wholes = keys - parts * np.isin(quantities, PHASORS)
    _, firsts, which = np.unique(wholes, return_index=True, return_inverse=True)
    return firsts[which]
