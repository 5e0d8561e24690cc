"""A series as a table, whichever file or object holds it: its pages, and what each column is."""

import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.files.tables import folded
from launcher.files.text import listed, shown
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
TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
DESCRIPTION = ("type", "bus", "to_bus", "circuit", "phase")
LONG_COLUMNS = "a long series has time, id and value, or time and the columns of measurements"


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

    def error(self, cause: str, line: int | None = None) -> InputError:
        """About a row, or without one about the header."""


def column_named(heading: str) -> str | None:
    """`Time (UTC)` and `time_s` are both `time`."""
    plain = folded(heading.split("(")[0].split("[")[0])
    name = COLUMNS.get(plain)
    if name is None and COLUMNS.get(plain.removesuffix("utc").removesuffix("s")) == "time":
        return "time"
    return name


@dataclass(frozen=True)
class SheetLayout:
    time: int
    # A column that holds the date, if `time` may hold the time of day alone.
    date: int | None
    # The places of the columns of a long series; empty for a wide one.
    long: dict[str, int]

    def times(self, page: Page) -> list[str]:
        times = page.texts(self.time)
        if self.date is None or not TIME_OF_DAY.match(times[0]):
            return times
        dates = page.texts(self.date)
        return [f"{day.strip()} {time.strip()}" for day, time in zip(dates, times, strict=True)]


def layout_of(sheet: Sheet, ids: Container[str] = ()) -> SheetLayout:
    found: dict[str, list[int]] = {}
    for place, heading in enumerate(sheet.headings):
        if heading not in ids and (name := column_named(heading)):
            found.setdefault(name, []).append(place)
    indexes = [k for k, name in enumerate(sheet.headings) if folded(name) in INDEX_HEADINGS]
    if not (times := found.pop("time", indexes[:1])):
        raise sheet.error(f"no column is named time; there are {listed(sheet.headings, 5)}")
    dates = [place for place in times if folded(sheet.headings[place]) == "date"]
    time = _best(sheet, "time", [place for place in times if place not in dates] or dates)
    date = dates[0] if dates and time not in dates else None
    if "id" not in found and not {"type", "bus"} <= found.keys():
        if "value" in found:
            raise sheet.error(f"the header lacks 'id'; {LONG_COLUMNS}")
        return SheetLayout(time, date, {})
    if "value" not in found:
        raise sheet.error(f"the header lacks 'value'; {LONG_COLUMNS}")
    return SheetLayout(time, date, {name: _best(sheet, name, found[name]) for name in found})


def _best(sheet: Sheet, name: str, places: list[int]) -> int:
    """Of the columns that could be this one, that with its most usual heading."""
    usual = [folded(heading) for heading in HEADINGS[name]]
    headings = {place: folded(sheet.headings[place]) for place in places}
    best = min(places, key=lambda place: [*usual, headings[place]].index(headings[place]))
    if list(headings.values()).count(headings[best]) > 1:
        raise sheet.error(f"two columns are named {shown(sheet.headings[best])}")
    return best
