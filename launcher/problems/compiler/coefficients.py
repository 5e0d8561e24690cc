"""Each row's coefficients, as sums of constants times a frame's factors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints, entries_of_rows
from agents.equations.switching import ALWAYS
from agents.equations.terms import FACTORS_IN_A_PRODUCT, Terms
from agents.models.linear import LinearModel
from agents.models.phasor import Reading
from launcher.grid.model import DEAD, Grid
from launcher.inputs.meters.readings import PARTS, POWERS, Kind
from launcher.problems.compiler.equations import first_extra_row
from launcher.problems.compiler.factors import Factors
from launcher.problems.compiler.formulation import Formulation, formulate
from launcher.problems.compiler.network import NO_WINDING, chooser, less
from launcher.problems.compiler.rows import CandidateRows


@dataclass(frozen=True, eq=False)
class Entries:
    """Of a matrix over the nodes. Each is a constant times the product of its factors."""

    rows: Ints
    nodes: Ints
    constants: Complexes
    factors: Ints

    def summed(self, terms: Complexes, shape: tuple[int, int]) -> sparse.csr_array:
        """With a place for every entry, though its terms add up to 0."""
        return sparse.csr_array((terms, (self.rows, self.nodes)), shape)

    def through(self, new_rows: Ints, rows: Ints, factors: Ints | None = None) -> "Entries":
        """Add each of `rows`, times one more factor, into its new row."""
        order = np.argsort(self.rows, kind="stable")
        kept, uses = entries_of_rows(self.rows[order], rows)
        kept = order[kept]
        own = self.factors[kept]
        if factors is not None:
            own[:, -1] = factors[uses]
        return Entries(new_rows[uses], self.nodes[kept], self.constants[kept], own)


@dataclass(frozen=True, eq=False)
class Varying:
    """The terms of the whole model that frames change, in the order of their targets."""

    # The row and place of each: in the real numbers of the coefficients, or DEAD for an offset.
    rows: Ints
    places: Ints
    constants: Floats
    factors: Ints


def entries_of(rows: CandidateRows, factors: Factors) -> Entries:
    """The phasor of each row."""
    return _phasors(rows, factors).through(*_uses(rows, factors))


def formulate_closed(
    rows: CandidateRows, factors: Factors, entries: Entries
) -> tuple[Formulation, Varying]:
    """The model with every metered switch closed and every reading 0, and what varies in it."""
    grid, equations = rows.grid, rows.equations
    keys = entries.rows * grid.size + entries.nodes
    varies = np.isin(keys, keys[entries.factors.any(axis=1)])
    closed = [factors.state_gate(k, b.closed) for k, b in enumerate(factors.network.branches)]
    shape = len(equations.kinds), grid.size
    usual = entries.constants * np.isin(entries.factors[:, 0], [ALWAYS, *closed])
    sizes = np.abs(entries.constants.real) + 1j * np.abs(entries.constants.imag)
    equations = replace(
        equations,
        sources=first_extra_row(grid) + np.arange(shape[0]),
        values=np.zeros(shape[0]),
        extra_rows=entries.summed(usual, shape),
        reserved=entries.summed(sizes * varies, shape),
    )
    if np.isin(equations.kinds[equations.metered], [Kind.va, Kind.v_re]).any() and not grid.known:
        # The `islands` stage holds a reference where a frame needs one.
        grid = replace(grid, references=grid.references[:0])
    formulation = formulate(grid, equations)
    return formulation, _varying(grid, equations.kinds, formulation, entries, varies)


def _phasors(rows: CandidateRows, factors: Factors) -> Entries:
    """The rows of `Equations.phasors`, and then what leaves each terminal for the network."""
    network, grid = factors.network, rows.grid
    whole = sparse.csr_array(sparse.vstack([rows.equations.phasors(grid), _outflows(grid)]))
    first_outflow, ends = whole.shape[0] - len(grid.terminals.buses), network.port_ends
    outer = np.flatnonzero(ends != DEAD)
    ports = np.concatenate([np.arange(len(ends)), outer, outer])
    injections, flows = grid.size + network.port_nodes, 2 * grid.size + ends[outer]
    sums = np.concatenate([injections, flows, first_outflow + grid.ends.terminals[ends[outer]]])
    metered = chooser(sums, whole.shape[0]).T @ network.port_currents[ports]
    fixed = less(whole, sparse.csr_array(metered)).tocoo()
    moving = _stamps(factors).through(sums, ports)
    return Entries(
        np.concatenate([fixed.row, moving.rows]),
        np.concatenate([fixed.col, moving.nodes]),
        np.concatenate([fixed.data, moving.constants]),
        np.vstack([np.full((fixed.nnz, FACTORS_IN_A_PRODUCT), ALWAYS), moving.factors]),
    )


def _outflows(grid: Grid) -> sparse.csr_array:
    """Terminals × nodes. The first terminal of a node has all that the others do not."""
    nodes, count = grid.terminals.nodes, len(grid.terminals.buses)
    leading = np.where(grid.first_terminals[nodes] == np.arange(count), nodes, DEAD)
    at_node, at_first = chooser(nodes, grid.size), chooser(leading, grid.size)
    own = chooser(grid.ends.terminals, count).T @ grid.ends.currents
    if grid.terminals.shunts is not None:
        own += sparse.diags_array(grid.terminals.shunts) @ at_node
    others = sparse.diags_array((leading == DEAD).astype(float)) @ own
    rest = less(at_first @ grid.admittance, at_first @ (at_node.T @ others))
    return sparse.csr_array(rest + others)


def _stamps(factors: Factors) -> Entries:
    """A row for each port of each metered branch."""
    empty = np.empty(0, np.int64)
    parts = [(empty, empty, np.empty(0, complex), empty.reshape(0, FACTORS_IN_A_PRODUCT))]
    first = 0
    for number, branch in enumerate(factors.network.branches):
        taps = np.where(branch.windings == NO_WINDING, ALWAYS, factors.first_tap + branch.windings)
        for state, stamp in branch.stamps.items():
            ports, others = np.nonzero(stamp)
            own = np.full((len(ports), FACTORS_IN_A_PRODUCT), ALWAYS)
            own[:, 0] = factors.state_gate(number, state)
            own[:, 1], own[:, 2] = taps[ports], taps[others]
            parts.append((first + ports, branch.nodes[others], stamp[ports, others], own))
        first += len(branch.nodes)
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _uses(rows: CandidateRows, factors: Factors) -> tuple[Ints, Ints, Ints]:
    """For each use of a phasor by an equation: the equation, the phasor and a factor."""
    grid, equations = rows.grid, rows.equations
    first_outflow = first_extra_row(grid) + equations.extra_rows.shape[0]
    plain = np.ones(len(equations.kinds), bool)
    uses: list[tuple[Ints, Ints, Ints]] = []
    for pool, first in zip(factors.pools, factors.first_shares, strict=False):
        if pool.varies:
            plain[pool.readings] = False
            own, buses = np.meshgrid(pool.readings, pool.terminals, indexing="ij")
            uses.append((own.ravel(), first_outflow + buses.ravel(), first + np.arange(own.size)))
    plain[rows.returns] = False
    own, nodes = loop_nodes(rows)
    uses.append((own, grid.size + nodes, np.full(len(own), ALWAYS)))
    order = np.argsort(factors.joins[:, 0], kind="stable")
    joins, own = entries_of_rows(factors.joins[order, 0], equations.sites[rows.idle])
    followers = factors.joins[order[joins], 1]
    uses.append((rows.idle[own], grid.size + followers, factors.first_shares[-1] + order[joins]))
    uses.append((np.flatnonzero(plain), equations.sources[plain], np.full(plain.sum(), ALWAYS)))
    new_rows, phasors, own_factors = map(np.concatenate, zip(*uses, strict=True))
    return new_rows, phasors, own_factors


def loop_nodes(rows: CandidateRows) -> tuple[Ints, Ints]:
    """Pairs of a row of return currents and a node whose injection it adds."""
    if rows.grid.wiring is None:
        return rows.returns, rows.returns
    loops = rows.grid.wiring.loops
    order = np.argsort(loops, kind="stable")
    nodes, own = entries_of_rows(loops[order], loops[rows.equations.sites[rows.returns]])
    return rows.returns[own], order[nodes]


def _varying(
    grid: Grid, kinds: Ints, formulation: Formulation, entries: Entries, varies: Flags
) -> Varying:
    model = formulation.model
    constants = entries.constants * np.where(np.isin(kinds, POWERS), grid.base_mva, 1)[entries.rows]
    rows, nodes = entries.rows.repeat(2), entries.nodes.repeat(2)
    parts, varies = np.tile([0, 1], len(constants)), varies.repeat(2)
    if isinstance(model, LinearModel):
        turned = constants * np.where(PARTS[kinds] == Reading.REAL, 1, -1j)[entries.rows]
        free, reals = formulation.free[nodes, parts], turned.conj().view(np.float64)
        reals = np.where(free, reals, reals * formulation.flat[nodes, parts])
        columns = np.cumsum(formulation.free.ravel())[2 * nodes + parts] - 1
        keys = model.rows * model.size + model.columns
        places = np.where(free, np.searchsorted(keys, rows * model.size + columns), DEAD)
        varies |= ~free & np.isin(rows, rows[varies & ~free])
    else:
        reals, keys = constants.view(np.float64), model.term_rows * grid.size + model.term_nodes
        places = 2 * np.searchsorted(keys, rows * grid.size + nodes) + parts
    kept = np.flatnonzero(varies & (reals != 0))
    kept = kept[np.lexsort([places[kept], rows[kept]])]
    return Varying(rows[kept], places[kept], reals[kept], entries.factors[kept // 2])


def terms_of(varying: Varying, formulation: Formulation, rows: Ints) -> Terms:
    """Those of an area with these rows. Their factors keep the numbers of the whole grid."""
    model = formulation.model
    owners = model.rows if isinstance(model, LinearModel) else model.term_rows.repeat(2)
    own_places = entries_of_rows(owners, rows)[0]
    kept, own_rows = entries_of_rows(varying.rows, rows)
    places = varying.places[kept]
    offsets = len(own_places) + own_rows
    targets = np.where(places == DEAD, offsets, np.searchsorted(own_places, places))
    firsts = np.flatnonzero(np.diff(targets, prepend=DEAD))
    factors, products = np.unique(varying.factors[kept], axis=0, return_inverse=True)
    return Terms(
        targets[firsts], firsts, varying.constants[kept], products.ravel(), factors.ravel()
    )
