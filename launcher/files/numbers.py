"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Callable, Iterable

MISSING = {"", "nan", "+nan", "-nan", "na", "n/a", "#n/a", "null"}
PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# 1,234 and 1.234 are each a little over one in some countries, and over a thousand in others.
TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<gap>[.,'\u2019 \xa0\u202f])\d{3}((?P=gap)\d{3})*((?!(?P=gap))[.,]\d*)?",
    re.ASCII,
)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells use, beyond doubt, as a decimal mark."""
    marks: set[str] = set()
    for cell in cells:
        mark = "," if "," in cell else "." if "." in cell else None
        if mark and mark not in marks and PLAIN.fullmatch(cell) and not TWO_WAYS.fullmatch(cell):
            marks.add(mark)
    return marks


def parse_number(cell: str, marks: Callable[[], set[str]], delimiter: str) -> float | None:
    """A finite number, or None for a missing one. A lone comma or point is the decimal mark.

    `marks` gives the decimal marks of the rest of the file, and is asked only about 1,234 or 1.234.
    """
    if cell.casefold() in MISSING:
        return None
    if TWO_WAYS.fullmatch(cell) and not _is_decimal(cell[-4], marks(), delimiter):
        raise ValueError(
            f"could be {cell.replace(',', '.')} or {cell.replace(cell[-4], '')}; use one decimal"
            " mark throughout the file, and no thousands separator"
        )
    if not PLAIN.fullmatch(cell):
        grouped = GROUPED.fullmatch(cell)
        if not grouped:
            raise ValueError("is not a number")
        cell = cell.replace(grouped["gap"], "")
    number = float(cell.replace(",", "."))
    if not math.isfinite(number):
        raise ValueError("is too large")
    return number


def _is_decimal(mark: str, marks: set[str], delimiter: str) -> bool:
    if mark == ".":
        return "," not in marks
    return marks == {","} or (not marks and delimiter == ";")
