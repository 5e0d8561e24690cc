"""Which column of a sheet holds what, and so which shape the series has."""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass

from launcher.files.tables import cell_text, folded
from launcher.files.text import listed, shown
from launcher.inputs.series.clock import Clock
from launcher.inputs.series.sheet import HEADINGS, INDEX_HEADINGS, Page, Sheet, column_named

TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
DESCRIPTION = ("type", "bus", "to_bus", "circuit", "phase")
LONG_COLUMNS = "a long series has time, id and value, or time and the columns of measurements"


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

    def clock(self, sheet: Sheet, notes: list[str]) -> Clock:
        def all_times() -> Iterator[str]:
            again = sheet.again()
            for page in again.pages() if again else ():
                yield from map(cell_text, dict.fromkeys(self.times(page)))

        return Clock(notes, all_times)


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
