"""power-grid-model's transformers of two and three windings, at their present tap."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from agents.arrays import Complexes
from launcher.inputs.formats.elements import eliminate
from launcher.inputs.formats.pgm.dataset import Component
from launcher.inputs.formats.pgm.sequences import BASE_VA, in_phases, pi_section

HOUR = math.pi / 6
# A zigzag winding's impedance to the zero sequence, as a share of the usual.
ZIGZAG = 0.1
# A side with no path to earth is given this share of the series admittance, to hold it.
LEAK = 1e-8


class Connection(IntEnum):
    wye = 0
    wye_n = 1
    delta = 2
    zigzag = 3
    zigzag_n = 4


@dataclass(frozen=True)
class PgmWinding:
    connection: Connection
    # Its voltage at this tap, over that of its node and over its own rating.
    ratio: float
    tap: float
    # In per unit, as the zero sequence meets it: three times the impedance.
    earthing: complex
    # How far it leads the first winding, in steps of 30°.
    hours: int

    @property
    def shift(self) -> float:
        return self.hours * HOUR


@dataclass(frozen=True)
class _Core:
    """In per unit of the second winding's voltage."""

    impedance: complex
    magnetising: complex = 0
    zero_magnetising: complex = 0


def two_windings(
    one: Component, rated: Sequence[float], phases: int
) -> tuple[list[PgmWinding], Complexes]:
    windings = _windings(one, ["from", "to"], [0, one.whole("clock")], rated)
    sn, pk = one.positive("sn"), _at_tap(one, "pk")
    i0, p0 = one.number("i0"), one.number("p0")
    zero_i0 = one.number("i0_zero_sequence", i0)
    zero_p0 = one.number("p0_zero_sequence", p0 + pk * (zero_i0**2 - i0**2))
    core = _Core(
        impedance=_by_size(_at_tap(one, "uk"), pk / sn) * BASE_VA / sn,
        magnetising=_by_size(i0, p0 / sn).conjugate() * sn / BASE_VA,
        zero_magnetising=_by_size(zero_i0, zero_p0 / sn).conjugate() * sn / BASE_VA,
    )
    return windings, _admittance(one, windings[0], windings[1], core, phases)


def three_windings(
    one: Component, rated: Sequence[float], phases: int
) -> tuple[list[PgmWinding], Complexes]:
    """Three transformers that meet at a star point, which is wound as the first winding is."""
    clocks = [0, one.whole("clock_12"), one.whole("clock_13")]
    windings = _windings(one, ["1", "2", "3"], clocks, rated)
    sizes = {side: one.positive(f"sn_{side}") for side in "123"}
    pairs = {pair: min(sizes[side] for side in pair) for pair in ("23", "13", "12")}
    voltages = np.array([_at_tap(one, f"uk_{pair}") / sn for pair, sn in pairs.items()])
    losses = np.array([_at_tap(one, f"pk_{pair}") / sn**2 for pair, sn in pairs.items()])
    shunt = _by_size(one.number("i0") * sizes["1"], one.number("p0")).conjugate() / BASE_VA
    whole = np.zeros((4 * phases, 4 * phases), np.complex128)
    for side, winding in enumerate(windings):
        size, loss = (BASE_VA * (part.sum() / 2 - part[side]) for part in (voltages, losses))
        core, centre = _Core(_by_size(size, loss)), replace(windings[0], earthing=0)
        if side == 0:
            core = _Core(core.impedance, shunt, shunt)
            winding, centre = (replace(w, connection=Connection.wye_n) for w in (winding, centre))
        places = np.add.outer(phases * np.array([side, 3]), np.arange(phases)).ravel()
        whole[np.ix_(places, places)] += _admittance(one, winding, centre, core, phases)
    return windings, eliminate(whole, np.arange(len(whole)) >= 3 * phases)


def _by_size(size: float, real: float) -> complex:
    """The imaginary part has the sign of `size`, which is negative in some legs of a star."""
    return complex(real, math.copysign(math.sqrt(max(size**2 - real**2, 0)), size))


def _position(one: Component) -> tuple[int, int, int, int]:
    """The tap's position, within its range, and its least, nominal and greatest."""
    least, nominal, most = one.whole("tap_min"), one.whole("tap_nom", 0), one.whole("tap_max")
    return sorted([least, one.whole("tap_pos", nominal), most])[1], least, nominal, most


def _at_tap(one: Component, name: str) -> float:
    position, least, nominal, most = _position(one)
    value = one.number(name)
    upper = min(nominal, most) <= position <= max(nominal, most)
    end, at_end = (most, f"{name}_max") if upper else (least, f"{name}_min")
    share = (position - nominal) / (end - nominal) if end != nominal else 0
    return value + share * (one.number(at_end, value) - value)


def _windings(
    one: Component, sides: list[str], clocks: list[int], rated: Sequence[float]
) -> list[PgmWinding]:
    position, least, nominal, most = _position(one)
    change = (position - nominal) * one.number("tap_size") * (1 if most > least else -1)
    tapped, windings = one.whole("tap_side", among=range(len(sides))), []
    for index, (side, clock, volts) in enumerate(zip(sides, clocks, rated, strict=True)):
        own = one.positive(f"u{index + 1}")
        if (tap := 1 + change * (index == tapped) / own) <= 0:
            raise one.error("has a tap that leaves its winding no voltage")
        ohms = one.pair(f"r_grounding_{side}", f"x_grounding_{side}", 0)
        connection = Connection(one.whole(f"winding_{side}", among=range(len(Connection))))
        earthing = 3 * ohms * BASE_VA / volts**2
        windings.append(PgmWinding(connection, tap * own / volts, tap, earthing, -clock))
    return windings


def _admittance(
    one: Component, first: PgmWinding, second: PgmWinding, core: _Core, phases: int
) -> Complexes:
    if not core.impedance:
        raise one.error("has a winding with no impedance")
    hours, ratios = first.hours - second.hours, np.array([first.ratio, second.ratio])
    scales = 1 / np.outer(ratios, ratios)
    positive, negative = (
        scales * pi_section(1 / core.impedance, core.magnetising, cmath.exp(turn * hours * HOUR))
        for turn in (1j, -1j)
    )
    if phases == 1:
        return np.asarray(positive)
    return in_phases(_zero_sequence(first, second, core, scales), positive, negative)


def _zero_sequence(
    first: PgmWinding, second: PgmWinding, core: _Core, scales: Complexes
) -> Complexes:
    earthing = [winding.earthing / winding.ratio**2 for winding in (first, second)]
    if first.connection == second.connection == Connection.wye_n:
        polarity = -1 if (first.hours - second.hours) % 4 == 2 else 1
        series = 1 / (core.impedance + sum(earthing))
        return scales * pi_section(series, core.zero_magnetising, polarity)
    admittance = np.zeros((2, 2), np.complex128)
    for side, (own, other) in enumerate([(first, second), (second, first)]):
        inner, closes = 0j, other.connection == Connection.delta
        if own.connection == Connection.zigzag_n:
            inner = 1 / (ZIGZAG * core.impedance)
        elif own.connection == Connection.wye_n:
            inner = core.zero_magnetising + closes / core.impedance
        admittance[side, side] = scales[side, side] * inner / (1 + inner * earthing[side])
        is_earthed = own.connection == Connection.wye_n and closes
        if own.connection != Connection.zigzag_n and not is_earthed:
            size = math.copysign(abs(core.impedance), core.impedance.imag)
            admittance[side, side] -= 1j * LEAK / size
    return admittance
