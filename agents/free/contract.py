"""An algorithm: a state machine with the paper's three actions, and no socket, clock or chance.

In the paper's symbols, `x` is an area's own state, and `rho` and `xi` are the first and second
derivatives of its cost with respect to a neighbour's state.
"""

from collections.abc import Collection
from functools import lru_cache
from typing import Protocol

import numpy as np

from agents.arrays import Floats, Ints
from agents.messages.packet import Message, WrongShapeError


class Algorithm(Protocol):
    z: Floats
    turn: int
    # How far the area still had cause to move at its last update.
    unrest: float

    def transmit(self) -> Message: ...

    def receive(self, sender: int, message: Message) -> None:
        """Keep what a neighbour says, or raise `WrongShapeError` and keep nothing of it."""

    def update(self, absent: Collection[int]) -> None:
        """`absent` are the neighbours that have been silent for a long time."""


@lru_cache(maxsize=256)
def upper(size: int) -> tuple[Ints, Ints]:
    """The rows and columns of an upper triangle, in the order of `xi`."""
    rows, columns = np.triu_indices(size)
    return rows, columns


def expect(array: Floats | None, length: int) -> Floats:
    if array is None or len(array) != length:
        raise WrongShapeError
    return array
