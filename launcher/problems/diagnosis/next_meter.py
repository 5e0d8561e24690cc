"""Where one more meter would help most: it checks the most others, then narrows the σ values most.

A new meter's rows C raise the redundancy of row i by gᵢ(I + GᵀG)⁻¹gᵢᵀ, where G = B·Σ·Cᵀ.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from agents.arrays import Flags, Floats, Ints, group
from launcher.grid.model import DEAD, Grid
from launcher.inputs.meters.readings import AT_BUS, POWERS, Kind, Readings
from launcher.problems.compiler.equations import one_each
from launcher.problems.compiler.observability import jacobian_at
from launcher.problems.diagnosis.metered_grid import MeteredGrid
from launcher.problems.findings import NextMeter
from launcher.problems.least_squares import LeastSquares

# Candidates are weighed exactly while that takes no more numbers than this; past it, only the
# most promising are, as random errors in the unchecked meters show them.
MAX_NUMBERS = 500_000
FEWEST_WEIGHED, PROBES = 8, 4
# For a kind of meter that the grid has none of, in per unit.
USUAL_SIGMA = 0.004


@dataclass(frozen=True, eq=False)
class Needs:
    # For each row of the model: whether it is not flagged, and whether it is an unchecked meter's
    # or a pseudo-measurement's.
    trusted: Flags
    weak: Flags
    # For each unchecked meter: its row, and how much more redundancy that needs.
    rows: Ints
    shortfalls: Floats


def next_meter(metered: MeteredGrid, x: Floats, needs: Needs) -> NextMeter | None:
    grid, formulation, determined = metered.grid, metered.formulation, metered.determined
    candidates = _candidates(metered)
    if not len(candidates):
        return None
    rows = jacobian_at(formulation.of(grid, one_each(grid, candidates)).model, x)
    solver = LeastSquares(formulation.model, formulation.keys)
    solver.linearise(x, needs.trusted)
    room = max(FEWEST_WEIGHED, MAX_NUMBERS // (2 * (int(needs.trusted.sum()) + len(x))))
    chosen = _promising(solver, rows, needs, room)
    both_rows = np.column_stack([2 * chosen, 2 * chosen + 1]).ravel()
    moves, effects = solver.spread(rows[both_rows].T.toarray())
    effects, moves = _by_candidate(effects), _by_candidate(moves[determined[formulation.nodes]])
    inverses = np.linalg.pinv(np.eye(2) + effects.transpose(0, 2, 1) @ effects, hermitian=True)
    on_unchecked = effects[:, needs.rows]
    gains = ((on_unchecked @ inverses) * on_unchecked).sum(axis=2)
    checks = (gains >= needs.shortfalls).sum(axis=1)
    best = np.lexsort([((moves @ inverses) * moves).sum(axis=(1, 2)), checks])[-1]
    return _described(grid, candidates.take(2 * chosen[best] + np.arange(2)), int(checks[best]))


def _candidates(metered: MeteredGrid) -> Readings:
    """Two rows for each: the flow at a branch end, the injection at a bus, or its voltage."""
    grid, determined = metered.grid, metered.determined
    linear = metered.formulation.equations.linear
    nodes, ends = grid.terminals.nodes, grid.ends
    sound = determined & ~grid.low
    flows = np.flatnonzero((np.diff(ends.currents.indptr) > 0) & (abs(ends.currents) @ ~sound == 0))
    buses = np.flatnonzero((nodes != DEAD) & sound[nodes] & ~np.isin(nodes, list(grid.known)))
    alone = np.bincount(nodes + 1)[nodes[buses] + 1] == 1
    injections = buses[alone & (abs(grid.admittance) @ ~sound == 0)[nodes[buses]]]
    current = (Kind.i_re, Kind.i_im) if linear else POWERS
    # A magnitude alone takes both rows, so each has √2 times its σ.
    voltage = (Kind.v_re, Kind.v_im) if linear else (Kind.vm, Kind.vm)
    counts = [len(flows) + len(injections), len(buses)]
    kinds = np.repeat([current, voltage], counts, axis=0).ravel()
    blank = np.zeros(len(kinds))
    terminals = np.concatenate([ends.terminals[flows], injections, buses]).repeat(2)
    at = np.concatenate([flows, np.full(len(injections) + len(buses), AT_BUS)]).repeat(2)
    places = Readings(kinds, terminals, at, blank, blank)
    return replace(places, sigmas=_sigmas(metered, places) * np.where(kinds == Kind.vm, 2**0.5, 1))


def _sigmas(metered: MeteredGrid, places: Readings) -> Floats:
    """A new meter is as good as the one that is there already, or else as most of its kind."""
    real = metered.readings.take(metered.real)
    usual = np.where(np.isin(list(Kind), POWERS), metered.grid.base_mva, 1) * USUAL_SIGMA
    for kind, rows in group(real.kinds).items():
        usual[kind] = float(f"{np.median(real.sigmas[rows]):.2g}")

    def keys(readings: Readings) -> list[tuple[int, int, int]]:
        columns = readings.kinds.tolist(), readings.terminals.tolist(), readings.ends.tolist()
        return list(zip(*columns, strict=True))

    there, by_kind = dict(zip(keys(real), real.sigmas.tolist(), strict=True)), usual.tolist()
    return np.array([there.get(key, by_kind[key[0]]) for key in keys(places)])


def _promising(solver: LeastSquares, rows: sparse.csr_array, needs: Needs, room: int) -> Ints:
    count = rows.shape[0] // 2
    if count <= room:
        return np.arange(count)
    errors, weak = np.zeros((len(needs.weak), PROBES)), needs.weak[:, None]
    errors[needs.trusted] = np.random.default_rng(0).standard_normal((needs.trusted.sum(), PROBES))
    moves = solver.fit(np.hstack([errors * weak, errors * ~weak]))[0]
    by_weak, by_others = np.square(rows @ moves).reshape(count, 2, 2, PROBES).mean(axis=3).T
    return np.argsort(-(by_weak / (1 + by_weak + by_others)).sum(axis=0), kind="stable")[:room]


def _by_candidate(columns: Floats) -> Floats:
    return columns.reshape(len(columns), -1, 2).transpose(1, 0, 2)


def _described(grid: Grid, pair: Readings, checks: int) -> NextMeter:
    table = pair.table(grid)
    bus, to_bus, circuit, phase = (
        str(table.get(name, [""])[0]) for name in ("bus", "to_bus", "circuit", "phase")
    )
    sigmas = {
        Kind(kind).name: sigma for kind, sigma in zip(pair.kinds, pair.sigmas.tolist(), strict=True)
    }
    if len(sigmas) == 1:
        sigmas["vm"] = float(f"{sigmas['vm'] / np.sqrt(2):.9g}")
    return NextMeter(bus, to_bus, circuit, phase, sigmas, checks)
