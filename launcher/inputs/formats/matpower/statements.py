"""The statements of a MATPOWER case file. One that is not understood is refused, never skipped."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from agents.arrays import Floats
from launcher.files.text import shown
from launcher.inputs.formats.matpower.arithmetic import Values
from launcher.inputs.formats.matpower.tokens import Tokens


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's idx_ functions return, in the order in which they return it.
COLUMNS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
HEADER = re.compile(r"function\s+(?:([A-Za-z]\w*)\s*=)?.*", re.ASCII)
SEPARATORS = (";", ",", "\n")
BLOCKS = ("if", "for", "while", "switch", "try")
CELL_ARRAY = re.compile(r"\{[^{}]*\}")


@dataclass(frozen=True)
class Workspace:
    """The fields of the case that a file returns, and the line on which each row was written."""

    fields: dict[str, Floats] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)


def read_workspace(text: str, path: Path) -> Workspace:
    script = _Script(Tokens(text, path))
    with np.errstate(all="ignore"):
        script.read()
    case = Workspace()
    for name, value in script.variables.items():
        if name.startswith(script.prefix):
            short = name.removeprefix(script.prefix)
            case.fields[short], case.lines[short] = value, script.lines.get(name, [])
    return case


class _Script:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.variables: dict[str, Floats] = {}
        self.lines: dict[str, list[int]] = {}
        self.values = Values(tokens, self.variables)
        self.open_ifs = 0
        # How the names of the case's fields begin.
        self.prefix = "mpc."

    def read(self) -> None:
        tokens = self.tokens
        self._skip_separators()
        if header := HEADER.match(tokens.code, tokens.start):
            # The first version of the format returns the tables one by one.
            self.prefix = f"{header[1]}." if header[1] else ""
            tokens.move_to(header.end())
        while self._skip_separators():
            if tokens.accept("return"):
                return
            if header and not self.open_ifs and tokens.accept("end", "endfunction"):
                if self._skip_separators():
                    raise tokens.unexpected()
            else:
                self._statement()
        if self.open_ifs:
            raise tokens.error("an `if` has no `end`")

    def _skip_separators(self) -> bool:
        """Whether a statement follows."""
        while self.tokens.accept(*SEPARATORS):
            pass
        return bool(self.tokens.next)

    def _statement(self) -> None:
        tokens = self.tokens
        if tokens.accept("if"):
            self._choose_a_branch()
            return
        if self.open_ifs and tokens.next in ("else", "elseif", "end"):
            while self._skip_branch() != "end":
                pass
            self.open_ifs -= 1
        elif tokens.accept("define_constants"):
            for columns in COLUMNS.values():
                self._define(columns)
        elif tokens.accept("["):
            self._name_columns()
        elif tokens.kind == "name":
            self._assign(tokens.take())
        else:
            raise tokens.unexpected()
        if tokens.next not in (*SEPARATORS, ""):
            raise tokens.unexpected()

    def _choose_a_branch(self) -> None:
        word = "elseif"
        while word == "elseif":
            condition = self.values.expression()
            if self.tokens.next not in SEPARATORS:
                raise self.tokens.unexpected()
            word = "else" if condition.size and condition.all() else self._skip_branch()
        self.open_ifs += word == "else"

    def _skip_branch(self) -> str:
        """Pass over statements that do not run, and give the word that ends them."""
        blocks = brackets = 0
        while word := self.tokens.take():
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            if not brackets and not blocks and word in ("else", "elseif", "end"):
                return word
            if not brackets:
                blocks += (word in BLOCKS) - (word == "end")
        raise self.tokens.error("an `if` has no `end`")

    def _name_columns(self) -> None:
        tokens, names = self.tokens, []
        while tokens.kind == "name" or tokens.next == "~":
            names.append(tokens.take())
            tokens.accept(",")
        tokens.expect("]")
        tokens.expect("=")
        columns = COLUMNS.get(tokens.next)
        if columns is None or len(names) > len(columns):
            raise tokens.unexpected()
        tokens.take()
        self._define(dict(zip(names, columns.values(), strict=False)))

    def _define(self, numbers: dict[str, int]) -> None:
        self.variables |= {name: np.full((1, 1), float(n)) for name, n in numbers.items()}

    def _assign(self, name: str) -> None:
        tokens = self.tokens
        if tokens.next == "(" and name in self.variables:
            self._assign_part(name)
            return
        if not tokens.accept("="):
            raise tokens.unknown(f"the statement that begins {shown(name)} is not known")
        if f"{name}." == self.prefix:
            raise tokens.unknown(f"all of {name} is replaced here")
        if self._skip_text():
            self.variables.pop(name, None)
            return
        self.values.row_lines = []
        self.variables[name] = self.values.counted(self.values.expression()).copy()
        self.lines[name] = self.values.row_lines

    def _skip_text(self) -> bool:
        """Pass over a string or a list of names, on which the network does not depend."""
        if cells := CELL_ARRAY.match(self.tokens.code, self.tokens.start):
            self.tokens.move_to(cells.end())
        return bool(cells) or self.tokens.accept('""')

    def _assign_part(self, name: str) -> None:
        rows, columns = self.values.indices(name)
        self.tokens.expect("=")
        value, shape = self.values.expression(), (rows.size, columns.size)
        if 1 in shape and 1 in value.shape and value.size == rows.size * columns.size:
            value = value.reshape(shape)
        if value.size != 1 and value.shape != shape:
            raise self.tokens.unknown("the two sides of `=` differ in size")
        self.variables[name][rows, columns] = value
