"""The coefficients that change from frame to frame, each a sum of products of a frame's factors."""

import msgspec
import numpy as np

from agents.arrays import Flags, Floats, Ints, require_indices, require_same_length

# A gate, a share of a busbar, and the inverse of two taps.
FACTORS_IN_A_PRODUCT = 4
LEAST_TAP = 1e-3


class Taps(msgspec.Struct, frozen=True, eq=False):
    # The meters of each winding in turn, where each winding's begin, and its tap in the grid file.
    meters: Ints
    firsts: Ints
    filed: Floats

    def factors(self, readings: Floats) -> Floats:
        """What each winding's admittances are multiplied by."""
        if not len(self.filed):
            return np.empty((1, 0))
        taps = readings[:, self.meters]
        taps = np.fmin.reduceat(np.where(is_tap(taps), taps, np.nan), self.firsts, axis=1)
        return np.nan_to_num(self.filed / taps, nan=1.0)


def is_tap(values: Floats) -> Flags:
    return (values >= LEAST_TAP) & (values <= 1 / LEAST_TAP)


class Terms(msgspec.Struct, frozen=True, eq=False):
    """The terms of each target lie together."""

    # Places among the real numbers of the model's coefficients, which the offsets of rows follow.
    targets: Ints
    firsts: Ints
    # For each term, its constant and its product. For each product in turn, its factors.
    constants: Floats
    products: Ints
    factors: Ints

    def __post_init__(self) -> None:
        require_same_length(targets=self.targets, firsts=self.firsts)
        require_same_length(constants=self.constants, products=self.products)
        require_indices("products", self.products, len(self.factors) // FACTORS_IN_A_PRODUCT)

    def applied(self, numbers: Floats, factors: Floats) -> Floats:
        """A copy of `numbers` for each frame, with the targets filled in."""
        products = factors[:, self.factors.reshape(-1, FACTORS_IN_A_PRODUCT)].prod(axis=2)
        terms = products[:, self.products] * self.constants
        result = np.tile(numbers, (len(factors), 1))
        result[:, self.targets] = np.add.reduceat(terms, self.firsts, axis=1)
        return result
