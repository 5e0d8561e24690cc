"""An OpenDSS model as an unbalanced three-phase grid.

The engine's own system matrix includes loads and sources, and its order of nodes changes between
solves. So the matrix here is summed from the network's elements alone, with nodes found by name.
"""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from pathlib import Path

import msgspec
import numpy as np
from msgspec import structs
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints, from_plain, marked, to_plain
from launcher.files.errors import InputError
from launcher.files.extras import require_extra
from launcher.files.text import listed
from launcher.grid.model import DEAD, Controls, Grid, Terminals, components, summed
from launcher.grid.powerflow import filled_in
from launcher.inputs.formats.opendss import engine
from launcher.inputs.formats.opendss.conductors import find_wiring
from launcher.inputs.formats.opendss.engine import Changes, Circuit, CktElement
from launcher.inputs.formats.opendss.network import PHASE_BASE_MVA, Network, list_ends, places_of

PHASES = {1: "a", 2: "b", 3: "c"}
DEAD_BELOW_PU = 1e-6
# A slight leak to the ground centres a delta winding that would otherwise float.
LEAK = 1e-6, 1e-13
REGULATED = "Taps and capacitors are taken where OpenDSS's controls leave them."


def read_opendss(path: Path) -> Grid:
    model = _Model(_run_engine(path, Changes()), path)
    state = model.volts(model.circuit) / model.bases
    grid = model.grid(model.network, model.bases, np.abs(state) > DEAD_BELOW_PU)
    return replace(
        grid, solve=lambda _: state[grid.terminals.nodes != DEAD], controls=model.controls(grid)
    )


def included_files(path: Path) -> list[Path]:
    """Every file that the master file leads to, as the scripts spell the way there."""
    found = (Path(os.fsdecode(name)) for name in _run_engine(path, Changes()).included)
    return sorted(each for each in found if each.is_file())


class _Model:
    """A solved circuit, from which the grid can be made with its switches and taps anywhere."""

    def __init__(self, circuit: Circuit, path: Path) -> None:
        self.circuit, self.path = circuit, path
        self.names = [(bus.name, wire) for bus in circuit.buses for wire in bus.conductors]
        self.index = {name: terminal for terminal, name in enumerate(self.names)}
        self.bases = _voltage_bases(circuit, path)
        self.injectors = [element for element in circuit.elements if not len(element.siemens)]
        passive = [element for element in circuit.elements if len(element.siemens)]
        passive += [element for element in circuit.disabled if self._has_its_buses(element)]
        self.network = Network(passive, list_ends(passive, self.index))
        self.source_buses = [e.buses[0] for e in self.injectors if e.name.startswith("vsource.")]

    def _has_its_buses(self, element: CktElement) -> bool:
        names = zip(element.buses, element.conductors, strict=True)
        return all(name in self.index or name[1] == 0 for name in names)

    def volts(self, circuit: Circuit) -> Complexes:
        buses = {
            bus.name: dict(zip(bus.conductors, bus.volts, strict=True)) for bus in circuit.buses
        }
        return np.array([buses[bus][conductor] for bus, conductor in self.names])

    def grid(self, network: Network, bases: Floats, energised: Flags) -> Grid:
        currents, places = network.conductor_currents(self.index, bases)
        admittance = summed(currents, places, len(bases))
        pieces = _pieces(admittance)
        live = np.flatnonzero(np.isin(pieces, pieces[energised]))
        if not len(live):
            raise InputError("no bus has a voltage: is the source connected?", self.path)
        nodes = np.full(len(bases), DEAD)
        nodes[live] = np.arange(len(live))
        admittance = admittance[live][:, live]
        fed = [place for element in self.injectors for place in places_of(element, self.index)]
        spots = [bus.position for bus in self.circuit.buses for _ in bus.conductors]
        terminals = Terminals(
            buses=[bus for bus, _ in self.names],
            nodes=nodes,
            passive=~np.isin(np.arange(len(bases)), fed),
            phases=[PHASES.get(conductor, str(conductor)) for _, conductor in self.names],
            base_volts=bases,
            coordinates=np.array([p or (np.nan, np.nan) for p in spots]) if any(spots) else None,
        )
        live_nodes = {self.names[terminal]: node for node, terminal in enumerate(live.tolist())}
        references = _references(self.source_buses, [bus for bus, _ in live_nodes], admittance)
        filed = (self.volts(self.circuit) / bases)[live]
        # The voltages with no load carry every winding's shift and every phase's turn.
        unloaded = filled_in(admittance, references, filed[references], *LEAK)
        base_ohms = bases[live] ** 2 / (PHASE_BASE_MVA * 1e6)
        wired = [e for e in network.elements if any(compress(e.conductors, e.closed))]
        return Grid(
            name=self.path.stem,
            base_mva=PHASE_BASE_MVA,
            terminals=terminals,
            ends=network.branch_ends(currents[:, live], nodes),
            admittance=admittance,
            references=references,
            start_angles=np.angle(unloaded),
            start_magnitudes=np.abs(unloaded),
            solve=lambda _: self._power_flow(network)[live] / bases[live],
            notes=(*self.circuit.notes, *[REGULATED] * self.circuit.regulated),
            path=self.path,
            wiring=find_wiring(wired + self.injectors, live_nodes, admittance, unloaded, base_ohms),
        )

    def _power_flow(self, network: Network) -> Complexes:
        pairs = zip(network.elements, self.network.elements, strict=True)
        changed = [new for new, old in pairs if new is not old]
        return self.volts(_run_engine(self.path, Changes(changed)) if changed else self.circuit)

    @cached_property
    def _all_closed(self) -> Circuit:
        opened = [element for element in self.network.elements if not all(element.closed)]
        closed = [structs.replace(e, closed=[True] * len(e.closed)) for e in opened]
        return _run_engine(self.path, Changes(closed, solve=False))

    def controls(self, grid: Grid) -> Controls:
        live = np.flatnonzero(grid.terminals.nodes != DEAD)
        buses, pieces = np.array(grid.terminals.buses)[live], _pieces(grid.admittance)
        heads = dict.fromkeys([*self.source_buses, *buses[grid.references]])
        nodes = np.concatenate([np.flatnonzero(buses == bus) for bus in heads])
        # What loads alone feed in the file is taken to stay live.
        others = np.delete(np.unique(pieces, return_index=True)[1], pieces[nodes])
        sources = live[np.concatenate([nodes, others])]
        filed = self.network.closed_ends()

        def rebuild(closed: Flags, taps: Floats, apart: Flags) -> Grid:
            network = self.network.edited(closed, taps, lambda: self._all_closed)
            bases = self.bases.copy()
            # OpenDSS gives a dead bus the first base in its list, whatever the bus's level.
            if (closed & ~filed).any():
                levels = {bus.name: bus.base_volts for bus in self._all_closed.buses}
                for terminal in np.flatnonzero(grid.terminals.nodes == DEAD).tolist():
                    bases[terminal] = levels[self.names[terminal][0]] or bases[terminal]
            return self.grid(network, bases, marked(len(bases), sources))

        return Controls(
            branches=np.array([end.element for end in self.network.ends], np.int64),
            closed=filed,
            taps=self.network.winding_taps(),
            ideal=np.zeros(len(filed), bool),
            sources=sources,
            angles=np.angle(self.volts(self.circuit)[sources]),
            rebuild=rebuild,
            per_phase=True,
        )


def _pieces(admittance: sparse.csr_array) -> Ints:
    return components(admittance.shape[0], np.column_stack(admittance.nonzero()))


def _run_engine(path: Path, changes: Changes) -> Circuit:
    require_extra("reading OpenDSS", "opendssdirect", "OpenDSSDirect.py", file=path)
    with tempfile.TemporaryDirectory(prefix="rbj-opendss-") as scratch:
        script = str(path.absolute())
        packed = msgspec.msgpack.encode(changes, enc_hook=to_plain)
        Path(scratch, engine.CHANGES_NAME).write_bytes(packed)
        command = [sys.executable, "-P", "-m", engine.__name__, script, scratch]
        solver = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        written = Path(scratch, engine.RESULT_NAME)
        if solver.returncode == -signal.SIGALRM:
            raise InputError(f"OpenDSS did not finish in {engine.TIMEOUT_S} s", path)
        if not written.exists():
            last_words = solver.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"OpenDSS crashed ({last_words or solver.returncode})", path)
        try:
            result = msgspec.msgpack.decode(
                written.read_bytes(), type=Circuit | str, dec_hook=from_plain
            )
        except msgspec.ValidationError as error:
            raise InputError(f"OpenDSS gave an unusable circuit: {error}", path) from None
    if not isinstance(result, Circuit):
        raise InputError(result)
    return result


def _voltage_bases(circuit: Circuit, path: Path) -> Floats:
    if missing := [bus.name for bus in circuit.buses if bus.base_volts <= 0]:
        raise InputError(
            f"there is no base voltage at {listed(missing, 3)}; end the model with"
            " `Set VoltageBases=[...]`, listing its levels in kV, and `CalcVoltageBases`",
            path,
        )
    return np.array([bus.base_volts for bus in circuit.buses for _ in bus.conductors])


def _references(sources: Sequence[str], buses: Sequence[str], admittance: sparse.csr_array) -> Ints:
    """In each island, the nodes of its first source's bus, or else of its first bus."""
    _, firsts, bus_of = np.unique(buses, return_index=True, return_inverse=True)
    mates = np.column_stack([np.arange(len(buses)), firsts[bus_of]])
    islands = components(len(buses), np.vstack([np.column_stack(admittance.nonzero()), mates]))
    island_of = dict(zip(buses, islands.tolist(), strict=True))
    chosen = {island_of[bus]: bus for bus in reversed([*sources, *buses]) if bus in island_of}
    return np.flatnonzero(np.isin(buses, list(chosen.values())))
