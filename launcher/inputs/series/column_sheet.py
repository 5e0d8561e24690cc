"""Tables whose columns have types, as pages; and a pandas DataFrame as a sheet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import Any

import numpy as np

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.files.text import shown
from launcher.inputs.series.blocks import Block, frames_in_block
from launcher.inputs.series.number_cells import BadNumberError, NumberCells
from launcher.inputs.series.sheet import Sheet, SheetLayout, column_named
from launcher.inputs.series.times import time_text


@dataclass(eq=False)
class ColumnPage:
    _sheet: Sheet
    lines: Sequence[int]
    # Arrays of numbers, or of objects with None for a missing one.
    _columns: Sequence[np.ndarray]

    def texts(self, column: int) -> list[str]:
        cells = self._columns[column].tolist()
        if self._columns[column].dtype == object and set(map(type, cells)) == {str}:
            return list(cells)
        return list(map(time_text, cells))

    def numbers(self, columns: Sequence[int]) -> Floats:
        values = np.empty((len(columns), len(self.lines)))
        for place, column in enumerate(columns):
            cells = self._columns[column]
            values[place] = cells if cells.dtype.kind in "biuf" else self._parsed(column)
        return values.T

    def _parsed(self, column: int) -> Floats:
        cells = self.texts(column)
        try:
            return NumberCells().read(cells)
        except BadNumberError as error:
            heading = self._sheet.headings[column]
            cause = f"{shown(cells[error.place])} in the column {shown(heading)} {error}"
            raise self._sheet.error(cause, self.lines[error.place]) from None


class DataFrameSheet:
    """The times are a column, or else the index."""

    def __init__(self, table: Any) -> None:
        names = [str(name).strip() for name in table.columns]
        if table.index.nlevels > 1:
            table = table.reset_index()
        elif "time" not in map(column_named, names):
            table = table.rename_axis("time").reset_index()
        self._table = table
        self.headings = [str(name).strip() for name in table.columns]
        self.share_read: float | None = 0.0

    def pages(self) -> Iterator[ColumnPage]:
        columns = [column for _, column in self._table.items()]
        arrays = [
            column.to_numpy()
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
            else column.astype(object).where(column.notna(), None).to_numpy()
            for column in columns
        ]
        count, rows = len(self._table), frames_in_block(len(columns))
        for start in range(0, count, rows):
            end = min(start + rows, count)
            self.share_read = end / count
            yield ColumnPage(self, range(start + 1, end + 1), [one[start:end] for one in arrays])

    def with_own_times(self, blocks: Iterator[Block], layout: SheetLayout) -> Iterator[Block]:
        column = self._table.iloc[:, layout.time]
        if layout.date is not None or column.empty or isinstance(column.iloc[0], str):
            return blocks
        times = (time for time, _ in groupby(column)) if layout.long else iter(column)
        return (replace(block, own_times=list(islice(times, len(block.times)))) for block in blocks)

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, f"the series, row {line}" if line else "the series")
