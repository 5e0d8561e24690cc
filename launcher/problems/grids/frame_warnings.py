"""A tracked frame's warnings, from its readings and from what the agents' bad-data test found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from agents.arrays import Flags, Floats, Ints, marked
from agents.equations.metering import LARGEST_VALUE, Metering
from launcher.files.errors import InputError
from launcher.grid.model import DEAD, Grid, Meter
from launcher.inputs.meters.meter_table import is_position
from launcher.inputs.meters.positions import with_positions
from launcher.problems.compiler.area_rules import whole_metering
from launcher.problems.compiler.template import Template
from launcher.problems.diagnosis.warnings import doubts, with_likely_cause
from launcher.problems.fit import Judgement, weigh
from launcher.problems.grids.subject import GridSubject


@dataclass(frozen=True, eq=False)
class FrameTest:
    """Rows are those of the whole model."""

    is_converged: bool
    # Of the rows that are not flagged.
    chi_square: float
    freedom: float
    threshold: float
    # The score of each flagged row, and pairs of one and a row that could be bad in its place.
    scores: Mapping[int, float]
    rivals: Ints


class FrameWarnings:
    def __init__(self, template: Template, subject: GridSubject, meters: Sequence[Meter]) -> None:
        self._template, self._subject, self._meters = template, subject, meters
        self._positions = np.flatnonzero([is_position(meter.type) for meter in meters])
        self._last_grid: tuple[bytes, Grid] | None = None

    def of(self, test: FrameTest, readings: Floats, is_known: Flags) -> list[str]:
        """In a live run, the monitor knows the readings only of areas in which they fit badly."""
        subject, count = self._subject, self._template.formulation.model.count
        judgement = Judgement(marked(count, list(test.scores)))
        if test.is_converged:
            spare = round(test.freedom) + len(test.scores)
            judgement = weigh(judgement.outliers, spare, test.chi_square, count, test.threshold)
        warnings: tuple[str, ...] = ()
        if not judgement.good:
            values = readings[self._template.meters]
            given = np.flatnonzero(np.abs(values) <= LARGEST_VALUE)
            real = replace(subject.readings.take(given), values=values[given])
            meters = [subject.meters[k] for k in given.tolist()]
            judgement, warnings, _ = with_likely_cause(
                self._grid(readings), real, meters, judgement
            )
        is_plain = not len(test.rivals) and self._is_one_meter[list(test.scores)].all()
        if is_plain or judgement.implausible:
            return list(warnings)
        is_known = is_known | marked(len(readings), self._positions)
        return [*warnings, *self._doubts(test, np.where(is_known, readings, 1.0))]

    def _doubts(self, test: FrameTest, readings: Floats) -> list[str]:
        template, closed, grid = self._template, self._template.rows.grid, self._grid(readings)
        listed = np.append(template.meters, len(readings) + np.arange(self._subject.pseudo))
        shares = self._metering.shares(readings)
        shares = shares.among(np.ones(template.formulation.model.count, bool), listed)
        # A closed switch makes one node of two. No node has a number below DEAD.
        nodes = np.append(grid.terminals.nodes, np.full(closed.size, DEAD - 1))
        sites = nodes[closed.first_terminals[template.rows.equations.sites]]
        return doubts(self._subject, grid, shares, sites, test.scores, test.rivals)[1]

    def _grid(self, readings: Floats) -> Grid:
        """As the frame's statuses and taps have it."""
        values, closed = readings[self._positions], self._template.rows.grid
        filed = closed.filed or closed
        if self._last_grid is None or self._last_grid[0] != values.tobytes():
            rows = zip(self._positions.tolist(), values.tolist(), strict=True)
            meters = [replace(self._meters[k], value=value) for k, value in rows]
            try:
                grid = with_positions(filed, list(compress(meters, np.isfinite(values))), None)
            except InputError:  # a snapshot would refuse them
                grid = filed
            self._last_grid = values.tobytes(), grid
        return self._last_grid[1]

    @cached_property
    def _metering(self) -> Metering:
        return whole_metering(self._template)

    @cached_property
    def _is_one_meter(self) -> Flags:
        alone = self._template.rows.equations.metered
        for pool in self._template.factors.pools:
            alone[pool.readings] = False
        return alone
