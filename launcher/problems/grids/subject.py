"""What a grid problem's variables mean: bus voltages, residuals and a picture."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from math import isnan

import numpy as np

from agents.arrays import Complexes, Floats, Ints
from agents.estimation.bad_data import UNOBSERVED_SIGMA
from launcher.files.tables import Table
from launcher.grid.model import DEAD, Grid, spanning_tree
from launcher.problems.compiler.partial import ANCHORED, LOST, Gaps
from launcher.problems.diagnosis.grid_fit import grid_fit
from launcher.problems.diagnosis.metered_grid import MeteredGrid
from launcher.problems.diagnosis.tables import cells
from launcher.problems.parts import Block, Fit, Problem, Sketch, split
from launcher.problems.trust import Trust

# In per unit or radians.
DIVERGED = 1e3


class GridSubject(MeteredGrid):
    unit = "pu"

    @property
    def truth(self) -> Floats | None:
        if self.meters and self.grid.path is not None:
            return None
        return _points(self.grid, self.grid.state)

    def points(self, x: Floats) -> Floats:
        return _points(self.grid, self._voltages(x))

    def estimate(self, x: Floats) -> Table:
        names = [None if a is None else self.area_names.get(a, a) for a in self._areas()]
        table = voltage_table(self.grid, self._voltages(x))
        if self.gaps is not None:
            nodes = self.grid.terminals.nodes
            marks = [nodes == DEAD, self.determined[nodes]]
            table["status"] = np.select(marks, ["isolated", "estimated"], "unobserved").tolist()
        return {"bus": table["bus"], "area": names} | table

    def fit(self, x: Floats, trusted: bool, trust: Trust | None = None) -> Fit:
        return grid_fit(self, x, trusted, trust)

    def problem(self, row_nodes: Ints, notes: Iterable[str]) -> Problem:
        """Each row goes to the area of one of these nodes."""
        formulation, areas = self.formulation, self.node_areas
        block = Block(formulation.keys, formulation.model, areas[row_nodes])
        return Problem(
            name=self.grid.name,
            keys=block.keys,
            start=formulation.start,
            parts=split(block.keys, areas[formulation.nodes], [block]),
            subject=self,
            area_names=self.area_names,
            notes=(*self.grid.notes, *notes),
            built_in=self.grid.path is None,
            bound=DIVERGED,
            outlier_threshold=self.threshold,
        )

    def sketch(self) -> Sketch:
        return self._sketch

    @cached_property
    def _sketch(self) -> Sketch:
        terminals, truth = self.grid.terminals, self.truth
        edges = _edges(self.grid)
        places = None if terminals.coordinates is None else _filled(terminals.coordinates, edges)
        return Sketch(
            kind="grid",
            labels=list(terminals.buses),
            areas=self._areas(),
            edges=[(one, other) for one, other in edges.tolist()],
            phases=None if terminals.phases is None else list(terminals.phases),
            coordinates=None if places is None else [(x, y) for x, y in places.tolist()],
            truth=None if truth is None else [None if isnan(p[0]) else p for p in truth.tolist()],
        )

    def _areas(self) -> list[int | None]:
        areas = self.node_areas.tolist()
        return [None if k == DEAD else areas[k] for k in self.grid.terminals.nodes.tolist()]

    def _voltages(self, x: Floats) -> Complexes:
        return np.where(self.determined, self.formulation.voltages(x), complex(np.nan, np.nan))


def without_vague_buses(problem: Problem, trust: Trust) -> Problem:
    """With `--partial`, a bus gets no value if its σ at the estimate is too large."""
    subject, is_vague = problem.subject, trust.variances > UNOBSERVED_SIGMA**2
    if not (isinstance(subject, GridSubject) and subject.partial and is_vague.any()):
        return problem
    gaps = subject.gaps or Gaps(np.full(subject.grid.size, ANCHORED), np.empty(0, np.int64))
    labels = gaps.labels.copy()
    labels[subject.formulation.nodes[is_vague]] = LOST
    return replace(problem, subject=replace(subject, gaps=replace(gaps, labels=labels)))


def voltage_table(grid: Grid, voltages: Complexes) -> Table:
    """A row for each terminal. A dead one has no values, and only then is there a `status`."""
    terminals = grid.terminals
    real, imaginary = _points(grid, voltages).T
    table: Table = {"bus": terminals.buses}
    if terminals.phases is not None:
        table["phase"] = terminals.phases
    table |= {
        "v_re": cells(real),
        "v_im": cells(imaginary),
        "vm": cells(np.hypot(real, imaginary)),
        "va": cells(np.degrees(np.arctan2(imaginary, real))),
    }
    if (dead := terminals.nodes == DEAD).any():
        table["status"] = np.where(dead, "isolated", "estimated").tolist()
    return table


def _points(grid: Grid, voltages: Complexes) -> Floats:
    nodes = grid.terminals.nodes
    points = np.column_stack([voltages.real, voltages.imag])[nodes]
    points[nodes == DEAD] = np.nan
    return points


def _filled(coordinates: Floats, edges: Ints) -> Floats | None:
    """Put a bus with no place on the nearest that has one, unless most have none."""
    placed = np.isfinite(coordinates.sum(axis=1))
    if placed.mean() < 0.5:
        return None
    filled = np.where(placed[:, None], coordinates, coordinates[placed].min(axis=0))
    for parent, child in spanning_tree(len(placed), edges, np.flatnonzero(placed)).tolist():
        filled[child] = filled[parent]
    return filled


def _edges(grid: Grid) -> Ints:
    """Pairs of terminals to draw a line between: branches in service, and closed switches."""
    ends, nodes = grid.ends, grid.terminals.nodes
    live = np.flatnonzero(nodes != DEAD)
    branches = np.column_stack([ends.terminals, ends.far_terminals])[ends.in_service]
    pairs = np.concatenate([branches, np.column_stack([grid.first_terminals[nodes[live]], live])])
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0)
