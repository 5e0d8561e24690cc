"""The arithmetic of a MATPOWER case file. Every value is a matrix, and nothing is executed."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from agents.arrays import Floats, Ints
from launcher.files.errors import InputError
from launcher.files.text import shown
from launcher.inputs.formats.matpower.tokens import Tokens

MAX_NUMBERS = 200_000_000  # in all the results that a file works out
MAX_MATRIX = 30_000_000
MAX_DEPTH = 40
# numpy has these under the same names.
FUNCTIONS = "abs", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan"
CONSTANTS = {
    "pi": np.pi,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "true": 1.0,
    "false": 0.0,
}
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
PLAIN_TABLE = re.compile(r"[-+\d.eEInfNa,; \t\n]*+(?=\])", re.ASCII)


class Values:
    """Reads expressions from the tokens, with the variables as they stand at the time."""

    def __init__(self, tokens: Tokens, variables: Mapping[str, Floats]) -> None:
        self.tokens = tokens
        self.variables = variables
        # The line of each row of the table that was read last.
        self.row_lines: list[int] = []
        # What is open: "[" for a table, "(" for brackets, or the length of an indexed axis.
        self._open: list[str | int] = []
        self._numbers = 0

    def expression(self) -> Floats:
        first = self._sum()
        if not self.tokens.accept(":"):
            return first
        last = self._sum()
        if first.size != 1 or last.size != 1 or not abs(last.item() - first.item()) < MAX_MATRIX:
            raise self.tokens.error("the ends of a range must be single numbers, not far apart")
        steps = np.arange(np.floor(last.item() - first.item()) + 1)
        return self.counted(first + steps)

    def indices(self, name: str) -> tuple[Ints, Ints]:
        """Read `(rows, columns)`, as an index into this variable."""
        height, width = self.variable(name).shape
        self.tokens.expect("(")
        rows = self._index(name, height)
        if not self.tokens.accept(","):
            raise self.tokens.unknown(f"{name} needs both a row and a column here")
        columns = self._index(name, width)
        self.tokens.expect(")")
        self._count(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def variable(self, name: str) -> Floats:
        if name not in self.variables:
            raise self.tokens.unknown(f"{shown(name)} is not known")
        return self.variables[name]

    def counted(self, value: Floats) -> Floats:
        self._count(value.size)
        return value

    def _count(self, size: int) -> None:
        self._numbers += size
        if size > MAX_MATRIX or self._numbers > MAX_NUMBERS:
            raise self.tokens.error("the file works out more numbers than any case needs")

    def _index(self, name: str, length: int) -> Ints:
        if self.tokens.accept(":"):
            return np.arange(length)
        places = self._within(length).ravel()
        if not ((places >= 1) & (places <= length) & (places == np.floor(places))).all():
            raise self.tokens.error(f"an index into {name} is not a whole number 1 to {length}")
        return places.astype(np.int64) - 1

    def _within(self, opened: str | int) -> Floats:
        if len(self._open) >= MAX_DEPTH:
            raise self.tokens.error("brackets are nested too deeply")
        self._open.append(opened)
        value = self.expression()
        self._open.pop()
        return value

    def _begins_a_cell(self) -> bool:
        """In a table, `1 -2` and `a (1)` are two cells each, but `1 - 2` is one."""
        tokens = self.tokens
        touches = not tokens.code[tokens.end : tokens.end + 1].isspace()
        return self._open[-1:] == ["["] and tokens.after_space and (touches or tokens.next == "(")

    def _sum(self) -> Floats:
        value = self._product()
        while self.tokens.next in ("+", "-") and not self._begins_a_cell():
            value = self._apply(value, self.tokens.take(), self._product())
        return value

    def _product(self) -> Floats:
        value = self._signed(self._power)
        while self.tokens.next in ("*", "/", ".*", "./"):
            value = self._apply(value, self.tokens.take(), self._signed(self._power))
        return value

    def _signed(self, read: Callable[[], Floats]) -> Floats:
        negative = False
        while self.tokens.next in ("+", "-"):
            negative ^= self.tokens.take() == "-"
        return self.counted(-read()) if negative else read()

    def _power(self) -> Floats:
        value = self._operand()
        while self.tokens.next in ("^", ".^"):
            value = self._apply(value, self.tokens.take(), self._signed(self._operand))
        return value

    def _apply(self, left: Floats, operator: str, right: Floats) -> Floats:
        scalars = left.size == 1, right.size == 1
        by_element = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True)
        if not by_element:
            raise self.tokens.unknown(f"`{operator}` is matrix algebra here")
        if not any(scalars) and left.shape != right.shape:
            raise self.tokens.error(f"the two sides of `{operator}` differ in size")
        return self.counted(OPERATIONS[operator[-1]](left, right))

    def _operand(self) -> Floats:
        tokens = self.tokens
        if tokens.kind == "number":
            return np.full((1, 1), float(tokens.take().lower().replace("d", "e")))
        if tokens.kind == "name":
            return self._named(tokens.take())
        if tokens.next == "[":
            return self._table()
        return self._bracketed()

    def _bracketed(self) -> Floats:
        self.tokens.expect("(")
        value = self._within("(")
        self.tokens.expect(")")
        return value

    def _named(self, name: str) -> Floats:
        lengths = [opened for opened in self._open if isinstance(opened, int)]
        if name == "end" and lengths:
            return np.full((1, 1), float(lengths[-1]))
        if name in CONSTANTS and name not in self.variables:
            return np.full((1, 1), CONSTANTS[name])
        if name in FUNCTIONS and name not in self.variables:
            return self.counted(getattr(np, name)(self._bracketed()))
        if self.tokens.next == "(" and not self._begins_a_cell():
            return self.variable(name)[self.indices(name)]
        return self.variable(name)

    def _table(self) -> Floats:
        tokens = self.tokens
        if (table := self._plain_table()) is not None:
            return table
        tokens.expect("[")
        rows, lines = [], []
        while not tokens.accept("]"):
            if not tokens.accept(";", "\n"):
                line = tokens.line
                if (row := self._row()).size:
                    rows.append(row)
                    lines += [line] * len(row)
                if row.size and row.shape[1] != rows[0].shape[1]:
                    cause = f"the row has {row.shape[1]} values, and the first {rows[0].shape[1]}"
                    raise InputError(cause, tokens.path, line)
        self._count(sum(row.size for row in rows))
        self.row_lines = lines
        return np.vstack(rows) if rows else np.empty((0, 0))

    def _row(self) -> Floats:
        cells = []
        while self.tokens.next not in (";", "\n", "]"):
            if (cell := self._within("[")).size:
                cells.append(cell)
            if not (self.tokens.accept(",") or self.tokens.after_space):
                break
        if self.tokens.next not in (";", "\n", "]"):
            raise self.tokens.unexpected()
        if len({len(cell) for cell in cells}) > 1:
            raise self.tokens.error("the parts of the row differ in height")
        self._count(sum(cell.size for cell in cells))
        return np.hstack(cells) if cells else np.empty((0, 0))

    def _plain_table(self) -> Floats | None:
        """A table of bare numbers, at speed. Anything else is left to the general reader."""
        plain = PLAIN_TABLE.match(self.tokens.code, self.tokens.end)
        if plain is None:
            return None
        numbered = [
            (number, row)
            for number, line in enumerate(plain[0].replace(",", " ").split("\n"), self.tokens.line)
            for row in line.split(";")
            if row.strip()
        ]
        if not numbered:
            return None
        try:
            table = np.loadtxt([row for _, row in numbered], ndmin=2)
        except ValueError:
            return None
        self.row_lines = [number for number, _ in numbered]
        self.tokens.move_to(plain.end() + 1)
        return table
