"""A grid and its meters, compiled once: a model with a row for all that any frame could need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Flags, Floats, Ints
from agents.equations.switching import ALWAYS
from launcher.grid.model import DEAD
from launcher.inputs.meters.readings import Readings
from launcher.problems.compiler.coefficients import Entries, Varying, entries_of, formulate_closed
from launcher.problems.compiler.factors import Factors
from launcher.problems.compiler.formulation import Formulation
from launcher.problems.compiler.network import Network
from launcher.problems.compiler.pools import find_pools
from launcher.problems.compiler.pseudo import pseudo_readings
from launcher.problems.compiler.roles import Roles
from launcher.problems.compiler.rows import CandidateRows, candidate_rows
from launcher.problems.compiler.watch import Sections


@dataclass(frozen=True, eq=False)
class Template:
    rows: CandidateRows
    factors: Factors
    roles: Roles
    entries: Entries
    formulation: Formulation
    varying: Varying
    # The table's meter behind each real reading, and the σ of each of the table's meters.
    meters: Ints
    sigmas: Floats

    @cached_property
    def sections(self) -> Sections:
        return Sections(self.factors.network)

    @cached_property
    def origins(self) -> Floats:
        """The start, with the angles of the grid as filed. No status or tap changes those."""
        grid, flat = self.rows.grid, self.formulation.flat.copy()
        if (filed := grid.filed) is not None:
            nodes, theirs = grid.terminals.nodes, filed.terminals.nodes
            both = (nodes != DEAD) & (theirs != DEAD) & self.formulation.polar[nodes]
            flat[nodes[both], 1] = filed.start_angles[theirs[both]]
        return flat[self.formulation.free]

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

    @cached_property
    def is_one_meter(self) -> Flags:
        """For each row, whether it is one reading in every frame."""
        is_alone = self.rows.equations.metered
        for pool in self.factors.pools:
            is_alone[pool.readings] = False
        return is_alone

    @cached_property
    def row_nodes(self) -> Ints:
        """The node whose area has each row. Rows that switches add together are kept together."""
        rows, pools, nodes = self.rows, self.factors.pools, self.rows.equations.sites.copy()
        shared = np.concatenate([rows.idle, rows.ties, *(pool.readings for pool in pools)])
        nodes[shared] = self.factors.network.busbars[nodes[shared]]
        return nodes


def compile_template(
    network: Network,
    readings: Readings,
    meters: Ints,
    sigmas: Floats,
    zero_injections: bool,
    pseudo: float | None,
) -> Template:
    """The `readings` must be `usable`. They are these `meters` of a table with these `sigmas`."""
    if pseudo is not None:
        readings = readings.followed_by(pseudo_readings(network.grid, pseudo))
    rows = candidate_rows(network, readings, zero_injections or pseudo is not None)
    factors = Factors(network, find_pools(network, readings))
    entries, roles = entries_of(rows, factors), Roles(rows, readings, len(meters))
    formulation, varying = formulate_closed(rows, factors, entries)
    return Template(rows, factors, roles, entries, formulation, varying, meters, sigmas)


def usable(network: Network, readings: Readings) -> Flags:
    """Those that some frame can use. A metered branch has no port at an end that stays open."""
    grid, live = network.grid, readings.live(network.grid)
    if grid.controls is None or not network.branches:
        return live
    branches = grid.controls.branches
    metered = np.isin(branches, branches[network.port_ends[network.port_ends != DEAD]])
    return np.asarray(live & np.append(grid.controls.closed | ~metered, True)[readings.ends])
