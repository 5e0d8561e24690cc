"""A RAW transformer, in whichever units its codes CW, CZ and CM choose.

Each winding is an ideal transformer between its bus and the impedance, so the impedance needs no
change of voltage base. The magnetising admittance is at the first bus itself.
"""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agents.arrays import Complexes, Floats
from launcher.grid.case import NO_IMPEDANCE
from launcher.inputs.formats.elements import behind, star
from launcher.inputs.formats.psse.records import Case, RawRecord

CODES = range(1, 4)
PHASE_SHIFTING = 3, 5

# The points of each impedance correction table, and its factors.
Tables = Mapping[int, tuple[Floats, Complexes]]


@dataclass(frozen=True)
class RawWinding:
    # In per unit of the bus's base voltage.
    ratio: float
    rating: float
    shift: float


def correction_tables(case: Case) -> Tables:
    tables = {}
    for record in case.sections["correction table"]:
        width = 3 if case.version >= 34 else 2
        numbers = [record.parse(cell or "0", "a point") for cell in record.cells[1:]]
        points = np.array(numbers + [0] * (-len(numbers) % width)).reshape(-1, width)
        factors = points[:, 1:] @ np.array([1, 1j])[: width - 1]
        places = points[factors != 0, 0]
        if not len(places) or (np.diff(places) < 0).any():
            raise record.error("must list its points in rising order")
        tables[record.whole("I")] = places, factors[factors != 0]
    return tables


def windings_of(record: RawRecord, bases_kv: Sequence[float]) -> list[RawWinding]:
    code = record.whole("CW", 1, CODES)
    windings: list[RawWinding] = []
    for part, base_kv in zip(record.parts[1:], bases_kv, strict=True):
        rated_kv = part.number("NOMV")
        if base_kv <= 0 and (code == 2 or (code == 3 and rated_kv)):
            raise part.error("is in kV, but its bus has no base voltage")
        rating = rated_kv / base_kv if rated_kv > 0 and base_kv > 0 else 1.0
        # MATPOWER writes 0 for a ratio of 1.
        ratio = part.number("WINDV") or (base_kv if code == 2 else 1)
        ratio = ratio / base_kv if code == 2 else ratio * rating if code == 3 else ratio
        if not 1e-6 < ratio < 1e6:
            raise part.error(f"has the ratio {ratio:g}")
        # Of two windings, only the first has an angle.
        has_angle = len(bases_kv) == 3 or not windings
        windings.append(RawWinding(ratio, rating, math.radians(part.number("ANG")) * has_angle))
    return windings


def admittance_of(
    record: RawRecord, windings: Sequence[RawWinding], base_mva: float, tables: Tables
) -> Complexes:
    factors = np.array(
        [_correction(part, w, tables) for part, w in zip(record.parts[1:], windings, strict=True)]
    )
    if len(windings) == 2:
        legs = np.array([_impedance(record, "1-2", base_mva) * factors[0], 0])
    else:
        between = np.array([_impedance(record, pair, base_mva) for pair in ("1-2", "2-3", "3-1")])
        # ZCOD says whether the tables correct the impedances between buses, or the windings' own.
        if record.whole("ZCOD"):
            between, factors = between * factors, np.ones(3)
        legs = (between.sum() / 2 - np.roll(between, -1)) * factors
    if (inner := star(legs.tolist())) is None:
        raise record.error(f"has no impedance; give it at least {NO_IMPEDANCE:g} pu")
    admittance = behind(np.array([cmath.rect(w.ratio, w.shift) for w in windings]), inner)
    admittance[0, 0] += _magnetising(record, windings[0], base_mva)
    return admittance


def _own_base(record: RawRecord, pair: str, base_mva: float) -> float:
    own_mva = record.parts[0].number(f"SBASE{pair}", base_mva)
    if own_mva < 1e-9:
        raise record.parts[0].error(f"must have a positive SBASE{pair}")
    return own_mva


def _impedance(record: RawRecord, pair: str, base_mva: float) -> complex:
    code, line = record.whole("CZ", 1, CODES), record.parts[0]
    resistance, reactance = line.number(f"R{pair}"), line.number(f"X{pair}", None)
    if code == 1:
        return complex(resistance, reactance)
    own_mva = _own_base(record, pair, base_mva)
    if code == 3:
        # They are the load loss in watts, and the size of the impedance.
        resistance /= 1e6 * own_mva
        if abs(reactance) < abs(resistance):
            raise line.error(f"has a load loss R{pair} too large for its impedance X{pair}")
        reactance = math.copysign(math.sqrt(reactance**2 - resistance**2), reactance)
    return complex(resistance, reactance) * base_mva / own_mva


def _magnetising(record: RawRecord, first: RawWinding, base_mva: float) -> complex:
    given = record.pair("MAG1", "MAG2")
    if record.whole("CM", 1, CODES[:2]) == 1:
        return given
    # They are the no-load loss in watts, and the exciting current, both at the rated voltage.
    conductance = given.real / (1e6 * base_mva)
    size = given.imag * _own_base(record, "1-2", base_mva) / base_mva
    return complex(conductance, -math.sqrt(max(size**2 - conductance**2, 0))) / first.rating**2


def _correction(part: RawRecord, winding: RawWinding, tables: Tables) -> complex:
    if not (number := part.whole("TAB")):
        return 1
    if number not in tables:
        raise part.error(f"names the impedance correction table {number}, which is not listed")
    places, factors = tables[number]
    by_angle = abs(part.whole("COD")) in PHASE_SHIFTING or places[0] < 0.5 or places[-1] > 1.5
    place = math.degrees(winding.shift) if by_angle else winding.ratio
    return complex(np.interp(place, places, factors))
