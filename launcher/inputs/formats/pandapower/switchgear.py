"""The switches and taps of a pandapower network, read and set end by end."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.arrays import Flags, Floats
from launcher.grid.controls import SPACER
from launcher.inputs.formats.pandapower.element_tables import SIDES, Side, circuit_name

# A line below this, in per unit, is a closed switch: its current would be lost in rounding.
NO_IMPEDANCE = 1e-10
# What the switch table calls each kind of branch.
SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}


@dataclass(frozen=True, slots=True)
class NetEnd:
    kind: str
    index: int
    side: Side
    bus: int
    far_bus: int

    @property
    def circuit(self) -> str:
        return circuit_name(self.kind, self.index)


def list_ends(net: Any) -> list[NetEnd]:
    """Of every branch, and of every switch between buses, whether it is open or closed."""
    ends = []
    for kind in SIDES:
        table = net.switch[net.switch.et == "b"] if kind == "switch" else net[kind]
        for side in SIDES[kind].values():
            columns = table.index.tolist(), table[side.bus].tolist(), table[side.far_bus].tolist()
            ends += [NetEnd(kind, k, side, bus, far) for k, bus, far in zip(*columns, strict=True)]
    return ends


def switches_at(net: Any, ends: list[NetEnd]) -> dict[int, int]:
    """The end at which each switch of a line or a transformer sits."""
    places = {(SWITCH_KINDS.get(end.kind), end.index, end.bus): k for k, end in enumerate(ends)}
    keys = zip(net.switch.et, net.switch.element, net.switch.bus, strict=True)
    pairs = zip(net.switch.index.tolist(), keys, strict=True)
    return {index: places[key] for index, key in pairs if key in places}


def closed_ends(net: Any, ends: list[NetEnd]) -> Flags:
    states = {kind: net[kind].in_service.to_dict() for kind in SIDES if kind != "switch"}
    states["switch"] = net.switch.closed.to_dict()
    closed = np.array([states[end.kind][end.index] for end in ends], bool)
    closed[[end for k, end in switches_at(net, ends).items() if not states["switch"][k]]] = False
    return closed


def bare_lines(net: Any) -> Any:
    line = net.line
    ohms = np.hypot(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km / line.parallel
    base_ohms = line.from_bus.map(net.bus.vn_kv) ** 2 / net.sn_mva
    return (line.length_km == 0) | (ohms < NO_IMPEDANCE * base_ohms)


def ideal_ends(net: Any, ends: list[NetEnd]) -> Flags:
    bare = {"line": bare_lines(net).to_dict(), "switch": (~(net.switch.z_ohm > 0)).to_dict()}
    return np.array([end.kind in bare and bare[end.kind][end.index] for end in ends], bool)


def table_rows(net: Any, ends: list[NetEnd]) -> list[int]:
    """The row of pandapower's branch table that each end belongs to, or -1."""
    rows: dict[tuple[str, int, int], int] = {}
    for kind, (first, _) in net._pd2ppc_lookups["branch"].items():
        index = net[kind].index[net._impedance_bb_switches] if kind == "switch" else net[kind].index
        windings = range(3 if kind == "trafo3w" else 1)
        keys = [(kind, winding, k) for winding in windings for k in index.tolist()]
        rows |= {key: row for row, key in enumerate(keys, first)}
    return [rows.get((end.kind, end.side.winding, end.index), -1) for end in ends]


def winding_taps(net: Any, ends: list[NetEnd]) -> Floats:
    """As pandapower works them out, for each kind of tap changer."""
    from pandapower.build_branch import _calc_tap_from_dataframe, _trafo_df_from_trafo3w

    ratios = {}
    for kind in (kind for kind in ("trafo", "trafo3w") if len(net[kind])):
        table = net.trafo if kind == "trafo" else _trafo_df_from_trafo3w(net)
        rated = np.array([table["vn_hv_kv"], table["vn_lv_kv"]], np.float64)
        tapped = np.array(_calc_tap_from_dataframe(net, table)[:2]) / rated
        ratios[kind] = tapped.reshape(2, -1, len(net[kind]))
    taps = np.full(len(ends), np.nan)
    for place, end in enumerate(ends):
        if end.kind in ratios:
            row = net[end.kind].index.get_loc(end.index)
            taps[place] = ratios[end.kind][end.side.end, end.side.winding, row]
    return taps


def set_controls(
    net: Any, ends: list[NetEnd], closed: Flags, factors: Floats, apart: Flags
) -> None:
    """`factors` multiply the ratios of the windings."""
    changed = {ends[k].circuit for k in np.flatnonzero(closed != closed_ends(net, ends))}
    switches, alive = switches_at(net, ends), {ends[k].circuit for k in np.flatnonzero(closed)}
    for place, end in enumerate(ends):
        if end.circuit in changed:
            own = [index for index, at in switches.items() if at == place]
            _switch(net, end, own, bool(closed[place]), end.circuit in alive)
        if factors[place] != 1:
            rating = f"vn_{end.side.bus.removesuffix('_bus')}_kv"
            net[end.kind].at[end.index, rating] *= factors[place]
        if apart[place]:
            _space(net, end)


def _switch(net: Any, end: NetEnd, switches: list[int], closed: bool, in_service: bool) -> None:
    import pandapower

    net[end.kind].at[end.index, "closed" if end.kind == "switch" else "in_service"] = in_service
    net.switch.loc[switches, "closed"] = closed
    if in_service and not (closed or switches):
        pandapower.create_switch(net, end.bus, end.index, SWITCH_KINDS[end.kind], closed=False)


def _space(net: Any, end: NetEnd) -> None:
    ohms = SPACER * net.bus.vn_kv[end.bus] ** 2 / net.sn_mva
    if end.kind == "switch":
        net.switch.at[end.index, "z_ohm"] = ohms
        return
    if net.line.at[end.index, "length_km"] == 0:
        net.line.at[end.index, "length_km"] = 1.0
        net.line.loc[end.index, ["r_ohm_per_km", "c_nf_per_km", "g_us_per_km"]] = 0.0
    net.line.at[end.index, "x_ohm_per_km"] = ohms / net.line.at[end.index, "length_km"]
