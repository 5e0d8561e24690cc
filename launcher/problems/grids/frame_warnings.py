"""A tracked frame's warnings, from its readings and from what the agents' bad-data test found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Flags, Floats, Ints, marked
from agents.equations.metering import LARGEST_VALUE, Metering
from launcher.grid.model import Meter
from launcher.inputs.meters.meter_table import is_position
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
        self._template, self._subject = template, subject
        self._is_position = np.array([is_position(meter.type) for meter in meters])

    def of(self, test: FrameTest, readings: Floats, is_known: Flags) -> list[str]:
        """In a live run, the monitor knows the readings only of areas in which they fit badly."""
        template, count = self._template, self._template.formulation.model.count
        judgement = Judgement(marked(count, list(test.scores)))
        if test.is_converged:
            spare = round(test.freedom) + len(test.scores)
            judgement = weigh(judgement.outliers, spare, test.chi_square, count, test.threshold)
        is_plain = not len(test.rivals) and self._is_one_meter[list(test.scores)].all()
        if judgement.good and is_plain:
            return []
        metering, values = self._metering, readings[template.meters]
        topology = metering.switching.topology(readings[None])
        is_live = metering.is_live(topology)[0, : len(values)] & (np.abs(values) <= LARGEST_VALUE)
        judgement, warnings, _ = with_likely_cause(
            self._subject, np.where(is_live, values, np.nan), judgement
        )
        if is_plain or judgement.implausible:
            return list(warnings)
        is_known = is_known | self._is_position
        listed = np.append(template.meters, len(readings) + np.arange(self._subject.pseudo))
        shares = metering.shares(np.where(is_known, readings, 1.0)).among(
            np.ones(count, bool), listed
        )
        busbars = topology.busbars[0]
        return [*warnings, *doubts(self._subject, shares, busbars, test.scores, test.rivals)[1]]

    @cached_property
    def _metering(self) -> Metering:
        return whole_metering(self._template)

    @cached_property
    def _is_one_meter(self) -> Flags:
        alone = self._template.rows.equations.metered
        for pool in self._template.factors.pools:
            alone[pool.readings] = False
        return alone
