"""Rows of type `status` and `tap`, which say where the grid's switches and taps stand."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agents.arrays import Ints, group
from agents.equations.terms import LEAST_TAP, is_tap
from launcher.files.errors import InputError
from launcher.files.names import name_key
from launcher.grid.controls import controls_of, edited
from launcher.grid.model import Grid, Meter
from launcher.inputs.meters.conductor_pairs import find_conductors
from launcher.inputs.meters.meter_table import Directory, between, is_position, meter_error, places


@dataclass(frozen=True, eq=False)
class Position:
    """What one row says of one branch. A row with no phase may speak of a bank of them."""

    # The row's place among the meters.
    meter: int
    is_status: bool
    branch: int
    # The ends that a status of 1 closes, or those of the winding.
    ends: Ints
    # The ends that a status of 0 opens. A branch that the file has open stays as it is there.
    opens: Ints


def with_positions(grid: Grid, meters: Sequence[Meter], path: Path | None) -> Grid:
    """The grid as its `status` and `tap` rows have it."""
    if not (positions := find_positions(grid, meters, path)):
        return grid
    controls = controls_of(grid)
    closed, opened, taps = controls.closed.copy(), [], controls.taps.copy()
    setters: dict[int, Meter] = {}
    for position in positions:
        meter = meters[position.meter]
        earlier = meter if position.is_status else setters.setdefault(position.ends[0], meter)
        if cause := _fault(meter, position, earlier):
            raise meter_error(meter, cause, path)
        if position.is_status:
            closed[position.ends] = True
            opened += position.opens.tolist() * (meter.value == 0)
        else:
            taps[position.ends] = meter.value
    closed[opened] = False
    try:
        return edited(grid, closed, taps)
    except InputError as error:
        raise InputError(f"with its status and tap rows applied, {error}", path) from None


def _fault(meter: Meter, position: Position, earlier: Meter) -> str | None:
    if position.is_status:
        wrong = f"a status is 1 for closed or 0 for open, not {meter.value:g}"
        return None if meter.value in (0, 1) else wrong
    if not is_tap(np.array(meter.value)):
        return (
            f"a tap is the winding's ratio, such as 1.025, and not a step's number; {meter.value:g}"
            f" is outside {LEAST_TAP:g} to {1 / LEAST_TAP:g}"
        )
    if earlier.value != meter.value:
        return f"this winding has one tap, and {places([earlier.place])} gives it {earlier.value:g}"
    return None


def find_positions(grid: Grid, meters: Sequence[Meter], path: Path | None) -> list[Position]:
    positions, finder = [], None
    for place, meter in enumerate(meters):
        if is_position(meter.type):
            try:
                finder = finder or _Finder(grid)
                positions += finder.find(place, meter)
            except InputError as error:
                raise meter_error(meter, str(error), path) from None
    return positions


class _Finder:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.controls, self.directory = grid, controls_of(grid), Directory(grid)
        self.ends_of = group(self.controls.branches)
        self.buses = np.array(grid.terminals.buses, object)[grid.ends.terminals]
        self.ends_at: dict[str, list[int]] = defaultdict(list)
        for end, bus in enumerate(self.buses):
            self.ends_at[bus].append(end)

    def find(self, place: int, meter: Meter) -> list[Position]:
        if not meter.to_bus:
            raise InputError(f"a {meter.type.lower()} belongs to a branch, so it needs a to_bus")
        bus, far = self.directory.bus(meter.bus), self.directory.bus(meter.to_bus)
        is_status, positions = meter.type.lower() == "status", []
        if is_status and (end := self._named_switch(meter, bus, far)) is not None:
            own = np.array([end])
            return [Position(place, True, int(self.controls.branches[end]), own, own)]
        phases = self.directory.terminals[bus]
        terminal = find_conductors(self.grid, bus, phases, meter.phase)[0] if meter.phase else None
        for branch in self._branches(meter, bus, far, terminal, is_status):
            ends = self.ends_of[branch]
            if not is_status:
                ends = ends[self.buses[ends] == bus]
            elif terminal is not None and self.controls.per_phase:
                ends = self._conductor(ends, terminal)
            closed = self.controls.closed[ends]
            opens = ends if closed.all() else ends[~closed]
            positions.append(Position(place, is_status, branch, ends, opens))
        return positions

    def _named_switch(self, meter: Meter, bus: str, far: str) -> int | None:
        end = self.controls.switches.get(name_key(meter.circuit))
        if end is None or not {bus, far} <= set(self.buses[self._mates(end)]):
            return None
        return end

    def _mates(self, end: int) -> Ints:
        return self.ends_of[int(self.controls.branches[end])]

    def _is_to_itself(self, end: int) -> bool:
        """A shunt, or a line with both ends on one bus."""
        return len(set(self.buses[self._mates(end)])) == 1

    def _branches(
        self, meter: Meter, bus: str, far: str, terminal: int | None, is_status: bool
    ) -> list[int]:
        """The one branch between the buses in each phase, or in the phase that is named."""
        terminals = self.grid.ends.terminals
        joining = [
            end
            for end in self.ends_at[bus]
            if (bus != far or self._is_to_itself(end))
            and far in self.buses[self._mates(end)]
            and terminal in (None, terminals[end])
        ]
        ends = self.directory.on_circuit(meter, joining)
        if not is_status:
            ends = [end for end in ends if not np.isnan(self.controls.taps[end])]
            if not ends:
                raise InputError(
                    f"the branch from {between(meter)} has no winding whose tap can be set"
                )
        branches = list(dict.fromkeys(self.controls.branches[ends].tolist()))
        # The units of a bank may share a neutral, but each has a phase to itself.
        shared = np.bincount(terminals[ends])[terminals[ends]] > 1
        if set(self.controls.branches[ends][~shared]) != set(branches):
            raise self.directory.ambiguity(meter, len(branches), joining)
        return branches

    def _conductor(self, ends: Ints, terminal: int) -> Ints:
        """A branch's end at this terminal, and those in the same place at its other buses."""
        near = ends[self.grid.ends.terminals[ends] == terminal][0]
        sides = [ends[self.buses[ends] == bus] for bus in dict.fromkeys(self.buses[ends])]
        own = next(side for side in sides if near in side)
        rank = int(np.argmax(own == near))
        return np.array([side[rank] for side in sides if len(side) == len(own)])
