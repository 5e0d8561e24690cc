"""The long shape: a row for each reading, which names its meter or describes it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from agents.arrays import Floats, Ints
from launcher.files.names import WHOLE_NUMBER, name_key
from launcher.files.tables import cell_text
from launcher.files.text import shown
from launcher.grid.model import Meter
from launcher.inputs.meters.meter_ids import MeterPlaces, with_ids
from launcher.inputs.series.blocks import Block, frames_in_block
from launcher.inputs.series.sheet import DESCRIPTION, Page, Sheet, SheetLayout
from launcher.inputs.series.times import Clock

# The cells of a row that say which meter it is: its id, or else its description.
Key = str | tuple[str, ...]
MAX_METERS = 1_000_000


def long_blocks(
    sheet: Sheet, layout: SheetLayout, meters: MeterPlaces, clock: Clock
) -> Iterator[Block]:
    frames = _Frames(sheet, layout, meters)
    last_text = None
    for page in sheet.pages():
        places = frames.places(page)
        values, start = page.numbers([layout.long["value"]])[:, 0], 0
        for text, rows in groupby(layout.times(page)):
            cut = slice(start, start := start + len(list(rows)))
            if text != last_text:
                last_text, time = text, cell_text(text)
                try:
                    seconds = clock.seconds(time, may_repeat=True)
                except ValueError as error:
                    raise sheet.error(str(error), page.lines[cut.start]) from None
                frames.begin(time, seconds)
            frames.add(places[cut], values[cut], page, cut.start)
            if frames.finished >= frames_in_block(len(meters.ids)):
                yield frames.take(frames.finished)
        if frames.finished:
            yield frames.take(frames.finished)
    if last_text is not None:
        yield frames.take(1)


class _Frames:
    """The frames that have not been given yet. More rows may come for the last."""

    def __init__(self, sheet: Sheet, layout: SheetLayout, meters: MeterPlaces) -> None:
        self._sheet, self._layout, self._meters = sheet, layout, meters
        self._known: dict[Key, int] = {}
        self._frames: list[tuple[str, float, Floats]] = []  # time, seconds and readings
        self._given = np.zeros(len(meters.ids), bool)
        self._count = 0

    @property
    def finished(self) -> int:
        return max(len(self._frames) - 1, 0)

    def places(self, page: Page) -> Ints:
        """Of each row's meter, in the meter table."""
        keys, known = _keys(self._layout, page), self._known
        with suppress(KeyError):
            return np.fromiter(map(known.__getitem__, keys), np.int64, len(keys))
        for line, key in zip(page.lines, keys, strict=True):
            if key not in known:
                name = cell_text(key) if isinstance(key, str) else _meter(self._layout, key).id
                try:
                    known[key] = self._meters.find(name)
                except ValueError as error:
                    raise self._sheet.error(str(error), line) from None
        return np.array([known[key] for key in keys])

    def begin(self, time: str, seconds: float) -> None:
        if not self._frames or self._frames[-1][1] != seconds:
            self._frames.append((time, seconds, np.full(len(self._meters.ids), np.nan)))
            self._given, self._count = np.zeros(len(self._meters.ids), bool), 0

    def add(self, places: Ints, values: Floats, page: Page, first_row: int) -> None:
        before, (time, _, readings) = self._given.copy(), self._frames[-1]
        self._given[places] = True
        self._count += len(places)
        if np.count_nonzero(self._given) == self._count:
            readings[places] = values
            return
        for row, place in enumerate(places, first_row):
            if before[place]:
                cause = f"{shown(self._meters.ids[place])} has a second reading at {shown(time)}"
                hint = "" if "id" in self._layout.long else "; an id column tells two meters apart"
                raise self._sheet.error(cause + hint, page.lines[row])
            before[place] = True

    def take(self, count: int) -> Block:
        times, seconds, readings = zip(*self._frames[:count], strict=True)
        del self._frames[:count]
        return Block(list(times), np.array(seconds), np.array(readings))


def _keys(layout: SheetLayout, page: Page) -> list[Key]:
    """A row with an empty id goes by its description, as in a meter table."""
    columns = [page.texts(layout.long[name]) for name in DESCRIPTION if name in layout.long]
    described = zip(*columns, strict=True)
    if "id" not in layout.long:
        return list(described)
    ids: list[Key] = list(page.texts(layout.long["id"]))
    if {"type", "bus"} <= layout.long.keys() and "" in ids:
        return [name or cells for name, cells in zip(ids, described, strict=True)]
    return ids


def _meter(layout: SheetLayout, cells: tuple[str, ...]) -> Meter:
    names = [name for name in DESCRIPTION if name in layout.long]
    words: dict[str, Any] = dict(zip(names, map(cell_text, cells), strict=True))
    # pandas writes 3.0 in a column that has gaps.
    words |= {name: name_key(text) for name, text in words.items() if WHOLE_NUMBER.fullmatch(text)}
    return with_ids([Meter(value=0.0, sigma=np.nan, **words)])[0]


def described_meters(sheet: Sheet, layout: SheetLayout) -> list[Meter]:
    """The meter table that the rows imply. A meter may first appear anywhere, so all are read."""
    meters: dict[str, Meter] = {}
    seen: set[tuple[str, ...]] = set()
    names = [name for name in DESCRIPTION if name in layout.long]
    for page in sheet.pages():
        ids = page.texts(layout.long["id"]) if "id" in layout.long else [""] * len(page.lines)
        columns = [page.texts(layout.long[name]) for name in ("sigma", *names)]
        rows = list(zip(ids, *columns, strict=True))
        if seen.issuperset(rows):
            continue
        sigmas = page.numbers([layout.long["sigma"]])[:, 0].tolist()
        for line, sigma, row in zip(page.lines, sigmas, rows, strict=True):
            if row not in seen:
                seen.add(row)
                meter = _meter(layout, row[2:])
                meter = replace(meter, id=cell_text(row[0]) or meter.id, sigma=sigma, place=line)
                meters[meter.id] = _agreed(sheet, meters.get(meter.id, meter), meter, line)
        if len(seen) > MAX_METERS:
            raise sheet.error(f"the series describes more than the limit of {MAX_METERS} meters")
    return list(meters.values())


def _agreed(sheet: Sheet, first: Meter, again: Meter, line: int) -> Meter:
    """A row with no reading may leave out the sigma too."""
    if any(name_key(getattr(first, n)) != name_key(getattr(again, n)) for n in DESCRIPTION):
        raise sheet.error(f"the id {shown(first.id)} is described otherwise further up", line)
    if np.isnan(first.sigma):
        return again
    if not np.isnan(again.sigma) and not np.isclose(again.sigma, first.sigma, 1e-9, 0):
        raise sheet.error(
            f"{shown(first.id)} has the sigma {again.sigma:g} here, but {first.sigma:g} further up;"
            " a meter has one sigma for the whole series",
            line,
        )
    return first
