"""CSV as people really save it, and as spreadsheets can safely open it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import NoneType
from typing import TypeAlias

import msgspec
import numpy as np

from launcher.files.atomic import write_atomically
from launcher.files.errors import InputError
from launcher.files.numbers import PLAIN, decimal_marks, parse_number
from launcher.files.text import listed, read_text, shown, suggestion

# None is an empty cell.
Cell: TypeAlias = str | int | float | bool | None
Table: TypeAlias = dict[str, Sequence[Cell]]

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 50
# What a spreadsheet would run as a formula. An apostrophe in front keeps it text.
FORMULA = re.compile(r"'*\s*[=+\-@]")
NEEDS_QUOTES = re.compile(r'[,"\n]')


@dataclass(eq=False)
class _Sheet:
    """What the rows of one file share."""

    path: Path
    delimiter: str
    width: int
    places: dict[str, int]
    records: list[list[str]] = field(default_factory=list)
    _marks: dict[str, set[str]] = field(default_factory=dict)

    def marks(self, column: str) -> set[str]:
        """The decimal marks of the column, or if it shows none, of the whole file."""
        if not self._marks:
            for name, place in self.places.items():
                self._marks[name] = decimal_marks(_signed(row[place]) for row in self.records)
        return self._marks[column] or set().union(*self._marks.values())


@dataclass(slots=True, eq=False)
class Row:
    """One row of a table. A column that the file lacks reads as empty."""

    line: int
    _cells: list[str]
    _sheet: _Sheet = field(repr=False)

    def text(self, column: str) -> str:
        place = self._sheet.places.get(column)
        return "" if place is None else cell_text(self._cells[place])

    def number(self, column: str) -> float | None:
        """A finite number, or None if the cell is empty or NaN."""
        cell, sheet = _signed(self.text(column)), self._sheet
        overlong = len(self._cells) > sheet.width and sheet.delimiter == ","
        if overlong and not any("." in other for other in self._cells):
            raise self.error(too_many_cells(self._cells, sheet.width, sheet.delimiter))
        try:
            return parse_number(cell, lambda: sheet.marks(column), sheet.delimiter)
        except ValueError as error:
            raise self.error(f"{column} {shown(cell)} {error}") from None

    def error(self, cause: str) -> InputError:
        return InputError(cause, self._sheet.path, self.line)


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    synonyms: Mapping[str, str] | None = None,
    text: str | None = None,
) -> list[Row]:
    """The rows below the header, less the empty ones. `synonyms` maps headings to columns.

    `text` is the file's, if it has been read already: a pipe can be read only once.
    """
    text = read_text(path) if text is None else text
    # macOS may store an accent apart from its letter.
    lines = io.StringIO(unicodedata.normalize("NFC", text)).readlines()
    columns = {folded(name): name for name in [*required, *optional]}
    columns |= {folded(heading): name for heading, name in (synonyms or {}).items()}
    header_line, delimiter, header = _find_header(lines, required, columns, path)
    places: dict[str, int] = {}
    for place, heading in enumerate(header):
        name = columns.get(folded(heading))
        if name is not None and places.setdefault(name, place) != place:
            raise InputError(f"two columns are named {shown(name)}", path, header_line)
    sheet = _Sheet(path, delimiter, len(header), places)
    rows = []
    for line, cells in records(lines[header_line:], header_line + 1, delimiter, path):
        if cells == header or not "".join(cells).strip():
            continue
        if len(cells) != sheet.width:
            if "".join(cells[sheet.width :]).strip():
                raise InputError(too_many_cells(cells, sheet.width, delimiter), path, line)
            cells += [""] * (sheet.width - len(cells))
        sheet.records.append(cells)
        rows.append(Row(line, cells, sheet))
    return rows


def cell_text(cell: str) -> str:
    """Less its padding, and the apostrophe that kept a spreadsheet from running it."""
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell


def _signed(cell: str) -> str:
    return cell.strip().replace("−", "-")


def folded(heading: str) -> str:
    """`To Bus`, `to-bus` and `ToBus` are all `to_bus`."""
    return re.sub(r"[\s_#-]+", "", heading).casefold()


def too_many_cells(cells: list[str], width: int, delimiter: str) -> str:
    split_numbers = delimiter == "," and not any("." in cell for cell in cells)
    hint = "; with decimal commas, separate the cells by semicolons" * split_numbers
    return f"the row has {len(cells)} cells, but the header has {width}{hint}"


def _find_header(
    lines: Sequence[str], required: Sequence[str], columns: Mapping[str, str], path: Path
) -> tuple[int, str, list[str]]:
    """The first line that names every required column: its number, delimiter and cells."""
    nearest: tuple[int, list[str], list[str]] | None = None
    for number, line in enumerate(lines[:MAX_TITLE_LINES], 1):
        splits = {delimiter: split_line(line, delimiter) for delimiter in DELIMITERS}
        for delimiter, cells in splits.items():
            found = {columns.get(folded(cell)) for cell in cells}
            missing = [name for name in required if name not in found]
            if not missing:
                return number, delimiter, cells
            if len(missing) < len(nearest[2] if nearest else required):
                nearest = number, cells, missing
    needs = f"the columns {', '.join(required)}"
    if nearest is None:
        if not any(line.strip() for line in lines):
            raise InputError(f"is empty; it needs {needs}", path)
        raise InputError(
            f"has no header row with {needs}, between commas, semicolons or tabs", path
        )
    number, cells, missing = nearest
    strangers = [cell.strip() for cell in cells if folded(cell) not in columns]
    close = [cell for cell in strangers if suggestion(cell, missing)]
    hint = f" (it has {listed(close)})" if close else ""
    raise InputError(f"the header lacks {listed(missing)}{hint}; it needs {needs}", path, number)


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def records(
    lines: Sequence[str], first_line: int, delimiter: str, path: Path
) -> Iterator[tuple[int, list[str]]]:
    """Each record in these lines, with the line on which it begins."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:
                # A quotation mark that is never closed would swallow the rows below it.
                next(csv.reader(lines[done : reader.line_num], reader.dialect, strict=True))
            yield first_line + done, cells
            done = reader.line_num
    except csv.Error:
        cause = "a quotation mark is not closed, or a cell is too long"
        raise InputError(cause, path, first_line + done) from None


def write_table(path: Path, table: Table) -> None:
    rows = [map(csv_cell, table), *zip(*map(_csv_cells, table.values()), strict=True)]
    # A lone empty cell is quoted, or its row would pass for a blank line.
    write_atomically(path, "\n".join([",".join(row) or '""' for row in rows]) + "\n")


def _csv_cells(cells: Sequence[Cell]) -> list[str]:
    """`csv_cell` of each, but quick for a column of one type."""
    types = set(map(type, cells)) - {NoneType}
    if types == {float}:
        # msgspec writes a float ten times as fast as `str`, and as exactly, if it is finite.
        texts = msgspec.json.encode(list(cells)).decode()[1:-1].split(",")
        pairs = zip(cells, texts, strict=True)
        return [csv_cell(cell) if text == "null" else text for cell, text in pairs]
    if types in ({str}, {bool}, {int}):
        distinct = {cell: csv_cell(cell) for cell in set(cells)}
        return [distinct[cell] for cell in cells]
    return [csv_cell(cell) for cell in cells]


def csv_cell(cell: object) -> str:
    """As it stands between the commas, and such that a spreadsheet will not run it."""
    if isinstance(cell, str):
        # A lone carriage return would end the row.
        text = cell.replace("\r", "\n")
        if FORMULA.match(text) and not PLAIN.fullmatch(text):
            text = "'" + text
        return '"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text
    if isinstance(cell, bool | np.bool_):
        return "true" if cell else "false"
    return "" if cell is None else str(cell)
