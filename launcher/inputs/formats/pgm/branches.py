"""Each branch and shunt as an element, in per unit, with its id as its circuit."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from agents.arrays import Complexes
from launcher.inputs.formats.elements import Element, Port
from launcher.inputs.formats.pgm import transformers
from launcher.inputs.formats.pgm.dataset import BRANCHES, THREE_WINDINGS, Component, Dataset
from launcher.inputs.formats.pgm.sequences import BASE_VA, in_phases, pi_section

ELEMENTS = (*BRANCHES, THREE_WINDINGS, "shunt")
# A dataset does not say its frequency. This is power-grid-model's default.
RADIANS_PER_S = 2 * math.pi * 50


def terminals_of(kind: str) -> list[tuple[str, str]]:
    """The attributes that give the node and the status of each port."""
    if kind == THREE_WINDINGS:
        return [(f"node_{side}", f"status_{side}") for side in "123"]
    sides = ["from_", "to_"] if kind in BRANCHES else [""]
    return [(f"{side}node", f"{side}status") for side in sides]


def elements_of(dataset: Dataset, phases: int) -> dict[int, Element]:
    return {one.id: element_of(one, dataset, phases) for one in dataset.of_kind(*ELEMENTS)}


def element_of(one: Component, dataset: Dataset, phases: int) -> Element:
    buses = dataset.buses
    nodes = [dataset.named_by(one, name, "node") for name, _ in terminals_of(one.kind)]
    rated = [node.positive("u_rated") for node in nodes]
    shifts = [0.0] * len(nodes)
    taps: Sequence[float | None] = [None] * len(nodes)
    admittance: Complexes | None
    siemens = BASE_VA / rated[-1] ** 2
    if one.kind in ("line", "asym_line") and not math.isclose(*rated):
        raise one.error(f"joins nodes of different rated voltages, {rated[0]:g} and {rated[1]:g} V")
    match one.kind:
        case "transformer" | "three_winding_transformer":
            model = transformers.three_windings if len(nodes) == 3 else transformers.two_windings
            windings, admittance = model(one, rated, phases)
            shifts, taps = [w.shift for w in windings], [w.tap for w in windings]
        case "generic_branch" if phases == 3:
            raise one.error("has no model in three phases; leave out --three-phase")
        case "generic_branch":
            shifts, taps = [one.number("theta", 0), 0], [one.positive("k", 1), 1]
            series, shunt = _series(one, "1") / siemens, one.pair("g1", "b1", 0) / siemens
            admittance = pi_section(series, shunt, cmath.rect(one.positive("k", 1), shifts[0]))
        case "link":
            admittance = None
        case "asym_line":
            admittance = _asymmetric_line(one, phases) / siemens
        case _:
            admittance = positive = _in_sequence(one, "1") / siemens
            if phases == 3:
                admittance = in_phases(_in_sequence(one, "0") / siemens, positive, positive)
    closed = [one.is_on(name) for _, name in terminals_of(one.kind)]
    ports = map(Port, [buses[node.id] for node in nodes], closed, shifts, taps)
    return Element(str(one.id), tuple(ports), admittance)


def _series(one: Component, sequence: str) -> complex:
    if abs(impedance := one.pair(f"r{sequence}", f"x{sequence}")) < 1e-15:
        raise one.error(f"has no impedance in r{sequence} and x{sequence}; make it a link")
    return 1 / impedance


def _in_sequence(one: Component, sequence: str) -> Complexes:
    """A line or a shunt, in siemens."""
    if one.kind == "shunt":
        return np.array([[one.pair(f"g{sequence}", f"b{sequence}")]])
    susceptance = RADIANS_PER_S * one.number(f"c{sequence}")
    return pi_section(_series(one, sequence), susceptance * (one.number(f"tan{sequence}", 0) + 1j))


def _asymmetric_line(one: Component, phases: int) -> Complexes:
    wires = "abc" if math.isnan(one.optional("r_na")) else "abcn"
    impedance = _symmetric(one, "r", wires) + 1j * _symmetric(one, "x", wires)
    if math.isnan(one.optional("c0") + one.optional("c1")):
        farads = _symmetric(one, "c", "abc")
    else:
        positive = one.number("c1")
        farads = np.eye(3, dtype=np.complex128) * positive + (one.number("c0") - positive) / 3
    try:
        # The neutral is earthed at both ends.
        series = np.linalg.inv(impedance)[:3, :3]
    except np.linalg.LinAlgError:
        raise one.error("has a singular impedance matrix") from None
    shunt = 1j * RADIANS_PER_S * farads
    if phases == 1:
        return pi_section(*((3 * y.trace() - y.sum()) / 6 for y in (series, shunt)))
    return np.kron(pi_section(1, 0), series) + np.kron(np.eye(2), shunt / 2)


def _symmetric(one: Component, quantity: str, wires: str) -> Complexes:
    """The file gives the lower triangle, such as `r_ba`."""
    names = [
        [f"{quantity}_{max(row, column)}{min(row, column)}" for column in wires] for row in wires
    ]
    return np.array([[one.number(name) for name in row] for row in names], np.complex128)
