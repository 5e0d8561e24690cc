"""What may change in a model from one frame to the next. Its pattern never does."""

from dataclasses import dataclass, fields
from typing import Self

from agents.arrays import Complexes, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Rows:
    """These stand in for the model's fields. A first axis of 1 serves every frame."""

    values: Floats
    # Infinite where the row is absent.
    sigmas: Floats
    coefficients: Floats | Complexes
    guesses: Complexes | None = None
    # The variables that stay where they are: their columns of the Jacobian are 0.
    held: Flags | None = None

    def of(self, frames: Ints) -> Self:
        if len(frames) == len(self.values):
            return self
        parts = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(a if a is None or len(a) == 1 else a[frames] for a in parts))
