"""How well one arrangement of the switches explains the measurements near a place.

The score is χ², plus the square of the threshold for each suspect that must still be left out.
"""

from dataclasses import dataclass

import numpy as np

from agents.arrays import Complexes, Flags, Floats, Ints, largest
from agents.equations.shares import UNUSED
from agents.numerics.normalised_residuals import ResidualTest
from launcher.grid.model import DEAD, Grid
from launcher.inputs.meters.readings import Kind, Readings
from launcher.problems.compiler.formulation import Formulation
from launcher.problems.compiler.one_frame import compile_frame
from launcher.problems.least_squares import LeastSquares

MAX_STEPS, LONGEST_STEP = 8, 0.5
# A fit has settled once a step would lower χ² by less than this much, or this share.
SETTLED, SETTLED_SHARE = 0.1, 0.01


@dataclass(frozen=True, eq=False)
class Evidence:
    readings: Readings
    zero_injections: bool
    threshold: float
    # For each terminal: its estimate, and whether an assumed zero injection there is suspect.
    voltages: Complexes
    suspect_zeros: Flags
    # For each reading.
    suspects: Flags


@dataclass(frozen=True, eq=False)
class Trial:
    score: float
    # The readings that are still suspect.
    suspects: Flags


def try_out(grid: Grid, evidence: Evidence, near: Flags) -> Trial:
    """Only the meters at the terminals that are `near` count."""
    readings, nodes, threshold = evidence.readings, grid.terminals.nodes, evidence.threshold
    frame = compile_frame(grid, readings, evidence.zero_injections)
    formulation, first_rows = frame.formulation, frame.shares.first_rows
    equations = formulation.equations
    suspect = ~equations.metered & np.isin(equations.sites, nodes[evidence.suspect_zeros])
    suspect[first_rows[evidence.suspects & (first_rows != UNUSED)]] = True
    rows = np.flatnonzero(np.isin(equations.sites, _with_inner_nodes(grid, nodes[near])))
    touched_by, touched = formulation.model.pattern
    columns = np.unique(touched[np.isin(touched_by, rows)])
    model, x = formulation.model.take(rows, columns), _start(grid, formulation, evidence.voltages)
    solver = LeastSquares(model, formulation.keys[columns])
    x = _fitted(solver, x[columns], ~suspect[rows])
    out = _still_out(solver, x, suspect[rows], threshold)
    x = _fitted(solver, x, ~out)
    suspect[rows] = out
    # A meter on a dead bus or an open branch should read nothing.
    dead = ~readings.live(grid) & near[readings.terminals]
    is_angle = np.isin(readings.kinds, [Kind.va, Kind.ia])
    strays = np.abs(readings.values / readings.sigmas) * ~is_angle
    score = np.square(model.residuals(x)[~out]).sum() + threshold**2 * out.sum()
    score += np.square(np.minimum(strays[dead], threshold)).sum()
    left = np.where(dead, strays > threshold, np.append(suspect, True)[first_rows])
    return Trial(float(score), left & (evidence.suspects | dead))


def _with_inner_nodes(grid: Grid, nodes: Ints) -> Ints:
    pairs = grid.links[0]
    beside = pairs[np.isin(pairs, nodes).any(axis=1)]
    return np.concatenate([nodes, np.intersect1d(beside, grid.internal_nodes)])


def _start(grid: Grid, formulation: Formulation, by_terminal: Complexes) -> Floats:
    """The estimate, turned to each island's reference. A node that has none takes a neighbour's."""
    nodes, flat = grid.terminals.nodes, formulation.voltages(formulation.start)
    given = (nodes != DEAD) & np.isfinite(by_terminal)
    ratios = np.full(grid.size, np.nan, complex)
    ratios[nodes[given]] = by_terminal[given] / np.where(flat == 0, 1, flat)[nodes[given]]
    for one, other in grid.links[0].T, grid.links[0].T[::-1]:
        lacking = np.isnan(ratios[one]) & ~np.isnan(ratios[other])
        ratios[one[lacking]] = ratios[other[lacking]]
    ratios = np.where(np.isnan(ratios), 1, ratios)
    held, turns = np.flatnonzero(~formulation.free[:, 1]), np.zeros(grid.size)
    turns[grid.islands[held]] = np.angle(ratios[held])
    voltages = flat * ratios * np.exp(-1j * turns[grid.islands])
    polar = np.column_stack([np.abs(voltages), np.angle(voltages)])
    rectangular = np.column_stack([voltages.real, voltages.imag])
    return np.asarray(np.where(formulation.polar[:, None], polar, rectangular)[formulation.free])


def _fitted(solver: LeastSquares, x: Floats, used: Flags) -> Floats:
    for _ in range(MAX_STEPS):
        residuals = solver.linearise(x, used)
        step, left = (column[:, 0] for column in solver.fit(-residuals[:, None]))
        x = x + step * LONGEST_STEP / max(largest(step), LONGEST_STEP)
        if residuals @ residuals - left @ left < SETTLED + SETTLED_SHARE * (left @ left):
            break
    return x


def _still_out(solver: LeastSquares, x: Floats, suspects: Flags, threshold: float) -> Flags:
    """The suspects that the largest-normalised-residual test leaves out."""
    rows, out = np.flatnonzero(suspects), np.zeros_like(suspects)
    units = np.arange(len(out))[:, None] == rows
    residuals = solver.linearise(x, ~out)
    left = solver.fit(np.column_stack([units, residuals]))[1][None, rows]
    test = ResidualTest.of(left[:, :, -1], np.eye(len(rows)) - left[:, :, :-1], out[None, rows])
    test.settle(threshold, suspects[None, rows])
    out[rows] = test.left_out[0]
    return out
