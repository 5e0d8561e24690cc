"""Sensors as meters, weighted as in power-grid-model's Newton-Raphson estimator.

A meter's id is its sensor's, then its type and any phase: `401.p`, `401.p.a`.
"""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean

from launcher.grid.model import Meter
from launcher.inputs.formats.pgm.branches import terminals_of
from launcher.inputs.formats.pgm.dataset import (
    APPLIANCES,
    BRANCHES,
    SENSORS,
    THREE_WINDINGS,
    Component,
    Dataset,
)
from launcher.inputs.formats.pgm.sequences import BALANCED, BASE_VA
from launcher.inputs.meters.meter_table import LARGEST_VALUE

# For each `measured_terminal_type`: what it can be on, and at which port.
TERMINAL_TYPES = [
    (BRANCHES, 0),
    (BRANCHES, 1),
    (("source",), 0),
    (("shunt",), 0),
    (("sym_load", "asym_load"), 0),
    (("sym_gen", "asym_gen"), 0),
    *(((THREE_WINDINGS,), port) for port in range(3)),
    (("node",), 0),
]
LOCAL_ANGLE, GLOBAL_ANGLE = ANGLE_TYPES = range(2)
# The σ of an injection that is surely zero, as a share of the best sensor's, and its bounds in pu.
CERTAIN, CERTAIN_BOUNDS = 1e-5, (1e-12, 1e-8)

# A value in per unit, and the σ of its real and of its imaginary part.
Sample = tuple[complex, float, float]
# Makes the meters of one place.
Site = Callable[..., Meter]


@dataclass(frozen=True)
class Sites:
    """What is energised, by id."""

    nodes: frozenset[int]
    # For a port of a branch or a shunt: the far node, and the circuit.
    ports: Mapping[tuple[int, int], tuple[int, str]]


@dataclass(frozen=True)
class Readout:
    meters: list[Meter] = field(default_factory=list)
    # How many appliances are on at each node.
    appliances: Counter[int] = field(default_factory=Counter)
    # The ids of sensors that are not used in full, by the reason.
    left_out: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))


def read_sensors(dataset: Dataset, sites: Sites, phases: int) -> Readout:
    readout, devices = Readout(), {}
    for one in dataset.switched_on(*APPLIANCES):
        node = dataset.named_by(one, "node", "node")
        devices[one.id] = readout.appliances[node.id]
        readout.appliances[node.id] += 1
    voltages = dataset.of_kind(*SENSORS[:2])
    unangled = {one.whole("measured_object") for one in voltages if _lacks_angle(one)}
    for sensor in dataset.of_kind(*SENSORS):
        target, port = _target(sensor, dataset)
        node = target
        if target.kind != "node":
            node = dataset.named_by(target, terminals_of(target.kind)[port][0], "node")
        types, samples = _read(sensor, node.positive("u_rated"), phases, node.id in unangled)
        far, circuit = sites.ports.get((target.id, port), ("", ""))
        on = target is node or circuit or target.id in devices
        if why := _why_not(sensor, samples, bool(on) and node.id in sites.nodes):
            readout.left_out[why].append(sensor.id)
            continue
        if types == ("vm",) and not _lacks_angle(sensor):
            why = "another sensor at the node has no angle, so only the magnitude is used"
            readout.left_out[why].append(sensor.id)
        device = devices.get(target.id) if readout.appliances[node.id] > 1 else None
        place = f"sensor {sensor.id}"
        site = partial(
            Meter, bus=str(node.id), to_bus=str(far), circuit=circuit, place=place, device=device
        )
        sign = -1 if target.kind.endswith("load") else 1
        readout.meters.extend(_meters(site, str(sensor.id), types, samples, sign))
    if readout.meters:
        readout.meters.extend(_zero_injections(readout, sites, phases))
    return readout


def _target(sensor: Component, dataset: Dataset) -> tuple[Component, int]:
    if "voltage" in sensor.kind:
        return dataset.named_by(sensor, "measured_object", "node"), 0
    number = sensor.whole("measured_terminal_type", among=range(len(TERMINAL_TYPES)))
    kinds, port = TERMINAL_TYPES[number]
    if "current" in sensor.kind and kinds[0] not in (*BRANCHES, THREE_WINDINGS):
        raise sensor.error("must be on a branch")
    return dataset.named_by(sensor, "measured_object", *kinds), port


def _why_not(sensor: Component, samples: list[Sample], energised: bool) -> str:
    sigmas = [sigma for _, *pair in samples for sigma in pair]
    if any(sigma > LARGEST_VALUE for sigma in sigmas):
        return "the sigma is infinite"
    if any(cmath.isnan(value) for value, _, _ in samples) or math.isnan(sum(sigmas)):
        return "a value or a sigma is missing"
    if not all(cmath.isfinite(value) for value, _, _ in samples):
        raise sensor.error("has an infinite value")
    return "" if energised else "what it measures is switched off, or carries nothing"


def _meters(
    site: Site, name: str, types: tuple[str, ...], samples: list[Sample], sign: int = 1
) -> Iterator[Meter]:
    for phase, (value, *sigmas) in zip("abc" if samples[1:] else [""], samples, strict=True):
        for kind, part, sigma in zip(types, (value.real, value.imag), sigmas, strict=False):
            unit = BASE_VA / 1e6 / len(samples) if kind in ("p", "q") else 1
            label = f"{name}.{kind}.{phase}".rstrip(".")
            yield site(kind, value=sign * part * unit, sigma=sigma * unit, phase=phase, id=label)


def _zero_injections(readout: Readout, sites: Sites, phases: int) -> list[Meter]:
    """power-grid-model takes it as certain that a node with no appliance injects nothing."""
    finest = min(meter.sigma for meter in readout.meters)
    # In whole powers of ten, so that it seldom changes within a batch.
    sigma = sorted([*CERTAIN_BOUNDS, CERTAIN * 10 ** math.floor(math.log10(finest))])[1]
    meters: list[Meter] = []
    for node in sorted(node for node in sites.nodes if not readout.appliances[node]):
        site = partial(Meter, bus=str(node), place=f"the zero injection at node {node}")
        meters += _meters(site, str(node), ("p", "q"), [(0, sigma, sigma)] * phases)
    return meters


def _lacks_angle(sensor: Component) -> bool:
    has_value = not math.isnan(sum(sensor.per_phase("u_measured")))
    return has_value and math.isnan(sum(sensor.per_phase("u_angle_measured")))


def _sigmas(sensor: Component, name: str) -> list[float]:
    sigmas = sensor.per_phase(name)
    if any(sigma <= 0 for sigma in sigmas):
        raise sensor.error(f"must have a positive {name}")
    return sigmas


def _read(
    sensor: Component, rated_volts: float, phases: int, magnitude_only: bool
) -> tuple[tuple[str, ...], list[Sample]]:
    """The types of its meters, and a sample for each phase of the grid."""
    if "power" in sensor.kind:
        return ("p", "q"), _spread(_powers(sensor), phases)
    if "current" in sensor.kind:
        return _currents(sensor, BASE_VA / rated_volts / 3**0.5, phases)
    sizes = sensor.per_phase("u_measured")
    base, sigma = rated_volts / len(sizes) ** 0.5, _sigmas(sensor, "u_sigma")[0]
    if magnitude_only:
        return ("vm",), _spread([(size / base, sigma / base, 0) for size in sizes], phases)
    phasors = _turned(sizes, sensor.per_phase("u_angle_measured"), phases)
    samples = [(size * turn / base, sigma / base, sigma / base) for size, turn in phasors]
    return ("v_re", "v_im"), _spread(samples, phases)


def _powers(sensor: Component) -> list[Sample]:
    active, reactive = sensor.per_phase("p_measured"), sensor.per_phase("q_measured")
    sigmas = [_sigmas(sensor, "p_sigma"), _sigmas(sensor, "q_sigma")]
    if all(math.isnan(sum(one)) for one in sigmas):
        sigmas = [[sigma / 2**0.5 for sigma in _sigmas(sensor, "power_sigma")]] * 2
    base, rows = BASE_VA / len(active), zip(active, reactive, *sigmas, strict=True)
    return [
        (complex(p, q) / base, p_sigma / base, q_sigma / base) for p, q, p_sigma, q_sigma in rows
    ]


def _currents(
    sensor: Component, base_amperes: float, phases: int
) -> tuple[tuple[str, ...], list[Sample]]:
    local = sensor.whole("angle_measurement_type", among=ANGLE_TYPES) == LOCAL_ANGLE
    sizes = [size / base_amperes for size in sensor.per_phase("i_measured")]
    along = _sigmas(sensor, "i_sigma")[0] / base_amperes
    spread = _sigmas(sensor, "i_angle_sigma")[0]
    samples: list[Sample] = []
    # An angle to the phase's own voltage is the same in all three.
    for size, turn in _turned(
        sizes, sensor.per_phase("i_angle_measured"), None if local else phases
    ):
        # The angle's error acts across the current, even on what is only the magnitude's error.
        across = math.hypot(size, along) * spread
        parts = (turn.real, turn.imag), (turn.imag, turn.real)
        real, imaginary = (math.hypot(along * one, across * other) for one, other in parts)
        samples.append((size * turn, real, imaginary))
    return ("i_p", "i_q") if local else ("i_re", "i_im"), _spread(samples, phases, 3**-0.5)


def _turned(
    sizes: list[float], angles: list[float], phases: int | None
) -> list[tuple[float, complex]]:
    """Each size and direction: one phasor turned into three, or three turned onto phase a."""
    pairs = [
        (size, cmath.exp(1j * angle) if math.isfinite(angle) else complex(math.nan))
        for size, angle in zip(sizes, angles, strict=True)
    ]
    if phases in (None, len(pairs)):
        return pairs
    turns = (BALANCED if phases == 3 else BALANCED.conj()).tolist()
    return [(size, own * turn) for (size, own), turn in zip((pairs * 3)[:3], turns, strict=True)]


def _spread(samples: list[Sample], phases: int, gain: float = 1) -> list[Sample]:
    """One sample stands for all three phases, and three are averaged for a symmetric grid."""
    if len(samples) <= phases:
        return samples * (phases // len(samples))
    values, *sigmas = zip(*samples, strict=True)
    real, imaginary = (gain * math.sqrt(fmean(sigma * sigma for sigma in one)) for one in sigmas)
    return [(sum(values) / 3, real, imaginary)]
