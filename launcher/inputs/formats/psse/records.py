"""The records of a RAW file, section by section, with their fields named as in PSS/E's manual."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from launcher.files.errors import InputError
from launcher.files.text import read_text, shown

VERSIONS = range(32, 36)
LARGEST = 1e15
# In order, each with the version that brought it.
SECTIONS = {
    **dict.fromkeys(["bus", "load", "fixed shunt", "generator", "branch"], 32),
    "switching device": 34,
    **dict.fromkeys(["transformer", "area", "DC line", "VSC line", "correction table"], 32),
    **dict.fromkeys(["multi-terminal DC line", "line group", "zone", "transfer", "owner"], 32),
    **dict.fromkeys(["FACTS device", "switched shunt", "GNE device"], 32),
    "induction machine": 33,
    "substation": 34,
}
# The leading fields of each kind of line. `_*3` is three that are not used, and `NREG@35` is one
# that stands there from version 35.
FIELDS = {
    "header": "IC SBASE REV",
    "bus": "I NAME BASKV IDE _*3 VM VA",
    "load": "I ID STATUS _*2 PL QL IP IQ YP YQ _*3 DGENP@34 DGENQ@34 DGENF@34",
    "fixed shunt": "I ID STATUS GL BL",
    "generator": "I ID PG QG QT QB VS IREG NREG@35 _*6 STATUS",
    "branch": "I J CKT R X B _*3 _*10@34 GI BI GJ BJ STATUS",
    "switching device": "I J CKT X _*12 STATUS",
    "transformer": "I J K CKT CW CZ CM MAG1 MAG2 _*2 STAT _*9 ZCOD@34",
    "impedances": "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1",
    "winding": "WINDV NOMV ANG _*3 _*9@34 COD CONT NOD@35 _*5 TAB",
    "DC line": "NAME MDC",
    "VSC line": "NAME MDC",
    "multi-terminal DC line": "NAME NCONV NDCBS NDCLN MDC",
    "FACTS device": "NAME I J MODE",
    "switched shunt": "I ID@35 _*2 STATUS _*3 NREG@35 _*2 BINIT",
    "GNE device": "NAME",
    "induction machine": "I ID STATUS",
    "node": "NI NAME I STATUS",
    "switch": "NI NJ CKT NAME TYPE STATUS",
    "terminal": "I NI TYPE",
}
TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[,/]|[^\s,/]+""")
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
SYSTEM_WIDE = re.compile(r"[A-Za-z]{2}")


@dataclass(frozen=True, eq=False)
class RawRecord:
    kind: str
    cells: list[str]
    columns: Mapping[str, int]
    path: Path
    line: int
    # The further lines of a record that has several.
    parts: list["RawRecord"] = field(default_factory=list)

    def text(self, name: str, default: str = "") -> str:
        column = self.columns.get(name, len(self.cells))
        return (self.cells[column] if column < len(self.cells) else "") or default

    def number(self, name: str, default: float | None = 0.0) -> float:
        cell = self.text(name)
        if not cell and default is not None:
            return default
        return self.parse(cell, name)

    def parse(self, cell: str, name: str) -> float:
        if not cell:
            raise self.error(f"gives no {name}")
        value = float(cell.lower().replace("d", "e")) if NUMBER.fullmatch(cell) else LARGEST
        if not abs(value) < LARGEST:
            raise self.error(f"has {shown(cell)} for {name}, which is not a usable number")
        return value

    def whole(self, name: str, default: int | None = 0, among: range | None = None) -> int:
        value = self.number(name, default)
        if value != int(value) or (among and int(value) not in among):
            wanted = f"{among[0]} to {among[-1]}" if among else "a whole number"
            raise self.error(f"has {value:g} for {name}, not {wanted}")
        return int(value)

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real), self.number(imaginary))

    @property
    def in_service(self) -> bool:
        return self.whole("STATUS", 1) != 0

    def error(self, cause: str) -> InputError:
        return InputError(f"the {self.kind} record {cause}", self.path, self.line)


@dataclass(frozen=True)
class Case:
    version: int
    base_mva: float
    sections: Mapping[str, list[RawRecord]]


def read_records(path: Path) -> Case:
    lines = read_text(path).split("\n")
    first = next((k for k, line in enumerate(lines) if line.strip()[:2] not in ("@!", "")), 0)
    header = RawRecord("header", _cells(lines[first]), _columns("header", 0), path, first + 1)
    if not NUMBER.fullmatch(header.text("IC", "0")) or not header.cells:
        raise InputError("is not a PSS/E RAW file: it does not begin with IC, SBASE, REV", path)
    version = header.whole("REV")
    if version not in VERSIONS:
        stated = f"is of version {version}" if version else "states no version"
        raise InputError(f"{stated}; save it as a RAW file of version 32 to 35", path, header.line)
    if header.whole("IC"):
        raise header.error("has IC = 1, so the file only changes another case; save the whole case")
    if (base_mva := header.number("SBASE", 100)) < 1 / LARGEST:
        raise header.error("must have a positive SBASE")
    # Two lines of title follow the header.
    return Case(version, base_mva, _SectionReader(lines, first + 3, version, path).sections())


def _cells(line: str) -> list[str]:
    """Commas or blanks part the fields, two commas leave one out, and a slash ends them."""
    cells: list[str] = []
    expected = True
    for token in TOKEN.findall(line):
        if token == "/":
            break
        if token != ",":
            cells.append(token[1:-1].strip() if token[0] in "'\"" else token)
        elif expected:
            cells.append("")
        expected = token == ","
    return cells


@cache
def _columns(kind: str, version: int) -> dict[str, int]:
    names: list[str] = []
    for word in FIELDS.get(kind, "I").split():
        word, _, since = word.partition("@")
        name, _, count = word.partition("*")
        names += [name] * int(count or 1) * (version >= int(since or 0))
    return {name: column for column, name in enumerate(names)}


class _SectionReader:
    def __init__(self, lines: list[str], start: int, version: int, path: Path) -> None:
        self.version, self.path = version, path
        # The last comes first, so that they can be popped.
        self.lines = [
            (number, line.strip())
            for number, line in enumerate(lines[start:], start + 1)
            if line.strip() and not line.lstrip().startswith(("@!", "/"))
        ][::-1]

    def sections(self) -> dict[str, list[RawRecord]]:
        if self.version >= 34:
            while self.lines and SYSTEM_WIDE.match(self.lines[-1][1]):
                self.lines.pop()
            if self.lines and _cells(self.lines[-1][1]) == ["0"]:
                self.lines.pop()
        sections: dict[str, list[RawRecord]] = defaultdict(list)
        for kind in (kind for kind, since in SECTIONS.items() if self.version >= since):
            # Some programs leave out the last sections, and the Q that should say so.
            if not self.lines and "switched shunt" in sections:
                break
            sections[kind] = [self._completed(record) for record in self._until_zero(kind)]
        return sections

    def _next(self, kind: str) -> RawRecord:
        if not self.lines:
            raise InputError(f"is cut short: it ends in the {kind} data, with no Q", self.path)
        number, line = self.lines.pop()
        return RawRecord(kind, _cells(line), _columns(kind, self.version), self.path, number)

    def _until_zero(self, kind: str) -> Iterator[RawRecord]:
        while not (self.lines and _cells(self.lines[-1][1][:40]) in (["Q"], ["q"])):
            record = self._next(kind)
            if record.cells[0] == "0" and (len(record.cells) == 1 or "NAME" not in record.columns):
                return
            yield record

    def _completed(self, record: RawRecord) -> RawRecord:
        match record.kind:
            case "transformer":
                kinds = ["impedances"] + ["winding"] * (3 if record.whole("K") else 2)
                record.parts.extend(map(self._next, kinds))
            case "DC line" | "VSC line":
                record.parts.extend(self._next("converter") for _ in range(2))
            case "multi-terminal DC line":
                record.parts.extend(self._next("converter") for _ in range(record.whole("NCONV")))
                for _ in range(record.whole("NDCBS") + record.whole("NDCLN")):
                    self._next(record.kind)
            case "correction table" if self.version >= 34:
                # It goes on, six points to a line, until one of zeros.
                while len(record.cells) % 18 == 1 and any(
                    record.parse(cell or "0", "a point") for cell in record.cells[-3:]
                ):
                    record.cells.extend(self._next(record.kind).cells)
            case "GNE device":
                raise record.error(
                    f"{shown(record.text('NAME'))} is a model written by its user, which cannot"
                    " be read; replace it with a load or a branch"
                )
            case "substation":
                for kind in ("node", "switch", "terminal"):
                    record.parts.extend(self._until_zero(kind))
        return record
