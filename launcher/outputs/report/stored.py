"""The files of a run folder, as far as the report reads them. Other fields are passed over."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, TypeAlias, TypeVar

import msgspec
from msgspec import Meta, Struct

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.files.tables import FORMULA
from launcher.files.text import read_bytes, read_text, shown
from launcher.inputs.series.number_cells import BadNumberError, NumberCells
from launcher.problems.findings import Findings
from launcher.problems.parts import Sketch
from netem.schedule import Schedule

T = TypeVar("T")
Count: TypeAlias = Annotated[int, Meta(ge=0, le=2**62)]
Seconds: TypeAlias = Annotated[float, Meta(ge=0, le=1e12)]
Setting: TypeAlias = str | int | float | bool | None

FORMAT = 1


class StoredSetup(Struct, frozen=True):
    version: str
    run: str
    name: str
    simulated: bool
    unit: str
    settings: dict[str, Setting]
    notes: list[str]
    area_names: dict[int, str]
    links: list[tuple[int, int]]
    threshold: Annotated[float, Meta(gt=0)]
    schedule: Schedule
    sketch: Sketch


class Traffic(Struct, frozen=True):
    received: Count
    dropped: Count
    received_bytes: Count


class LinkTraffic(Traffic, frozen=True):
    sender: int
    receiver: int


class StoredResult(Struct, frozen=True):
    status: Literal["converged", "not_converged", "diverged", "degraded"]
    reason: str
    cost: float | None
    wall_s: Seconds
    solve_s: float | None
    rounds: Count | None
    links: list[LinkTraffic]
    degraded_areas: list[int]
    distance: float | None
    error: float | None
    fit: str
    outliers: Count | None
    warnings: list[str]
    findings: Findings | None = None


class Sample(Struct, frozen=True):
    """A line of the telemetry. `time_s` is on the launcher's clock, `clock_s` on the area's."""

    time_s: Seconds
    clock_s: Seconds
    id: int
    incarnation: Count
    unrest: float | None
    links: dict[int, Traffic]


class _Stamp(Struct):
    format: int


def read_telemetry(path: Path) -> list[Sample]:
    """A killed run may have no file yet, and its last line may be cut short."""
    lines = read_bytes(path).split(b"\n")[:-1] if path.exists() else []
    return [_decode(line, Sample, path, number) for number, line in enumerate(lines, 1)]


def read_stored(path: Path, type: type[T]) -> T:
    return _decode(read_bytes(path), type, path)


def _decode(data: bytes, type: type[T], path: Path, line: int | None = None) -> T:
    try:
        found = msgspec.json.decode(data, type=_Stamp).format
        if found == FORMAT:
            return msgspec.json.decode(data, type=type)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"is damaged: {error}", path, line) from None
    raise InputError(f"has format {found}, and this version of rbj reads {FORMAT}", path, line)


@dataclass(frozen=True, eq=False)
class Columns:
    """A CSV file that a run wrote. Unlike a user's, it may be large and hold `inf` or `nan`."""

    _path: Path
    _cells: dict[str, list[str]]

    def __len__(self) -> int:
        return len(next(iter(self._cells.values()), ()))

    def __contains__(self, column: str) -> bool:
        return column in self._cells

    def texts(self, column: str) -> list[str]:
        """Without the apostrophe that guards a formula. A column that is not there is empty."""
        cells = self._cells.get(column) or [""] * len(self)
        if "'" not in "".join(cells):
            return cells.copy()
        return [cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell for cell in cells]

    def numbers(self, column: str) -> Floats:
        """NaN where a cell is empty or not finite."""
        cells = self.texts(column)
        try:
            return NumberCells().read(cells)
        except BadNumberError as error:
            cause = f"is damaged: {column} {shown(cells[error.place])} {error}"
            raise InputError(cause, self._path, error.place + 2) from None


NOT_WRITTEN = Columns(Path(), {})


def read_columns(path: Path, required: Sequence[str], count: int | None = None) -> Columns:
    try:
        header, *rows = list(csv.reader(io.StringIO(read_text(path)), strict=True)) or [[]]
    except csv.Error as error:
        raise InputError(f"is damaged: {error}", path) from None
    if missing := [name for name in required if name not in header]:
        raise InputError(f"is damaged: it has no column {shown(missing[0])}", path, 1)
    for line, row in enumerate(rows, 2):
        if len(row) != len(header):
            raise InputError(f"is damaged: {len(row)} cells, not {len(header)}", path, line)
    if count not in (None, len(rows)):
        raise InputError(f"is damaged: it has {len(rows)} rows, not {count}", path)
    return Columns(path, {name: [row[place] for row in rows] for place, name in enumerate(header)})
