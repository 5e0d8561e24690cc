"""A CSV file as a sheet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.files.line_stream import LineStream
from launcher.files.tables import (
    DELIMITERS,
    MAX_TITLE_LINES,
    cell_text,
    folded,
    records,
    split_line,
    too_many_cells,
)
from launcher.files.text import shown
from launcher.inputs.series.number_cells import BadNumberError, NumberCells
from launcher.inputs.series.sheet import INDEX_HEADINGS, column_named
from launcher.inputs.series.times import is_time


class CsvSheet:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._stream = LineStream(path)
        self._texts = iter(self._stream)
        self._header_line, self.delimiter = 0, ","
        self.header: list[str] = []
        lines: list[str] = []
        for text in self._texts:
            seen = len(lines)
            lines += text[:-1].split("\n")
            if self._find_header(lines, seen) or len(lines) >= MAX_TITLE_LINES:
                break
        if not self.header:
            if not "".join(lines).strip():
                raise InputError("is empty; it needs a time column, and readings", path)
            raise InputError(
                "has no header row with a column named time, between commas, semicolons or tabs",
                path,
            )
        self.header_text = lines[self._header_line - 1]
        self.headings = [cell_text(cell) for cell in self.header]
        self.numbers = NumberCells(self.delimiter)
        self._first_lines, self.share_read = lines[self._header_line :], self._stream.share_read

    def pages(self) -> Iterator["CsvPage"]:
        line, started = self._header_line + 1, False
        later = (text[:-1].split("\n") for text in self._texts)
        for lines in chain([self._first_lines], later):
            self.share_read = self._stream.share_read
            # Rows of units or descriptions may stand between the header and the first time.
            while lines and not started and not (started := self._has_data(lines[0])):
                line += 1
                del lines[0]
            if lines and (page := self._page(lines, line)).lines:
                yield page
            line += len(lines)

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, self.path, line or self._header_line)

    def _find_header(self, lines: list[str], start: int) -> bool:
        """Keep the fullest line with a time column, since a title may say "Date" too.

        True once a row of data is found below it.
        """
        for number, line in enumerate(lines[start:MAX_TITLE_LINES], start + 1):
            row = split_line(line, self.delimiter)
            if self.header and len(row) == len(self.header) and is_time(row[0]):
                return True
            for delimiter in sorted(DELIMITERS, key=line.count, reverse=True):
                cells = split_line(line, delimiter)
                filled, best = _filled(cells), _filled(self.header)
                named = filled >= max(best, 2) and "time" in map(column_named, cells)
                indexed = best < filled >= len(cells) - 1 > 0 and folded(cells[0]) in INDEX_HEADINGS
                if named or indexed:
                    self._header_line, self.delimiter, self.header = number, delimiter, cells
                    break
        return False

    def _has_data(self, line: str) -> bool:
        return not line.startswith("#") and any(map(_is_data, split_line(line, self.delimiter)))

    def _is_plain(self, lines: list[str]) -> bool:
        """Whether each line is one row of data, which needs only to be split."""
        text, padding = "".join(lines), self.delimiter + " \t"
        return (
            '"' not in text
            and "#" not in text
            and self.header_text not in lines
            and set(map(str.count, lines, repeat(self.delimiter))) == {len(self.header) - 1}
            and all(map(str.strip, lines, repeat(padding)))
            and not _is_remark(lines[-1].split(self.delimiter))
        )

    def _page(self, lines: list[str], first_line: int) -> "CsvPage":
        if self._is_plain(lines):
            return CsvPage(self, range(first_line, first_line + len(lines)), lines, None)
        numbers, cells = [], []
        ended = [line + "\n" for line in lines]
        for number, row in records(ended, first_line, self.delimiter, self.path):
            if row != self.header and not _is_remark(row):
                numbers.append(number)
                cells += self._fitted(row, number)
        return CsvPage(self, numbers, None, cells)

    def _fitted(self, row: list[str], line: int) -> list[str]:
        width = len(self.header)
        if len(row) > width:
            split_numbers = self.delimiter == "," and not any("." in cell for cell in row)
            if split_numbers or "".join(row[width:]).strip():
                raise self.error(too_many_cells(row, width, self.delimiter), line)
        return row[:width] + [""] * (width - len(row))


@dataclass(eq=False)
class CsvPage:
    _sheet: CsvSheet
    lines: Sequence[int]
    # One of these is given: rows that need only to be split, or the cells of all the rows.
    _plain_rows: list[str] | None
    _parsed_cells: list[str] | None

    def texts(self, column: int) -> list[str]:
        sheet = self._sheet
        if self._plain_rows and len(sheet.header) > 4 * (column + 4):
            return [row.split(sheet.delimiter, column + 1)[column] for row in self._plain_rows]
        return self._cells[column :: len(sheet.header)]

    def numbers(self, columns: Sequence[int]) -> Floats:
        sheet, width, first = self._sheet, len(self._sheet.header), columns[0]
        shape = len(self.lines), len(columns)
        if self._plain_rows and len(columns) == width - first > 1:
            between = sheet.delimiter
            text = between.join([row.split(between, first)[first] for row in self._plain_rows])
            if (values := sheet.numbers.tidy(text, between, shape[0] * shape[1])) is not None:
                return values.reshape(shape)
        cells = list(chain.from_iterable(self._cells[column::width] for column in columns))
        try:
            return np.ascontiguousarray(sheet.numbers.read(cells).reshape(shape[::-1]).T)
        except BadNumberError as error:
            column, row = divmod(error.place, len(self.lines))
            heading, cell = sheet.headings[columns[column]], cells[error.place].strip()
            cause = f"{shown(cell)} in the column {shown(heading)} {error}"
            raise sheet.error(cause, self.lines[row]) from None

    @cached_property
    def _cells(self) -> list[str]:
        if self._plain_rows is None:
            return self._parsed_cells or []
        return self._sheet.delimiter.join(self._plain_rows).split(self._sheet.delimiter)


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_remark(row: list[str]) -> bool:
    """An empty row, a comment, or words alone in the first cell, such as "End of report"."""
    if not row or row[0].startswith("#"):
        return True
    return not any(map(str.strip, row[1:])) and not _is_data(row[0])


def _is_data(cell: str) -> bool:
    return cell.strip()[:1].isdecimal() or is_time(cell)
