"""All that a solver may know of a model, so that a new kind of residual touches no solver."""

from typing import NamedTuple, Protocol, Self

from agents.arrays import Flags, Floats, Ints
from agents.models.rows import Rows


class DcEstimate(NamedTuple):
    """A first step that finds the angles from active power alone."""

    # The entries of the Jacobian that it keeps, and the variables that it moves.
    entries: Flags
    variables: Flags
    # How many meters read power, and at how many of them reactance rules, as it assumes.
    powers: int
    inductive: int


class Model(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def count(self) -> int | None:
        """The number of residuals. None for a user's smooth cost, which has none."""

    @property
    def pattern(self) -> tuple[Ints, Ints]:
        """The row and column of each entry of the Jacobian, sorted by row."""

    @property
    def own_rows(self) -> Rows:
        """The model's own readings, as one frame."""

    @property
    def is_linear(self) -> bool: ...

    @property
    def is_polar(self) -> bool:
        """Whether these are power-flow equations, which need a warm-up and short steps."""

    @property
    def dc_estimate(self) -> DcEstimate | None: ...

    def residuals(self, z: Floats) -> Floats: ...

    def linearise_frames(self, z: Floats, rows: Rows, warming: bool) -> tuple[Floats, Floats]:
        """Each frame's residuals and entries. One row of z, or of entries, may serve all frames."""

    def take(self, rows: Ints, columns: Ints) -> Self:
        """Only these rows, over these variables, which must include all that the rows touch."""

    def unweighted(self) -> Self:
        """The same with every σ taken as 1."""
