"""Each area's `Metering`, cut from the rows and factors of the whole grid."""

import numpy as np
from msgspec.structs import replace

from agents.arrays import Ints, positions
from agents.equations.metering import NO_METER, NO_NODE, Metering
from agents.equations.pool import Pool
from agents.equations.switching import ALWAYS
from agents.equations.terms import Taps
from agents.equations.variables import GridVariables
from launcher.inputs.meters.readings import CURRENTS
from launcher.problems.compiler.coefficients import terms_of
from launcher.problems.compiler.factors import Factors
from launcher.problems.compiler.template import Template
from launcher.problems.compiler.watch import MATES
from launcher.problems.parts import Part, whole_part

# In per unit or radians: how far from the start a point with some current everywhere lies.
NUDGE = 0.02


def whole_metering(template: Template) -> Metering:
    """That of one area that holds the whole grid, and is handed the whole table."""
    part = whole_part(template.formulation.model)
    return area_metering(template, part, np.arange(len(template.sigmas)))[1]


def area_metering(template: Template, part: Part, own: Ints) -> tuple[Ints, Metering]:
    """The table's meters that an area is handed, `own` first; and its rules."""
    rows = part.rows
    factors, network = template.factors, template.factors.network
    sites = template.rows.equations.sites[rows]
    terms, mine = terms_of(template.varying, template.formulation, rows), set(rows.tolist())
    pools = [k for k, pool in enumerate(factors.pools) if pool.readings[0] in mine]
    variable_nodes = template.formulation.nodes[part.columns]
    own_nodes = variable_nodes[: part.own]
    anchored = _anchored(template, rows)
    heads = _heads(template, own_nodes, anchored)
    seen = np.concatenate([sites, heads, np.intersect1d(own_nodes, network.normally_dead)])
    # An area that holds the whole grid numbers the nodes as the grid does.
    is_whole = part.own == template.formulation.model.size
    is_seen = np.isin(network.busbars, network.busbars[seen]) | is_whole
    nodes = template.roles.nodes(rows, np.flatnonzero(is_seen))
    used = _factors_used(template, rows, terms.factors, pools, own)
    cuts = np.searchsorted(used, [factors.first_tap, *factors.first_shares[[0, -1]]])
    gates, windings, _, joins = np.split(used, cuts)
    taps = [network.windings[k] for k in (windings - factors.first_tap).tolist()]
    own_gates = [template.gate_list[gate - 1] for gate in gates[1:].tolist()]
    watched = _watched(template, rows, nodes, heads, anchored)
    switches = sorted(watched.union(branch for branch, _, _ in own_gates) - {MATES})
    statuses = [meter for k in switches for meter, _, _ in network.branches[k].meters]
    tap_meters = np.array([meter for winding in taps for meter in winding.meters], np.int64)
    meters = np.append(own, np.setdiff1d([*statuses, *tap_meters], own)).astype(np.int64)
    row_meters = _row_meters(template, rows, meters)
    place_of = {meter: place for place, meter in enumerate(meters.tolist())}
    sections = template.sections.known_to(switches, np.append(nodes, variable_nodes))
    switching = template.sections.switching(
        switches, own_gates, nodes, sections, anchored, place_of
    )
    leaders, followers = np.searchsorted(nodes, factors.joins[joins - factors.first_shares[-1]]).T
    faint, floors, lost = template.roles.faint(rows)
    return meters, Metering(
        count=len(meters),
        own=len(own),
        sigmas=template.sigmas[meters],
        row_meters=row_meters,
        row_nodes=np.searchsorted(nodes, sites),
        row_gates=np.searchsorted(gates, template.row_gates[rows]),
        offsets=-template.formulation.model.values[rows],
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
        injections=template.roles.injections(rows, nodes),
        pseudo=template.roles.pseudo(rows, nodes, row_meters),
        assumptions=template.roles.assumptions(rows, nodes),
        phasors=template.roles.phasors(rows),
        terms=replace(terms, factors=np.searchsorted(used, terms.factors)),
        followers=followers.copy(),
        leaders=leaders.copy(),
        own_nodes=np.where(np.isin(own_nodes, nodes), np.searchsorted(nodes, own_nodes), NO_NODE),
        tie_rows=np.flatnonzero(np.isin(rows, template.rows.ties)),
        variables=_variables(template, rows, part.columns, sections),
        earthing=template.roles.earthing(rows),
    )


def _factors_used(
    template: Template, rows: Ints, in_terms: Ints, pools: list[int], own: Ints
) -> Ints:
    """Those of the rows and their pools, and one for each status or tap that the area counts."""
    factors, network = template.factors, template.factors.network
    used = [np.array([ALWAYS]), in_terms, template.row_gates[rows]]
    for k in pools:
        used.append(np.arange(*factors.first_shares[k : k + 2]))
        used.append(factors.end_gates[factors.pools[k].coupler_ends])
    counted = set(own.tolist())
    for k in network.switches:
        if any(meter in counted for meter, _, _ in network.branches[k].meters):
            used.append(np.array([factors.state_gate(k, network.branches[k].closed)]))
    windings = [k for k, one in enumerate(network.windings) if counted.intersection(one.meters)]
    return np.unique(np.concatenate([*used, factors.first_tap + np.array(windings, np.int64)]))


def _variables(template: Template, rows: Ints, columns: Ints, sections: Ints) -> GridVariables:
    network, formulation = template.factors.network, template.formulation
    equations = template.rows.equations
    grid, (ranks, angles) = network.grid, network.sources
    nodes, parts = (index[columns] for index in np.nonzero(formulation.free))
    is_angle = formulation.polar[nodes] & (parts == 1)
    sources = np.flatnonzero(is_angle & np.isin(nodes, network.heads))
    # Named by terminals, so that they do not depend on which switches have a meter.
    names, count = grid.first_terminals, len(grid.terminals.nodes) + grid.size
    nudges = NUDGE * np.random.default_rng(0).standard_normal((count, 2))
    return GridVariables(
        nodes=names[nodes],
        buses=np.bincount(grid.terminals.nodes + 1, minlength=grid.size + 1)[nodes + 1],
        sections=np.searchsorted(sections, network.sections[nodes]),
        origins=template.origins[columns],
        nudges=nudges[names[network.busbars[nodes]], parts],
        section_names=sections,
        fixed_sections=np.flatnonzero(np.isin(sections, network.sections[~formulation.free[:, 1]])),
        sources=sources,
        ranks=ranks[nodes[sources]],
        source_angles=angles[nodes[sources]],
        angle_rows=np.flatnonzero(equations.reads_angle[rows]),
        current_rows=np.flatnonzero((np.isin(equations.kinds, CURRENTS) & equations.metered)[rows]),
    )


def _anchored(template: Template, rows: Ints) -> set[int]:
    """The sections in which a voltage is given, or another area meters an angle."""
    elsewhere = template.rows.equations.reads_angle
    elsewhere[rows] = False
    nodes = [*template.rows.equations.sites[elsewhere], *template.rows.grid.known]
    return set(template.sections.of[nodes].tolist())


def _heads(template: Template, own_nodes: Ints, anchored: set[int]) -> Ints:
    """The own nodes whose angle may have to be held when other areas are out of reach."""
    nodes, formulation = np.intersect1d(own_nodes, template.sections.heads), template.formulation
    is_anchored = np.isin(template.sections.of[nodes], list(anchored))
    return nodes.compress(formulation.polar[nodes] & formulation.free[nodes, 1] & ~is_anchored)


def _watched(
    template: Template, rows: Ints, nodes: Ints, heads: Ints, anchored: set[int]
) -> set[int]:
    """The switches that decide what is live, or a reference."""
    sections, equations = template.sections, template.rows.equations
    metered = set(sections.of[equations.sites[rows[equations.reads_angle[rows]]]].tolist())
    switches = sections.feeding(nodes)
    for node in heads.tolist():
        switches |= sections.outranking(node, anchored, metered)
    pseudo = rows[(rows >= template.roles.real) & (rows < len(template.roles.readings))]
    for node in np.intersect1d(equations.sites[pseudo], sections.heads).tolist():
        switches |= sections.outranking(node, set(), set())
    return switches


def _row_meters(template: Template, rows: Ints, meters: Ints) -> Ints:
    """Pseudo-measurements follow the meters that the area is handed."""
    real, count = np.searchsorted(rows, [template.roles.real, len(template.roles.readings)])
    pseudo = len(meters) + np.arange(count - real)
    own = positions(meters, template.meters[rows[:real]])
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
