"""Readings as text, parsed by the thousand where they are tidy, and one by one where not."""

import math
import re
import struct
from collections.abc import Sequence

import msgspec
import numpy as np

from agents.arrays import Floats
from launcher.files.numbers import decimal_marks, parse_number

# JSON has no NaN, so this stands for one. As a reading it would be absurd, and so missing too.
GAP = "1e22"
GAP_SPELLINGS = ("", "nan", "NaN", "NA", "null")
# What switches, historians and spreadsheets write in place of a number.
WORDS = {
    **dict.fromkeys(["true", "closed", "close", "on"], 1.0),
    **dict.fromkeys(["false", "open", "off"], 0.0),
    **dict.fromkeys(["none", "<na>", "-", "--", "–", "—", "?", "\\n", "missing"], math.nan),
    **dict.fromkeys(["inf", "+inf", "-inf", "infinity", "-infinity"], math.nan),
    **dict.fromkeys(["bad", "bad input", "no data", "i/o timeout", "comm fail"], math.nan),
    **dict.fromkeys(["#value!", "#div/0!", "#num!", "#ref!", "#nv"], math.nan),
}
SURE_DECIMAL_COMMA = re.compile(r",(\d{1,2}|\d{4,})(?!\d)|(?<!\d)0,")
FLOATS = msgspec.json.Decoder(list[float])


class BadNumberError(ValueError):
    def __init__(self, place: int, cause: str) -> None:
        super().__init__(cause)
        self.place = place


class NumberCells:
    """Reads the numbers of one file, and remembers which decimal marks it has used."""

    def __init__(self, delimiter: str = ",") -> None:
        self._delimiter = delimiter
        self._marks: set[str] = set()

    def tidy(self, text: str, between: str, count: int) -> Floats | None:
        """The `count` numbers in a text, or None unless all are plain beyond doubt."""
        if between != "," and "," in text:
            if "." in text or "." in self._marks:
                return None
            if "," not in self._marks and not SURE_DECIMAL_COMMA.search(text):
                return None
            mark, text = ",", text.replace(",", ".")
        elif "," in self._marks and "." in text:
            return None
        else:
            mark = "." if "." in text else ""
        values = _plain_numbers(text.replace(between, ","))
        if values is None or len(values) != count:
            return None
        self._marks.update(mark)
        return values

    def read(self, cells: Sequence[str]) -> Floats:
        if (values := self.tidy("\n".join(cells), "\n", len(cells))) is not None:
            return values
        cells = [cell.strip().removeprefix("'").replace("−", "-") for cell in cells]
        self._marks |= decimal_marks(cells)
        numbers: list[float] = []
        try:
            numbers.extend(map(self._number, cells))
        except ValueError as error:
            raise BadNumberError(len(numbers), str(error)) from None
        return np.array(numbers)

    def _number(self, cell: str) -> float:
        number = WORDS.get(cell.casefold())
        if number is None:
            number = parse_number(cell, self._marks.copy, self._delimiter)
        return math.nan if number is None else number


def _plain_numbers(text: str) -> Floats | None:
    try:
        return _packed(FLOATS.decode(f"[{text or GAP}]"))
    except msgspec.DecodeError:
        text = f",{text},"
    for gap in GAP_SPELLINGS:
        if gap[:1] in text:
            # Twice, since neighbouring gaps share a comma.
            text = text.replace(f",{gap},", f",{GAP},").replace(f",{gap},", f",{GAP},")
    try:
        return _packed(FLOATS.decode(f"[{text[1:-1]}]"))
    except msgspec.DecodeError:
        pass
    # Such as +1.5E+00 and .5, which JSON lacks. Python would take 1_000 and 1e999 too.
    try:
        values = _packed(list(map(float, text[1:-1].split(","))))
    except ValueError:
        return None
    return None if "_" in text or not text.isascii() or np.isinf(values).any() else values


def _packed(numbers: list[float]) -> Floats:
    # Three times as fast as `np.array`.
    values = np.frombuffer(struct.Struct(f"{len(numbers)}d").pack(*numbers))
    return np.where(values == float(GAP), np.nan, values)
