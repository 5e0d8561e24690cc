"""The σ values and warnings of a batch of frames, from what the areas' bad-data tests found."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Flags, Floats, Ints, group, marked
from agents.equations.metering import LARGEST_VALUE
from agents.messages.telemetry import Tested, matrix
from launcher.inputs.meters.meter_table import is_position
from launcher.problems.diagnosis.tables import voltage_sigmas
from launcher.problems.diagnosis.warnings import doubts, with_likely_cause
from launcher.problems.fit import LOOSE_SPREAD, Judgement, weigh
from launcher.problems.grids.tracked import TrackedProblem


@dataclass(frozen=True, eq=False)
class FrameAssessments:
    """Nothing is worked out until it is asked for."""

    tracked: TrackedProblem
    parts: Mapping[int, Tested]
    # A row for each frame. A live run has no `readings` here.
    x: Floats
    failed: Flags
    readings: Floats | None

    @cached_property
    def sigmas(self) -> Floats:
        """Frames × the rows of `estimate.csv` × (σ of vm, σ of va in degrees)."""
        figures, formulation = np.zeros((2, *self.x.shape)), self.tracked.template.formulation
        for area, tested in self.parts.items():
            part = self.tracked.problem.parts[area]
            own = matrix(tested.variances, 2 * part.own)[: len(self.x)]
            figures[:, :, part.columns[: part.own]] = np.split(own, 2, axis=1)
        sigmas = voltage_sigmas(formulation, self.x, *figures) * (1, np.degrees(1))
        sigmas = sigmas[:, self.tracked.grid.terminals.nodes]
        return np.where(np.isnan(self.tracked.points(self.x)), np.nan, sigmas)

    def warnings(self, frame: int) -> list[str]:
        """Those that a snapshot of the frame's readings gets."""
        if frame not in self._doubtful:
            return []
        template, subject = self.tracked.template, self.tracked.subject
        flags, rivals = (rows[places.get(frame, [])] for rows, places in self._findings)
        flagged, pairs = self._in_model(flags[:, 1]), self._in_model(rivals[:, 1:])
        count, (chi_square, freedom) = template.formulation.model.count, self._chi_squares[frame]
        judgement = Judgement(marked(count, flagged))
        if not self.failed[frame]:
            spare = round(freedom) + int(judgement.outliers.sum())
            judgement = weigh(judgement.outliers, spare, chi_square, count, subject.threshold)
        pairs = pairs[judgement.outliers[pairs[:, 0]] & ~judgement.outliers[pairs[:, 1]]]
        is_plain = not len(pairs) and template.is_one_meter[flagged].all()
        if judgement.good and is_plain:
            return []
        metering, (readings, stand_ins) = self.tracked.whole_metering, self._readings(frame)
        values, topology = readings[template.meters], metering.switching.topology(readings[None])
        is_live = metering.is_live(topology)[0, : len(values)] & (np.abs(values) <= LARGEST_VALUE)
        values[~is_live] = np.nan
        judgement, warnings, _ = with_likely_cause(subject, values, judgement)
        if is_plain or judgement.implausible or self.failed[frame]:
            return list(warnings)
        listed = np.append(template.meters, len(readings) + np.arange(subject.pseudo))
        shares = metering.shares(stand_ins).among(np.ones(count, bool), listed)
        by_row, busbars = dict(zip(flagged.tolist(), flags[:, 2], strict=True)), topology.busbars[0]
        return [*warnings, *doubts(subject, shares, busbars, by_row, np.unique(pairs, axis=0))[1]]

    @cached_property
    def _doubtful(self) -> set[int]:
        """All other frames are plainly good, and are spared the work."""
        chi_squares, freedoms = self._chi_squares.T
        is_loose = self.failed | ~(chi_squares < LOOSE_SPREAD**2 * freedoms.round())[: len(self.x)]
        return {*np.flatnonzero(is_loose).tolist(), *self._findings[0][1]}

    @cached_property
    def _chi_squares(self) -> Floats:
        return np.asarray(sum(matrix(tested.chi_squares, 2) for tested in self.parts.values()))

    @cached_property
    def _findings(self) -> list[tuple[Floats, dict[int, Ints]]]:
        """The flags and then the rivals, each with the places of every frame's."""
        flags = matrix(b"".join(tested.flags for tested in self.parts.values()), 3)
        rivals = matrix(b"".join(tested.rivals for tested in self.parts.values()), 3)
        return [(rows, group(rows[:, 0].astype(np.int64))) for rows in (flags, rivals)]

    def _in_model(self, rows: Floats) -> Ints:
        return self.tracked.problem.rows_by_area.take(rows.astype(np.int64), mode="clip")

    def _readings(self, frame: int) -> tuple[Floats, Floats]:
        """Those that are known; and the same, with any value for those that are likely there.

        In a live run, the monitor knows the readings only of the areas in which they fit badly.
        """
        if self.readings is not None:
            return self.readings[frame], self.readings[frame]
        readings = np.full(len(self.tracked.meters), np.nan)
        stand_ins = np.where(list(map(is_position, self.tracked.types)), np.nan, 1.0)
        for area, tested in self.parts.items():
            meters = self.tracked.meters_of[area]
            for row in matrix(tested.misfits, 1 + len(meters)):
                if row[0] == frame:
                    readings[meters] = stand_ins[meters] = row[1:]
        return readings, stand_ins
