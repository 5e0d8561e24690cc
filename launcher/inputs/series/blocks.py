"""What every kind of series gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from agents.arrays import Floats

# A block holds about this many readings at most, or one frame.
BLOCK_READINGS = 2**17


@dataclass(frozen=True, eq=False)
class Block:
    """One or more consecutive frames."""

    times: list[str]  # the series' own text
    seconds: Floats  # Unix time, or the series' own numbers
    readings: Floats  # frames × meters, with NaN for a missing reading
    # The times as the caller gave them, where that was not as text in a file.
    own_times: list[Any] | None = None


@dataclass(eq=False)
class Series:
    """Can be read once. Bad input raises `InputError` when its turn comes."""

    _blocks: Iterator[Block]
    # How much of the series the blocks given so far hold, if that is known.
    share_read: Callable[[], float | None] = lambda: None
    # Things that the user should know about how it was read. Reading may add more.
    notes: list[str] = field(default_factory=list)
    frames_given: int = 0

    def blocks(self) -> Iterator[Block]:
        for block in self._blocks:
            self.frames_given += len(block.times)
            yield block

    @property
    def frames_expected(self) -> int | None:
        """How many frames the whole series seems to have, by what has been read of it."""
        share = self.share_read()
        return round(self.frames_given / share) if share and self.frames_given else None


def frames_in_block(meters: int) -> int:
    return max(BLOCK_READINGS // max(meters, 1), 1)
