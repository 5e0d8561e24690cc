"""Measurements that have found their places on a grid."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints
from agents.models.phasor import GROUND, Reading
from launcher.files.tables import Table
from launcher.grid.model import DEAD, Grid
from launcher.inputs.meters.conductor_pairs import phase_names, voltage_bases

AT_BUS = WHOLE_BUS = -1


class Kind(IntEnum):
    """The types of measurement, named as in the CSV."""

    v_re = 0
    v_im = 1
    vm = 2
    va = 3
    i_re = 4
    i_im = 5
    im = 6
    ia = 7
    p = 8
    q = 9
    i_p = 10
    i_q = 11


VOLTAGES = (Kind.v_re, Kind.v_im, Kind.vm, Kind.va)
CURRENTS = (Kind.i_re, Kind.i_im, Kind.im, Kind.ia, Kind.i_p, Kind.i_q)
POWERS = (Kind.p, Kind.q)
LINEAR = (Kind.v_re, Kind.v_im, Kind.i_re, Kind.i_im)
WITH_ANGLE = (*LINEAR, Kind.va, Kind.ia)
# The part of its phasor that each kind reads.
PARTS = np.array(
    [Reading.REAL, Reading.IMAGINARY, Reading.MAGNITUDE, Reading.ANGLE] * 2
    + [Reading.ACTIVE, Reading.REACTIVE, Reading.ACTIVE_CURRENT, Reading.REACTIVE_CURRENT]
)


@dataclass(frozen=True, eq=False)
class Readings:
    """One entry for each measurement, in the units of the CSV."""

    kinds: Ints
    terminals: Ints
    # The branch end of a flow, or AT_BUS.
    ends: Ints
    values: Floats
    sigmas: Floats
    # The terminal that the meter reads against, or GROUND; and its device, or WHOLE_BUS.
    returns: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    devices: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def __post_init__(self) -> None:
        for name, usual in ("returns", GROUND), ("devices", WHOLE_BUS):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self), usual))

    def __len__(self) -> int:
        return len(self.kinds)

    def take(self, rows: Ints | Flags) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    def followed_by(self, more: "Readings") -> Self:
        pairs = {f.name: (getattr(self, f.name), getattr(more, f.name)) for f in fields(self)}
        return replace(self, **{name: np.concatenate(pair) for name, pair in pairs.items()})

    def return_nodes(self, grid: Grid) -> Ints:
        """The node that each voltage or power is read against. A dead one is as the GROUND."""
        nodes = grid.terminals.nodes[self.returns]
        to_ground = (self.returns == GROUND) | (nodes == DEAD) | np.isin(self.kinds, CURRENTS)
        return np.where(to_ground, GROUND, nodes)

    def live(self, grid: Grid) -> Flags:
        """False on a dead bus, or a branch that is out of service."""
        in_service = np.append(grid.ends.in_service, True)[self.ends]
        return np.asarray((grid.terminals.nodes[self.terminals] != DEAD) & in_service)

    def on_couplers(self, grid: Grid) -> Flags:
        return np.append(grid.ends.couplers, False)[self.ends]

    def sources(self, grid: Grid) -> Ints:
        """The row of `phasor_rows` that each live measurement reads, if it is to the ground."""
        nodes = grid.terminals.nodes[self.terminals]
        currents = np.where(self.ends == AT_BUS, grid.size + nodes, 2 * grid.size + self.ends)
        return np.where(np.isin(self.kinds, VOLTAGES), nodes, currents)

    def table(self, grid: Grid) -> Table:
        """The columns of a measurements CSV, less `circuit` and `phase` if they would be empty."""
        buses = np.array([*grid.terminals.buses, ""], object)
        table: Table = {
            "type": np.array([kind.name for kind in Kind], object)[self.kinds].tolist(),
            "bus": buses[self.terminals].tolist(),
            "to_bus": buses[np.append(grid.ends.far_terminals, -1)[self.ends]].tolist(),
        }
        if (self.ends != AT_BUS).any():
            table["circuit"] = np.array([*grid.ends.circuits, ""], object)[self.ends].tolist()
        if grid.terminals.phases is not None:
            table["phase"] = phase_names(grid, self.terminals, self.returns)
        return table | {"value": self.values.tolist(), "sigma": self.sigmas.tolist()}


def phasor_rows(grid: Grid) -> sparse.csr_array:
    """Times the voltages: each node's voltage, each node's injection, then each end's flow."""
    identity = sparse.eye_array(grid.size, dtype=complex, format="csr")
    return sparse.csr_array(sparse.vstack([identity, grid.admittance, grid.ends.currents]))


def true_values(grid: Grid, readings: Readings, voltages: Complexes) -> Floats:
    return np.asarray(perfect_meters(grid, readings)(voltages[None])[0])


def perfect_meters(grid: Grid, readings: Readings) -> Callable[[Complexes], Floats]:
    """From frames × nodes of voltages to frames × meters of what perfect meters would read.

    Merged buses share their node's injection equally.
    """
    nodes, active = grid.terminals.nodes, ~grid.terminals.passive
    sharers = np.bincount(nodes[active & (nodes != DEAD)], minlength=grid.size)[nodes]
    shares = np.where(sharers > 0, active / np.maximum(sharers, 1), 0.0)
    injected = (readings.ends == AT_BUS) & ~np.isin(readings.kinds, VOLTAGES)
    rows = phasor_rows(grid)[readings.sources(grid)]
    alone = np.bincount(nodes[nodes != DEAD], minlength=grid.size)[nodes] == 1
    weights = np.where(injected, np.where(alone, 1, shares)[readings.terminals], 1)
    own, returns = nodes[readings.terminals], readings.return_nodes(grid)
    bases = voltage_bases(grid, readings.terminals, readings.returns)
    is_voltage, chosen = np.isin(readings.kinds, VOLTAGES), PARTS[readings.kinds]

    def read(voltages: Complexes) -> Floats:
        across = voltages[:, own] - np.where(returns == GROUND, 0, voltages[:, returns])
        phasors = np.where(is_voltage, across / bases, np.asarray(rows @ voltages.T).T * weights)
        powers = grid.base_mva * across * phasors.conj()
        parts = [phasors.real, phasors.imag, powers.real, powers.imag, np.abs(phasors)]
        aligned = np.exp(1j * np.angle(across)) * phasors.conj()
        parts += [np.angle(phasors, deg=True), aligned.real, aligned.imag]
        return np.asarray(np.choose(chosen, parts))

    return read
