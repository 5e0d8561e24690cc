"""The stage `islands`: what each electrical island of a frame has, in all areas together.

An island's start turns to face its voltage phasors, whose angles come from a clock. With no angle
meter, its best source is the reference.
"""

import numpy as np

from agents.arrays import Floats, Ints, marked, sum_by
from agents.equations.metering import NO_NODE
from agents.equations.switching import NO_SOURCE
from agents.equations.variables import ASSUMED, ASSUMED_IF_FLOATING, Earthing
from agents.estimation.estimate import Estimate
from agents.tree.collectives import over_areas, over_groups
from agents.tree.conversation import Program


def find_islands(estimate: Estimate, angles: Ints) -> Program[None]:
    """`angles` are the variables that turn."""
    metering = estimate.metering
    assert metering is not None and metering.variables is not None
    if metering.earthing is not None:
        yield from _choose_earthing(estimate, metering.earthing)
    variables, topology = metering.variables, metering.switching.topology(estimate.readings)
    names, present = variables.section_names, estimate.present
    row_sections = metering.switching.node_sections[metering.row_nodes]

    def by_section(rows: Ints, values: np.ndarray) -> Floats:
        return sum_by(row_sections[rows], values.astype(float), len(names))

    rows, pulls = metering.phasors.pulls(np.where(present, estimate.rows.values, np.nan))
    facts = np.broadcast_arrays(
        *_best_sources(estimate),
        names,
        by_section(rows, pulls.real),
        by_section(rows, pulls.imag),
        by_section(variables.angle_rows, present[:, variables.angle_rows]),
        by_section(variables.current_rows, present[:, variables.current_rows]),
        marked(len(names), variables.fixed_sections),
    )
    joined_to = names[topology.sections]
    sums, best = yield from over_groups(estimate.talk, names, joined_to, np.stack(facts, axis=2))
    merits, shifts, estimate.islands = np.moveaxis(best[:, variables.sections, :3], 2, 0)
    real, imaginary, metered, currents, fixed = np.moveaxis(sums[:, variables.sections, 3:], 2, 0)
    estimate.has_currents, is_adrift = currents > 0, (metered == 0) & (fixed == 0)
    turns = np.where(is_adrift, shifts, np.arctan2(imaginary, real) * (fixed == 0))
    z, sources, held = estimate.state.z, variables.sources, np.zeros(turns.shape, bool)
    held[:, sources] = is_adrift[:, sources] & (merits[:, sources] == -variables.ranks)
    z[:, angles] += turns[:, angles]
    z[:, sources] = np.where(held[:, sources], variables.source_angles, z[:, sources])
    estimate.hold(held)


def _best_sources(estimate: Estimate) -> Floats:
    """For each section: minus the rank of its best own source, and how far that is turned."""
    metering = estimate.metering
    assert metering is not None and metering.variables is not None
    variables = metering.variables
    is_own = variables.sources < estimate.own
    sources, is_offered = variables.sources[is_own], np.ones((1, is_own.sum()), bool)
    if estimate.talk.place.absent:
        # A better source or an angle meter may be in an area that is out of reach.
        topology = metering.switching.topology(estimate.readings)
        nodes = metering.own_nodes[sources]
        is_sure = np.pad(topology.is_reference & ~topology.anchored, ((0, 0), (0, 1)))
        is_offered = is_sure[:, nodes] & (nodes != NO_NODE)
    best = np.zeros((2, len(is_offered), len(variables.section_names)))
    best[0], sections = -NO_SOURCE, variables.sections[sources]
    best[0][:, sections] = -np.where(is_offered, variables.ranks[is_own], NO_SOURCE)
    best[1][:, sections] = is_offered * (variables.source_angles[is_own] - estimate.start[sources])
    return best


def _choose_earthing(estimate: Estimate, earthing: Earthing) -> Program[None]:
    rows, roles = earthing.rows, earthing.roles
    groups, which = np.unique(earthing.groups, return_inverse=True)
    present = estimate.present[:, rows].astype(float)
    counts = sum_by(4 * which + roles, present, 4 * len(groups)).reshape(len(present), -1, 4)
    sums, _ = yield from over_groups(estimate.talk, groups, groups, counts[:, :, :2])
    to_earth, between_conductors = np.moveaxis(sums[:, which], 2, 0)
    is_wanted = (to_earth < 2) & ((between_conductors > 0) | (roles == ASSUMED_IF_FLOATING))
    unwanted = np.zeros(estimate.flagged.shape, bool)
    unwanted[:, rows] = (roles >= ASSUMED) & ~is_wanted
    estimate.leave_out(unwanted)


def turn_together(estimate: Estimate, angles: Ints) -> Program[None]:
    """One turn for the whole grid, since a bundle of format 2 does not name its sections."""
    assert estimate.metering is not None
    values = np.where(estimate.present, estimate.rows.values, np.nan)
    pulls = estimate.metering.phasors.pulls(values)[1].sum(axis=1)
    sums = yield from over_areas(estimate.talk, np.column_stack([pulls.real, pulls.imag]))
    estimate.state.z[:, angles] += np.arctan2(sums[:, 1:], sums[:, :1])
