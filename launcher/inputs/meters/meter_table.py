"""The measurements CSV, and the search for each meter's bus, phase and branch by name."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from agents.lists import first_few
from launcher.files.errors import InputError
from launcher.files.names import name_key
from launcher.files.tables import Row, read_table
from launcher.files.text import listed, shown, suggestion
from launcher.grid.model import DEAD, Grid, Meter
from launcher.inputs.meters.conductor_pairs import find_conductors
from launcher.inputs.meters.exact_values import with_usable_sigmas
from launcher.inputs.meters.readings import AT_BUS, VOLTAGES, WHOLE_BUS, Kind, Readings
from launcher.inputs.meters.scans import SCAN_COLUMNS, require_one_scan

NO_VALUES = (
    "holds no measurement with a value; fill in a `value` column, or track the meters with"
    " --series or --live"
)
REQUIRED, PLACE = ("type", "bus", "sigma"), ("to_bus", "circuit", "phase")
TRACKING = "id", "source", "channel"
# Taken for an extra column, one of these would turn each flow into an injection.
SYNONYMS = dict.fromkeys(["to", "t_bus", "bus_to", "bus2", "far_bus"], "to_bus")
# Types that describe the grid rather than measure it.
POSITIONS = "status", "tap"
# Squares of values over σ must stay finite.
LARGEST_VALUE = 1e15
# A meter on a branch that is out of service may read this many σ of noise.
IDLE_SIGMAS = 5


class NoValuesError(InputError):
    """The table describes meters, and gives no readings of them."""


def read_meters(path: Path, text: str | None = None) -> tuple[list[Meter], list[str]]:
    """The file's measurements, and a warning if any were skipped."""
    meters, used, skipped, off = [], [], [], []
    for row in read_table(path, REQUIRED, ("value", *PLACE, *SCAN_COLUMNS), SYNONYMS, text):
        if is_switched_off(row):
            off.append(row.line)
        elif (value := row.number("value")) is None:
            skipped.append(row.line)
        else:
            meters.append(_meter(row, value, sigma_of(row)))
            used.append(row)
    if off and not (meters or skipped):
        raise InputError("every meter is switched off by an infinite sigma", path)
    if not meters:
        raise NoValuesError(NO_VALUES, path)
    require_one_scan(used)
    reasons = {"there is no value": skipped, "an infinite sigma switches a meter off": off}
    return meters, [f"Skipped {places(at)} of {path}: {why}." for why, at in reasons.items() if at]


def read_meter_table(path: Path, text: str | None = None) -> list[Meter]:
    """As a tracked run reads it: every row, with its id and source, and no value."""
    meters = []
    for row in read_table(path, REQUIRED, (*PLACE, *TRACKING, "scale"), SYNONYMS, text):
        if (scale := row.number("scale")) == 0:
            raise row.error("scale is 0; leave it empty for a reading that needs no scaling")
        sigma = math.inf if is_switched_off(row) else sigma_of(row)
        meters.append(_meter(row, 0.0, sigma, scale=scale, **{n: row.text(n) for n in TRACKING}))
    if not meters:
        raise InputError("holds no meter", path)
    return meters


def _meter(row: Row, value: float, sigma: float, **more: Any) -> Meter:
    place = row.text("to_bus"), row.text("circuit"), row.text("phase")
    return Meter(row.text("type"), row.text("bus"), value, sigma, *place, row.line, **more)


def is_switched_off(row: Row) -> bool:
    """Whether its σ is infinite, or so large that it stands for infinity."""
    try:
        return float(row.text("sigma").replace("∞", "inf").replace(",", ".")) > LARGEST_VALUE
    except ValueError:
        return False


def is_position(kind: str) -> bool:
    return kind.lower() in POSITIONS


def sigma_of(row: Row) -> float:
    """NaN for a `status` or a `tap`, which needs none."""
    if is_position(row.text("type")):
        return math.nan
    if (sigma := row.number("sigma")) is None:
        raise row.error("sigma is empty; give the measurement's standard deviation")
    return sigma


def places(spots: Sequence[int | str]) -> str:
    """Such as "lines 4, 9 and 12 more"."""
    noun = "" if isinstance(spots[0], str) else "line " if len(spots) == 1 else "lines "
    return noun + first_few(list(dict.fromkeys(spots)), 5)


def meter_error(meter: Meter, cause: str, path: Path | None) -> InputError:
    if isinstance(meter.place, int):
        return InputError(cause, path, meter.place)
    return InputError(f"{meter.place}: {cause}" if meter.place else cause, path)


def between(meter: Meter) -> str:
    return f"bus {shown(meter.bus)} to bus {shown(meter.to_bus)}"


def locate(grid: Grid, meters: Sequence[Meter], path: Path | None) -> Readings:
    """Place each meter on the grid. `path` is the file that a message should name."""
    directory, found = Directory(grid), []
    for meter in meters:
        try:
            found.append(directory.find(meter))
        except InputError as error:
            raise meter_error(meter, str(error), path) from None
    kinds, terminals, ends, returns = np.array(found, np.int64).reshape(-1, 4).T
    values = np.array([meter.value for meter in meters], np.float64)
    sigmas = np.array([meter.sigma for meter in meters], np.float64)
    devices = np.array([WHOLE_BUS if m.device is None else m.device for m in meters], np.int64)
    readings = Readings(kinds, terminals, ends, values, sigmas, returns, devices)
    return with_usable_sigmas(grid, readings)


def _check_numbers(meter: Meter) -> None:
    if not meter.sigma > 0:
        hint = "; a percentage of a reading needs its absolute value" * (meter.sigma < 0)
        raise InputError(f"sigma must be positive, not {meter.sigma:g}{hint}")
    if meter.sigma > LARGEST_VALUE:
        raise InputError(f"sigma is beyond the limit of {LARGEST_VALUE:g}")
    if not abs(meter.value) <= LARGEST_VALUE:
        raise InputError(f"the value {meter.value:g} is beyond the limit of {LARGEST_VALUE:g}")


class Directory:
    def __init__(self, grid: Grid) -> None:
        # A meter stays on its circuit when switches move.
        self.grid, self.filed = grid, grid.filed or grid
        self.kinds = {kind.name: kind for kind in Kind}
        self.terminals: dict[str, dict[str, int]] = {}
        phases = grid.terminals.phases or [""] * len(grid.terminals.buses)
        for terminal, (bus, phase) in enumerate(zip(grid.terminals.buses, phases, strict=True)):
            self.terminals.setdefault(bus, {})[phase] = terminal

    def keys_of(self, name: str) -> set[str]:
        return {name_key(one) for one in (name, *self.grid.other_names.get(name, ())) if one}

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings = defaultdict(list)
        for bus in self.terminals:
            for key in self.keys_of(bus):
                spellings[key].append(bus)
        return spellings

    @cached_property
    def _ends(self) -> dict[tuple[int, str], list[int]]:
        ends, buses, found = self.grid.ends, self.grid.terminals.buses, defaultdict(list)
        pairs = zip(ends.terminals.tolist(), ends.far_terminals.tolist(), strict=True)
        for end, (near, far) in enumerate(pairs):
            found[near, buses[far]].append(end)
        for end, third in ends.third_terminals.items():
            found[int(ends.terminals[end]), buses[third]].append(end)
        return found

    def find(self, meter: Meter) -> tuple[Kind, int, int, int]:
        """The meter's kind, terminal and branch end, and the terminal that it reads against."""
        kind = self.kinds.get(meter.type.lower())
        if kind is None:
            types = ", ".join([*self.kinds, *POSITIONS])
            raise InputError(f"unknown type {shown(meter.type)}; the types are {types}")
        _check_numbers(meter)
        bus = self.bus(meter.bus)
        terminal, other = find_conductors(self.grid, bus, self.terminals[bus], meter.phase)
        if not meter.to_bus:
            if meter.circuit:
                raise InputError("a circuit is given, but no to_bus")
            return kind, terminal, AT_BUS, other
        if kind in VOLTAGES:
            raise InputError(f"{kind.name} is measured at a bus, so to_bus must be empty")
        end = self._end(meter, terminal)
        self._check_end(meter, kind, end)
        return kind, terminal, end, other

    def bus(self, name: str) -> str:
        if name in self.terminals:
            return name
        if not name:
            raise InputError("the bus is empty")
        matches = self._spellings.get(name_key(name), [])
        if len(matches) > 1:
            raise InputError(f"{shown(name)} may be any of the buses {listed(matches)}; give one")
        if not matches:
            hint = "" if name.isdigit() else suggestion(name, self._names())
            raise InputError(f"unknown bus {shown(name)}{hint}")
        return matches[0]

    def _names(self) -> list[str]:
        others = self.grid.other_names
        return [name for bus in self.terminals for name in (bus, *others.get(bus, ()))]

    def on_circuit(self, meter: Meter, ends: list[int]) -> list[int]:
        """Of the ends between the meter's two buses, those on the circuit that it names, if any."""
        if not ends:
            in_phase = f" in phase {shown(meter.phase)}" if meter.phase else ""
            raise InputError(f"no branch joins {between(meter)}{in_phase}")
        if not meter.circuit:
            return ends
        circuits, key = self.grid.ends.circuits, name_key(meter.circuit)
        if chosen := [end for end in ends if key in self.keys_of(circuits[end])]:
            return chosen
        cause = f"no circuit {shown(meter.circuit)} joins {between(meter)}"
        raise InputError(f"{cause}; there are: {self._circuits(ends)}")

    def ambiguity(self, meter: Meter, count: int, ends: list[int]) -> InputError:
        names = self._circuits(ends)
        return InputError(f"{count} branches join {between(meter)}; give a circuit: {names}")

    def _circuits(self, ends: list[int]) -> str:
        return listed(list(dict.fromkeys(self.grid.ends.circuits[end] for end in ends)))

    def _end(self, meter: Meter, terminal: int) -> int:
        ends = self.on_circuit(meter, self._ends.get((terminal, self.bus(meter.to_bus)), []))
        if not meter.circuit:
            chosen = [end for end in ends if self.filed.ends.in_service[end]]
            chosen = chosen or [end for end in ends if self.grid.ends.in_service[end]] or ends[:1]
            # A coupler beside a line is metered only by its circuit.
            ends = [end for end in chosen if not self.filed.ends.couplers[end]] or chosen
        if len(ends) > 1:
            raise self.ambiguity(meter, len(ends), ends)
        return ends[0]

    def _check_end(self, meter: Meter, kind: Kind, end: int) -> None:
        ends = self.grid.ends
        in_service = ends.in_service[end] or self.filed.ends.in_service[end]
        if in_service or self.grid.terminals.nodes[ends.terminals[end]] == DEAD:
            return
        if kind != Kind.ia and abs(meter.value) > IDLE_SIGMAS * meter.sigma:
            raise InputError(
                f"the branch from {between(meter)} is out of service in the grid file, yet its"
                f" {kind.name} reads {meter.value:g}; correct the one or the other"
            )
