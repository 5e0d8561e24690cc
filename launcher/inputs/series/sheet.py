"""A table that is read a page at a time, whichever file or object holds it."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.files.tables import folded
from launcher.inputs.meters.meter_table import SYNONYMS

# The headings that each column goes by.
HEADINGS = {
    "time": ("time", "timestamp", "datetime", "t", "ts", "seconds", "date"),
    "id": ("id", "meter", "meter_id", "tag", "tag_name", "name", "variable"),
    "value": ("value", "reading"),
    "to_bus": ("to_bus", *SYNONYMS),
    **{name: (name,) for name in ("type", "bus", "sigma", "circuit", "phase")},
}
COLUMNS = {folded(heading): name for name, headings in HEADINGS.items() for heading in headings}
# What pandas calls an index that has no name, in a CSV, in a CSV saved again, and in Parquet.
INDEX_HEADINGS = ("", "unnamed:0", "index", "indexlevel0")


class Page(Protocol):
    """Some consecutive rows. Columns go by their places."""

    lines: Sequence[int]  # for messages: the line, or the number, of each row

    def texts(self, column: int) -> list[str]:
        """The cells as they stand, padding included."""

    def numbers(self, columns: Sequence[int]) -> Floats:
        """Rows × columns, with NaN for a missing number."""


class Sheet(Protocol):
    headings: list[str]
    share_read: float | None

    def pages(self) -> Iterator[Page]:
        """Can be called once. No page is empty."""

    def again(self) -> "Sheet | None":
        """The same table from its start, or None if it is a pipe."""

    def error(self, cause: str, line: int | None = None) -> InputError:
        """About a row, or without one about the header."""


def column_named(heading: str) -> str | None:
    """`Time (UTC)` and `time_s` are both `time`."""
    plain = folded(heading.split("(")[0].split("[")[0])
    name = COLUMNS.get(plain)
    if name is None and COLUMNS.get(plain.removesuffix("utc").removesuffix("s")) == "time":
        return "time"
    return name
