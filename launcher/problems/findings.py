"""What a run can and cannot vouch for: the `findings` of `result.json`.

A measurement is named by its row in `residuals.csv`, counted from 1.
"""

from msgspec import Struct

# A meter is unchecked if an error of this many σ in it would not be flagged.
UNCHECKED_SIGMAS = 20
# Before the type of a pseudo-measurement, in the files.
PSEUDO_PREFIX = "pseudo_"


class NextMeter(Struct, frozen=True):
    """A meter that the grid lacks, and how many unchecked ones it would bring under check."""

    bus: str
    to_bus: str
    circuit: str
    phase: str
    # Each type that it reads, and the σ taken for that.
    sigmas: dict[str, float]
    checks: int


class WrongSwitch(Struct, frozen=True):
    """A branch whose state in the grid file the readings contradict."""

    bus: str
    to_bus: str
    circuit: str
    closed: bool  # in the field, as the readings have it


class Findings(Struct, frozen=True):
    unchecked: int = 0
    # Buses that the checked meters alone would not determine.
    resting_buses: tuple[str, ...] = ()
    next_meter: NextMeter | None = None
    # Each holds a flagged row, then the others that could be the bad one in its place.
    ambiguous: tuple[tuple[int, ...], ...] = ()
    wrong_switches: tuple[WrongSwitch, ...] = ()
    pseudo: int = 0
