"""Reading the files of a tracked run, which may be huge, still growing, or cut short by a crash."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.files.text import reading, shown
from launcher.inputs.series.number_cells import BadNumberError, NumberCells

PIECE_BYTES = 2**18
Columns = dict[str, list[str]]


class GrownFile:
    """The whole rows that a file held when it was opened."""

    def __init__(self, path: Path, required: Sequence[str]) -> None:
        self.path = path
        with reading(path), path.open("rb") as file:
            header = file.readline(PIECE_BYTES)
            self.start, self.end = len(header), file.seek(0, io.SEEK_END)
        self.names = header.decode(errors="replace").strip().split(",")
        if missing := [name for name in required if name not in self.names]:
            raise InputError(f"is damaged: it has no column {shown(missing[0])}", path, 1)

    def read(self, offset: int, size: int) -> bytes:
        with reading(self.path), self.path.open("rb") as file:
            file.seek(offset)
            return file.read(max(min(size, self.end - offset), 0))

    def pieces(self, most: int | None = None) -> Iterator[bytes]:
        """Whole rows: all of them, or at most so many pieces, evenly spread."""
        offset, size = self.start, self.end - self.start
        gap = 0 if most is None else max(size // most - PIECE_BYTES, 0)
        while piece := _whole_rows(self.read(offset, PIECE_BYTES)):
            yield piece
            offset += len(piece) + gap
            if gap:
                offset += self.read(offset, PIECE_BYTES).find(b"\n") + 1

    def columns(self, piece: bytes, strict: bool = True) -> Columns:
        """Unless `strict`, rows that are not whole are passed over."""
        text, width = piece.decode(errors="replace").replace("\r\n", "\n"), len(self.names)
        cells = text.replace("\n", ",").split(",")[:-1]
        if '"' in text or len(cells) != width * text.count("\n"):
            try:
                rows = list(csv.reader(io.StringIO(text)))
            except csv.Error as error:
                raise InputError(f"is damaged: {error}", self.path) from None
            cells = [cell for row in rows if len(row) == width for cell in row]
            if strict and len(cells) != width * len(rows):
                raise InputError(f"is damaged: a row does not have {width} cells", self.path)
        return {name: cells[place::width] for place, name in enumerate(self.names)}

    def numbers(self, cells: Sequence[str]) -> Floats:
        try:
            return NumberCells().read(cells)
        except BadNumberError as error:
            cause = f"is damaged: {shown(cells[error.place])} {error}"
            raise InputError(cause, self.path) from None


def _whole_rows(piece: bytes) -> bytes:
    """Up to the last line end that is not inside quotation marks."""
    last = end = piece.rfind(b"\n") + 1
    if piece.count(b'"', 0, end) % 2:
        end = piece.rfind(b"\n", 0, piece.rfind(b'"', 0, end)) + 1
    return piece[: end or last]


def recorded_frames(file: GrownFile, rows: int, most: int | None) -> Iterator[Columns]:
    """The frames of `estimates.csv`, each of so many rows: all, or about `most`, evenly spread.

    A frame begins at a row of the first bus, so one can be found from anywhere in the file.
    """
    cell = rb'(?:"(?:[^"]|"")*"|[^,\n"]*),'
    time_and_names = b"%b((?:%b){%d})" % (cell, cell, 1 + ("phase" in file.names))
    names = re.match(time_and_names, file.read(file.start, PIECE_BYTES))
    if names is None:
        return
    beginning = re.compile(b"\n" + cell + re.escape(names[1]))
    offset, size = file.start - 1, 128 * rows + 4096
    step, due = (file.end - file.start) / most if most else 0, float(offset)
    while offset < file.end - 1:
        window = file.read(offset, size)
        first = beginning.search(window)
        second = first and beginning.search(window, first.end())
        at_end = offset + len(window) >= file.end or len(window) < size
        if not second and not at_end:
            size *= 2
            continue
        if not first:
            return
        end = second.start() if second else window.rfind(b"\n")
        frame = file.columns(window[first.start() + 1 : end + 1])
        if len(frame["time"]) == rows:
            yield frame
        elif second:
            raise InputError(f"is damaged: a frame does not have {rows} rows", file.path)
        if not second:
            return
        due += step
        offset = max(offset + end, int(due))
