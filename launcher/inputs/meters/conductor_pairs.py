"""Meters that read from one conductor to another, as `an` and `ab` do: their names and bases."""

import re
from collections.abc import Mapping

import numpy as np

from agents.arrays import Floats, Ints
from agents.models.phasor import GROUND
from launcher.files.errors import InputError
from launcher.files.names import name_key
from launcher.files.text import shown
from launcher.grid.model import DEAD, Grid

LETTERS = {"1": "a", "2": "b", "3": "c"}
NEUTRAL, EARTH = "n", ("g", "e", "0")
# Two letters; or any two conductors with a mark between them, since 12 may be one's number.
PAIR = re.compile(r"([abcn])([abcnge]|\d+)|l?([abcn]|\d+) ?[-./_ ]? ?l?((?<!\d)\d+|[abcnge])")


def find_conductors(grid: Grid, bus: str, own: Mapping[str, int], phase: str) -> tuple[int, int]:
    """The meter's terminal, and the one that it reads against or GROUND. `own` are the bus's."""
    if not phase and len(own) == 1:
        return next(iter(own.values())), GROUND
    if grid.terminals.phases is None:
        raise InputError(f"phase {shown(phase)} is given, but the grid is single-phase")
    neutral = _neutral(grid, own)
    known = dict.fromkeys(EARTH, GROUND) | {NEUTRAL: neutral} | dict(own)
    name = name_key(phase)
    pair = PAIR.fullmatch(name)
    names = [part for part in pair.groups() if part] if pair else [name.removeprefix("l"), EARTH[0]]
    first, second = (known.get(LETTERS.get(part, part)) for part in names)
    if first is None or second is None or first in (GROUND, second):
        lack = f"has no phase {shown(phase)}" if phase else "needs a phase"
        raise InputError(f"bus {shown(bus)} {lack}; it has {', '.join(own)}")
    return first, second


def _neutral(grid: Grid, own: Mapping[str, int]) -> int:
    """A bus with no neutral conductor has it earthed, as a model reduced to three wires assumes."""
    terminal_of = {int(grid.terminals.nodes[terminal]): terminal for terminal in own.values()}
    terminal_of.pop(DEAD, None)
    if grid.wiring is None or not terminal_of:
        return GROUND
    return terminal_of.get(int(grid.wiring.neutrals[min(terminal_of)]), GROUND)


def phase_names(grid: Grid, terminals: Ints, returns: Ints) -> list[str]:
    """What `find_conductors` reads back as these terminals."""
    phases, nodes = grid.terminals.phases or (), grid.terminals.nodes
    neutrals = set() if grid.wiring is None else set(grid.wiring.neutrals.tolist()) - {GROUND}

    def pair(terminal: int, other: int) -> str:
        names = [NEUTRAL if nodes[t] in neutrals else phases[t] for t in (terminal, other)]
        # A spreadsheet would take 5-6 for a date.
        return ("" if "".join(names).isalpha() else "_").join(names)

    return [
        phases[terminal] if other == GROUND else pair(terminal, other)
        for terminal, other in zip(terminals.tolist(), returns.tolist(), strict=True)
    ]


def voltage_bases(grid: Grid, terminals: Ints, returns: Ints) -> Floats:
    """1 per unit of each meter's voltage, in the bus's base: √3 from phase to phase."""
    if grid.wiring is None and (returns == GROUND).all():
        return np.ones(len(terminals))
    is_phase = np.isin(np.array(grid.terminals.phases), list(LETTERS.values()))
    if grid.wiring is not None:
        is_phase |= ~grid.low[grid.terminals.nodes]
    return np.where((returns != GROUND) & is_phase[terminals] & is_phase[returns], np.sqrt(3), 1.0)
