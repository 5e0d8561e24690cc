"""Opening a series, whatever holds it and whichever shape it has."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.files.tables import cell_text
from launcher.files.text import first_bytes, shown
from launcher.grid.model import Meter
from launcher.inputs.meters.meter_ids import MeterPlaces
from launcher.inputs.series.blocks import Block, Series, frames_in_block
from launcher.inputs.series.column_sheet import DataFrameSheet
from launcher.inputs.series.csv_sheet import CsvSheet
from launcher.inputs.series.long import described_meters, long_blocks
from launcher.inputs.series.pairs import pair_blocks
from launcher.inputs.series.parquet_sheet import ParquetSheet, is_parquet
from launcher.inputs.series.sheet import Sheet, SheetLayout, layout_of
from launcher.inputs.series.times import Clock
from launcher.inputs.series.wide import wide_blocks

# A mark or the padding of UTF-16 may come first. No table begins so.
JSON_START = re.compile(rb'[\s\0\xef\xbb\xbf\xfe\xff]*(\{[\s\0]*"|\[[\s\0]*\{)')


def open_series(series: Any, ids: Sequence[str]) -> Series:
    """`series` is a path, a DataFrame, or an iterable of (time, {id: value}).

    A table's first block is read at once, so that most mistakes are found before a run begins.
    """
    meters, sheet = MeterPlaces(ids), _sheet(series)
    notes: list[str] = []
    if sheet is None:
        if not isinstance(series, Iterable):
            kinds = "a path, a DataFrame or an iterable of (time, {id: value})"
            raise InputError(f"a series is {kinds}, not {shown(str(series))}")
        pairs = series.items() if isinstance(series, dict) else series
        return Series(pair_blocks(pairs, meters, notes), notes=notes)
    layout = layout_of(sheet, meters)
    clock = Clock(notes, lambda: _all_times(series, layout))
    if layout.long:
        blocks = long_blocks(sheet, layout, meters, clock)
    else:
        blocks = wide_blocks(sheet, layout, meters, clock, notes)
    if isinstance(sheet, DataFrameSheet):
        blocks = sheet.with_own_times(blocks, layout)
    if (first := next(blocks, None)) is None:
        raise sheet.error("no readings follow the header")
    return Series(chain([first], blocks), lambda: sheet.share_read, notes)


def open_for(series: Any, meters: Sequence[Meter]) -> Series:
    """The series of a meter table. The `scale` of a meter with a source is for that source."""
    opened = open_series(series, [meter.id for meter in meters])
    scales = np.array([1.0 if meter.source else meter.scale or 1.0 for meter in meters])
    if (scales == 1).all():
        return opened
    blocks = (replace(block, readings=block.readings * scales) for block in opened.blocks())
    return Series(blocks, opened.share_read, opened.notes)


def meters_in(series: Any) -> list[Meter] | None:
    """The meters of a long series that describes its own."""
    if (sheet := _spare_sheet(series)) is None:
        return None
    layout = layout_of(sheet)
    if not {"type", "bus", "sigma"} <= layout.long.keys():
        return None
    return described_meters(sheet, layout) or None


def _path(series: Any) -> Path | None:
    return Path(series).expanduser() if isinstance(series, str | os.PathLike) else None


def _sheet(series: Any) -> Sheet | None:
    if path := _path(series):
        return ParquetSheet(path) if is_parquet(path) else CsvSheet(path)
    # By its methods, so that pandas need not be installed.
    return DataFrameSheet(series) if hasattr(series, "itertuples") else None


def _spare_sheet(series: Any) -> Sheet | None:
    """For a second reading, which a pipe does not allow."""
    return None if (path := _path(series)) and not path.is_file() else _sheet(series)


def _all_times(series: Any, layout: SheetLayout) -> Iterator[str]:
    if sheet := _spare_sheet(series):
        for page in sheet.pages():
            yield from map(cell_text, dict.fromkeys(layout.times(page)))


def batch_path(series: Any) -> Path | None:
    """The file, if the series is one and holds JSON."""
    path = _path(series)
    return path if path and JSON_START.match(first_bytes(path, 1024)) else None


def batch_series(readings: Floats) -> Series:
    """A power-grid-model batch. A frame's time is its scenario's number, from 0."""
    step, seconds = frames_in_block(readings.shape[1]), np.arange(len(readings), dtype=np.float64)
    times = [str(number) for number in range(len(readings))]
    cuts = (slice(start, start + step) for start in range(0, len(readings), step))
    blocks = (Block(times[cut], seconds[cut], readings[cut]) for cut in cuts)
    series: Series = Series(blocks, lambda: series.frames_given / len(readings))
    return series
