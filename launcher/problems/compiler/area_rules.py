"""Each area's `Metering`, cut from the rows and factors of the whole grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from agents.arrays import Floats, Ints, positions
from agents.equations.metering import NO_METER, Metering
from agents.equations.pool import Pool
from agents.equations.switching import ALWAYS
from agents.equations.terms import Taps
from launcher.problems.compiler.coefficients import Varying, terms_of
from launcher.problems.compiler.factors import Factors
from launcher.problems.compiler.formulation import Formulation
from launcher.problems.compiler.roles import Roles
from launcher.problems.compiler.rows import TrackedRows, angle_rows, heads
from launcher.problems.compiler.watch import MATES, Sections


@dataclass(frozen=True, eq=False)
class Whole:
    rows: TrackedRows
    factors: Factors
    roles: Roles
    formulation: Formulation
    varying: Varying
    offsets: Floats
    # The table's meter behind each real reading, and the σ of each of the table's meters.
    meters: Ints
    sigmas: Floats

    @cached_property
    def sections(self) -> Sections:
        return Sections(self.factors.network)

    @cached_property
    def heads(self) -> Ints:
        return heads(self.factors.network)

    @cached_property
    def gate_list(self) -> list[tuple[int, int, int]]:
        return list(self.factors.gates)

    @cached_property
    def row_gates(self) -> Ints:
        rows, factors, readings = self.rows, self.factors, self.roles.readings
        gates = np.full(len(rows.equations.kinds), ALWAYS)
        gates[: len(readings)] = factors.end_gates[readings.ends]
        closed = [factors.network.branches[number].closed for number in rows.tied]
        gates[rows.ties] = list(map(factors.state_gate, rows.tied.tolist(), closed))
        return gates


def area_metering(whole: Whole, rows: Ints, own: Ints) -> tuple[Ints, Metering]:
    """The table's meters that an area with these rows is handed, `own` first; and its rules."""
    factors, network, sites = whole.factors, whole.factors.network, whole.rows.equations.sites[rows]
    terms, mine = terms_of(whole.varying, whole.formulation, rows), set(rows.tolist())
    pools = [k for k, pool in enumerate(factors.pools) if pool.readings[0] in mine]
    nodes = whole.roles.nodes(
        rows, np.flatnonzero(np.isin(network.busbars, network.busbars[sites]))
    )
    used = _factors_used(whole, rows, terms.factors, pools, own)
    gates, windings, _, joins = np.split(
        used, np.searchsorted(used, [factors.first_tap, *factors.first_shares[[0, -1]]])
    )
    taps = [network.windings[k] for k in (windings - factors.first_tap).tolist()]
    own_gates = [whole.gate_list[gate - 1] for gate in gates[1:].tolist()]
    watched, anchored = _watched(whole, rows, nodes)
    switches = sorted(watched.union(branch for branch, _, _ in own_gates) - {MATES})
    statuses = [meter for k in switches for meter, _, _ in network.branches[k].meters]
    tap_meters = np.array([meter for winding in taps for meter in winding.meters], np.int64)
    meters = np.append(own, np.setdiff1d([*statuses, *tap_meters], own)).astype(np.int64)
    row_meters = _row_meters(whole, rows, meters)
    place_of = {meter: place for place, meter in enumerate(meters.tolist())}
    switching = whole.sections.switching(
        switches, own_gates, nodes, whole.heads, anchored, place_of
    )
    leaders, followers = np.searchsorted(nodes, factors.joins[joins - factors.first_shares[-1]]).T
    faint, floors, lost = whole.roles.faint(rows)
    return meters, Metering(
        count=len(meters),
        own=len(own),
        sigmas=whole.sigmas[meters],
        row_meters=row_meters,
        row_nodes=np.searchsorted(nodes, sites),
        row_gates=np.searchsorted(gates, whole.row_gates[rows]),
        offsets=whole.offsets[rows],
        faint_meters=row_meters[faint],
        floors=floors,
        lost_meters=row_meters[lost],
        switching=switching,
        taps=Taps(
            meters=positions(meters, tap_meters),
            firsts=np.cumsum([0] + [len(winding.meters) for winding in taps])[:-1],
            filed=np.array([winding.filed for winding in taps]),
        ),
        pools=[_pool(factors, k, rows, row_meters, gates) for k in pools],
        injections=whole.roles.injections(rows, nodes),
        pseudo=whole.roles.pseudo(rows, nodes, row_meters),
        assumptions=whole.roles.assumptions(rows, nodes),
        phasors=whole.roles.phasors(rows),
        terms=replace(terms, factors=np.searchsorted(used, terms.factors)),
        followers=followers.copy(),
        leaders=leaders.copy(),
    )


def _factors_used(whole: Whole, rows: Ints, in_terms: Ints, pools: list[int], own: Ints) -> Ints:
    """Those of the rows and their pools, and one for each status or tap that the area counts."""
    factors, network = whole.factors, whole.factors.network
    used = [np.array([ALWAYS]), in_terms, whole.row_gates[rows]]
    for k in pools:
        used.append(np.arange(*factors.first_shares[k : k + 2]))
        used.append(factors.end_gates[factors.pools[k].coupler_ends])
    counted = set(own.tolist())
    for k in network.switches:
        if any(meter in counted for meter, _, _ in network.branches[k].meters):
            used.append(np.array([factors.state_gate(k, network.branches[k].closed)]))
    windings = [k for k, one in enumerate(network.windings) if counted.intersection(one.meters)]
    return np.unique(np.concatenate([*used, factors.first_tap + np.array(windings, np.int64)]))


def _watched(whole: Whole, rows: Ints, nodes: Ints) -> tuple[set[int], set[int]]:
    """The switches that decide what is live or a reference; and where others meter an angle."""
    sections, equations = whole.sections, whole.rows.equations
    angles, known = angle_rows(equations), list(whole.rows.grid.known)
    is_own = np.isin(angles, rows)
    anchored = set(sections.of[[*equations.sites[angles[~is_own]], *known]].tolist())
    metered = set(sections.of[equations.sites[angles[is_own]]].tolist())
    switches = sections.feeding(nodes)
    for node in equations.sites[np.intersect1d(whole.rows.references, rows)].tolist():
        switches |= sections.outranking(node, anchored, metered)
    pseudo = rows[(rows >= whole.roles.real) & (rows < len(whole.roles.readings))]
    for node in np.intersect1d(equations.sites[pseudo], whole.heads).tolist():
        switches |= sections.outranking(node, set(), set())
    return switches, anchored


def _row_meters(whole: Whole, rows: Ints, meters: Ints) -> Ints:
    """Pseudo-measurements follow the meters that the area is handed."""
    real, count = np.searchsorted(rows, [whole.roles.real, len(whole.roles.readings)])
    pseudo = len(meters) + np.arange(count - real)
    own = positions(meters, whole.meters[rows[:real]])
    return np.concatenate([own, pseudo, np.full(len(rows) - count, NO_METER)])


def _pool(factors: Factors, number: int, rows: Ints, row_meters: Ints, gates: Ints) -> Pool:
    pooled = factors.pools[number]
    own_rows = np.searchsorted(rows, pooled.readings)
    return Pool(
        busbar=pooled.busbar,
        gates=np.searchsorted(gates, factors.end_gates[pooled.coupler_ends]),
        members=pooled.members,
        meters=row_meters[own_rows],
        rows=own_rows,
        additive=pooled.additive,
    )
