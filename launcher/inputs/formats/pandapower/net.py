"""A pandapower JSON file as a grid.

pandapower works out every branch's parameters, joins buses across closed switches and finds what
is energised. Buses are named by their index, as in its own tables.
"""

import copy
import json
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints
from launcher.files.errors import InputError
from launcher.files.extras import require_extra
from launcher.grid.model import (
    DEAD,
    BranchEnds,
    Controls,
    Grid,
    Terminals,
    components,
    no_load_angles,
)
from launcher.grid.powerflow import filled_in
from launcher.inputs.formats.libraries import in_library
from launcher.inputs.formats.pandapower import switchgear
from launcher.inputs.formats.pandapower.element_tables import (
    MeasurementTable,
    circuit_name,
    injectors,
    scheduled_powers,
)
from launcher.inputs.formats.pandapower.safe_json import read_plain_json
from launcher.inputs.formats.pandapower.saved_options import apply_saved_options
from launcher.inputs.formats.pandapower.switchgear import NetEnd

UNUSABLE = "pandapower cannot use this network"


def read_pandapower(path: Path) -> Grid:
    text = read_plain_json(path)
    require_extra("reading pandapower files", "pandapower", file=path)
    with in_library(UNUSABLE, path):
        net = _parsed(text)
        ends = switchgear.list_ends(net)
        closed, ideal = switchgear.closed_ends(net, ends), switchgear.ideal_ends(net, ends)
        switches = switchgear.switches_at(net, ends)
        grid, case = _grid(net, ends, path)
        sources, angles = _sources(net, case, grid)
        filed = switchgear.winding_taps(net, ends)

    # Making a grid alters the network, and few runs need a second one.
    pristine = cache(lambda: _parsed(text))

    def rebuild(closed: Flags, taps: Floats, apart: Flags) -> Grid:
        with in_library(UNUSABLE, path):
            changed = copy.deepcopy(pristine())
            factors = np.nan_to_num(taps / filed, nan=1.0)
            switchgear.set_controls(changed, ends, closed, factors, apart)
            return _grid(changed, ends, path)[0]

    controls = Controls(
        branches=np.unique([end.circuit for end in ends], return_inverse=True)[1],
        closed=closed,
        taps=filed,
        ideal=ideal,
        sources=sources,
        angles=angles,
        rebuild=rebuild,
        dangling=not net.user_pf_options.get("neglect_open_switch_branches"),
        switches={circuit_name("switch", index): end for index, end in switches.items()},
    )
    return replace(grid, controls=controls)


def _parsed(text: str) -> Any:
    import pandapower

    return pandapower.from_json_string(text, convert=True)


def _sources(net: Any, case: Any, grid: Grid) -> tuple[Ints, Floats]:
    """The terminals of the slack buses, in the order of their nodes, and their angles."""
    from pandapower.pypower.idx_bus import VA

    gens, grids = net.gen[net.gen.slack & net.gen.in_service], net.ext_grid[net.ext_grid.in_service]
    sources = net.bus.index.get_indexer([*grids.bus, *gens.bus])
    sources = sources[grid.terminals.nodes[sources] != DEAD]
    sources = sources[np.argsort(grid.terminals.nodes[sources], kind="stable")]
    return sources, np.deg2rad(case["bus"][net._pd2ppc_lookups["bus"][net.bus.index[sources]], VA])


class _Network:
    """pandapower's branches in service, between our nodes."""

    def __init__(self, net: Any, case: Any) -> None:
        from pandapower.pypower.idx_brch import BR_R, BR_X, F_BUS, SHIFT, T_BUS
        from pandapower.pypower.makeYbus import makeYbus

        in_service: Flags = case["internal"]["branch_is"].copy()
        # An extended ward's inner branch leads to a source, so it is part of the bus's injection.
        in_service[slice(*net._pd2ppc_lookups["branch"].get("xward", (0, 0)))] = False
        table = case["branch"][in_service[case["internal"]["branch_is"]]]
        whole, first, second = map(sparse.csr_array, makeYbus(case["baseMVA"], case["bus"], table))
        table, bus_rows = table.real, net._pd2ppc_lookups["bus"][net.bus.index]
        ends = table[:, [F_BUS, T_BUS]].astype(np.int64)
        kept = np.union1d(ends, bus_rows[(bus_rows >= 0) & (bus_rows < len(case["bus"]))])
        # In pandapower's tables: the rows of the buses that become nodes, and of the branches.
        self.buses, self.rows = case["bus"][kept], np.flatnonzero(in_service)
        self.nodes = np.where(np.isin(bus_rows, kept), np.searchsorted(kept, bus_rows), DEAD)
        self.admittance = whole[kept][:, kept]
        self.pairs = np.searchsorted(kept, ends)
        self.shifts = np.deg2rad(table[:, SHIFT])
        self.stiffness = 1 / np.hypot(table[:, BR_R], table[:, BR_X])
        # A row for each branch's first end, then a row for each one's second.
        self.currents = sparse.csr_array(sparse.vstack([first, second]))[:, kept]


def _grid(net: Any, ends: list[NetEnd], path: Path) -> tuple[Grid, Any]:
    """The grid, and pandapower's own tables of it."""
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower.idx_bus import BUS_TYPE, REF, VA

    if len(net.get("tcsc", ())) and net.tcsc.in_service.any():
        raise InputError("a TCSC has no fixed impedance; replace it with an `impedance`", path)
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        raise InputError("no ext_grid or slack gen is in service, so nothing is energised", path)
    jumpers = _replace_jumpers(net)
    notes = apply_saved_options(net)
    _, case = _pd2ppc(net)
    network = _Network(net, case)
    if not np.isfinite(network.admittance.data).all():
        raise InputError("a branch or shunt has a missing or impossible parameter", path)
    size, slacks = len(network.buses), np.flatnonzero(network.buses[:, BUS_TYPE] == REF)
    islands = components(size, network.pairs)
    references = slacks[np.unique(islands[slacks], return_index=True)[1]]
    angles = np.deg2rad(network.buses[references, VA])
    devices = injectors(net)
    terminals = Terminals(
        buses=[str(bus) for bus in net.bus.index],
        nodes=network.nodes,
        base_volts=net.bus.vn_kv.to_numpy(float) * (1000 / np.sqrt(3)),
        passive=~net.bus.index.isin(list(devices)),
        coordinates=_coordinates(net),
        shunts=_shunts(net, case),
        injections=scheduled_powers(net) / net.sn_mva,
        devices=np.array([len(devices.get(bus, ())) for bus in net.bus.index]),
    )
    table = MeasurementTable(net, path)
    grid = Grid(
        name=path.stem,
        base_mva=float(net.sn_mva),
        terminals=terminals,
        ends=_branch_ends(net, network, ends, jumpers),
        admittance=network.admittance,
        references=references,
        start_angles=no_load_angles(
            size, network.pairs, network.shifts, network.stiffness, references, angles
        ),
        solve=partial(_power_flow, net, path),
        meters=table,
        notes=(*notes, *table.notes),
        path=path,
    )
    return grid, case


def _replace_jumpers(net: Any) -> set[str]:
    """Put a closed switch in the place of each line with no impedance, and name those lines."""
    import pandapower

    line, switch, bare = net.line, net.switch, switchgear.bare_lines(net)
    opened = line.index.isin(switch.element[(switch.et == "l") & ~switch.closed])
    jumpers = line[bare & line.in_service & ~opened]
    for jumper in jumpers.itertuples():
        pandapower.create_switch(net, jumper.from_bus, jumper.to_bus, "b")
        siemens_per_km = jumper.g_us_per_km * 1e-6 - 2e-9j * np.pi * net.f_hz * jumper.c_nf_per_km
        mva = siemens_per_km * jumper.length_km * jumper.parallel
        mva *= net.bus.vn_kv[jumper.from_bus] ** 2
        for bus in jumper.from_bus, jumper.to_bus:
            pandapower.create_shunt(net, bus, q_mvar=mva.imag / 2, p_mw=mva.real / 2)
    line.loc[bare, ["length_km", "x_ohm_per_km", "in_service"]] = 1.0, 1.0, False
    return {circuit_name("line", index) for index in jumpers.index}


def _shunts(net: Any, case: Any) -> Complexes:
    """Each bus's own shunt admittance, which pandapower's model has summed over joined buses."""
    from pandapower.build_bus import _calc_shunts_and_add_on_ppc
    from pandapower.pypower.idx_bus import BASE_KV, BS, GS

    joined, count = net._pd2ppc_lookups["bus"], len(net.bus)
    # Star points and the like share one spare row.
    apart, table = np.full_like(joined, count), np.zeros((count + 1, case["bus"].shape[1]))
    apart[net.bus.index], table[:count, BASE_KV] = np.arange(count), net.bus.vn_kv
    net._pd2ppc_lookups["bus"] = apart
    _calc_shunts_and_add_on_ppc(net, {"bus": table})
    net._pd2ppc_lookups["bus"] = joined
    return np.asarray((table[:count, GS] + 1j * table[:count, BS]) / net.sn_mva)


def _branch_ends(net: Any, network: _Network, ends: list[NetEnd], jumpers: set[str]) -> BranchEnds:
    """`jumpers` are the lines that act as closed switches."""
    nodes, count = network.nodes, len(network.rows)
    place_of = {row: place for place, row in enumerate(network.rows.tolist())}
    rows = np.array([place_of.get(row, DEAD) for row in switchgear.table_rows(net, ends)], np.int64)
    sources = rows + count * np.array([end.side.end for end in ends], np.int64)
    terminals = net.bus.index.get_indexer([end.bus for end in ends])
    far_terminals = net.bus.index.get_indexer([end.far_bus for end in ends])
    circuits = [end.circuit for end in ends]
    shut = net.switch.index[net.switch.closed & ~(net.switch.z_ohm > 0)]
    couplers = jumpers | {circuit_name("switch", index) for index in shut}
    live = (rows != DEAD) & (nodes[terminals] != DEAD)
    used = np.flatnonzero(live)
    choose = sparse.csr_array((np.ones(len(used)), (used, sources[used])), (len(live), 2 * count))
    joined = (nodes[terminals] != DEAD) & (nodes[terminals] == nodes[far_terminals])
    return BranchEnds(
        terminals=np.array(terminals, np.int64),
        far_terminals=np.array(far_terminals, np.int64),
        circuits=circuits,
        currents=sparse.csr_array(choose @ network.currents),
        in_service=live | (np.isin(circuits, list(couplers)) & joined),
    )


def _coordinates(net: Any) -> Floats | None:
    points = np.full((len(net.bus), 2), np.nan)
    for row, shape in enumerate(net.bus.get("geo", ())):
        try:
            points[row] = json.loads(str(shape))["coordinates"][:2]
        except (ValueError, TypeError, LookupError):
            continue
    return points if np.isfinite(points).any() else None


def _power_flow(net: Any, path: Path, grid: Grid) -> Complexes:
    import pandapower

    # No mismatch can be brought below the rounding error of the stiffest branch.
    tolerance = max(1e-10, 1e-14 * np.abs(grid.admittance.data).max(initial=0))
    with in_library("pandapower's power flow fails", path):
        pandapower.runpp(net, tolerance_mva=tolerance, max_iteration=50, numba=False)
    nodes = grid.terminals.nodes
    solved = net.res_bus.loc[net.bus.index[nodes != DEAD]]
    voltages = solved.vm_pu * np.exp(1j * np.deg2rad(solved.va_degree))
    return filled_in(grid.admittance, nodes[nodes != DEAD], voltages)
