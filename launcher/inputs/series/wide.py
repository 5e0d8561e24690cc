"""The wide shape: a row for each time, and a column for each meter."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from launcher.files.numbers import MISSING
from launcher.files.tables import cell_text, folded
from launcher.files.text import listed, shown
from launcher.inputs.meters.meter_ids import MeterPlaces
from launcher.inputs.series.blocks import Block, frames_in_block
from launcher.inputs.series.number_cells import WORDS
from launcher.inputs.series.sheet import INDEX_HEADINGS, Page, Sheet, SheetLayout, column_named
from launcher.inputs.series.times import Clock

UNNAMED = -1


def wide_blocks(
    sheet: Sheet, layout: SheetLayout, meters: MeterPlaces, clock: Clock, notes: list[str]
) -> Iterator[Block]:
    pages = sheet.pages()
    if (first := next(pages, None)) is None:
        return
    places = _places(sheet, layout, meters, first, notes)
    if absent := sorted(set(range(len(meters.ids))) - set(places.values())):
        names = listed([meters.ids[place] for place in absent], 5)
        notes.append(f"The series has no column for {names}: these readings are missing.")
    # For each meter, its column among those read; past the end is a column of NaN.
    sources = np.full(len(meters.ids) + 1, len(places))
    sources[list(places.values())] = np.arange(len(places))
    in_order = list(places.values()) == list(range(len(meters.ids)))
    unnamed = np.array(list(places.values())) == UNNAMED
    most = frames_in_block(len(meters.ids))
    for page in chain([first], pages):
        times, seconds = list(map(cell_text, layout.times(page))), []
        for line, time in zip(page.lines, times, strict=True):
            try:
                seconds.append(clock.seconds(time))
            except ValueError as error:
                raise sheet.error(str(error), line) from None
        values = page.numbers(list(places))
        if len(strays := np.flatnonzero(~np.isnan(values[:, unnamed]).all(axis=1))):
            raise sheet.error("a number stands in a column that has no name", page.lines[strays[0]])
        for start in range(0, len(times), most):
            cut = slice(start, start + most)
            readings = values[cut]
            if not in_order:
                readings = np.pad(readings, [(0, 0), (0, 1)], constant_values=np.nan)
                readings = readings.take(sources[:-1], axis=1)
            yield Block(times[cut], np.array(seconds[cut]), np.ascontiguousarray(readings))


def _places(
    sheet: Sheet, layout: SheetLayout, meters: MeterPlaces, first: Page, notes: list[str]
) -> dict[int, int]:
    """The place in the meter table of each column of readings."""
    places: dict[int, int] = {}
    taken: set[int] = set()
    for column, heading in enumerate(sheet.headings):
        spare = column_named(heading) == "time" or folded(heading) in INDEX_HEADINGS
        if not heading and column > layout.time:
            places[column] = UNNAMED
        elif heading in meters or not spare:
            try:
                places[column] = meters.find(heading)
            except ValueError as error:
                if not _holds_remarks(first, column):
                    raise sheet.error(str(error)) from None
                notes.append(
                    f"The column {shown(heading)} of the series holds words, and is ignored."
                )
                continue
            if places[column] in taken:
                raise sheet.error(f"two columns are named {shown(heading)}")
            taken.add(places[column])
    if not taken:
        raise sheet.error("no column is named by a meter's id")
    return places


def _holds_remarks(page: Page, column: int) -> bool:
    """Whether it has words, and nothing that could be a reading."""
    texts = {text.strip().casefold() for text in page.texts(column)} - MISSING
    return bool(texts) and all(text[0].isalpha() and text not in WORDS for text in texts)
