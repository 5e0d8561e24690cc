"""What the areas' bad-data tests found in a batch of frames, put together."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Flags, Floats, Ints, group
from agents.messages.telemetry import Tested, matrix
from launcher.problems.diagnosis.tables import voltage_sigmas
from launcher.problems.grids.frame_warnings import FrameTest
from launcher.problems.grids.tracked import TrackedProblem

NO_PAIRS = np.zeros((0, 2), np.int64)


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
        if not self._has_our_rows:
            return []
        flags, rivals = (rows[places.get(frame, [])] for rows, places in self._findings)
        scores = {} if self.failed[frame] else dict(flags[:, 1:].tolist())
        scores = {int(self._rows[int(row)]): score for row, score in scores.items()}
        pairs = (
            np.unique(self._rows[rivals[:, 1:].astype(np.int64)], axis=0)
            if len(rivals)
            else NO_PAIRS
        )
        pairs = pairs[[one in scores and other not in scores for one, other in pairs.tolist()]]
        test = FrameTest(not self.failed[frame], *self._chi_squares[frame], scores, pairs)
        return self.tracked.warnings.of(test, *self._readings(frame))

    @cached_property
    def _chi_squares(self) -> list[tuple[float, float, float]]:
        parts = np.array([matrix(tested.chi_squares, 3) for tested in self.parts.values()])
        return list(zip(*parts[:, :, :2].sum(axis=0).T, parts[:, :, 2].max(axis=0), strict=True))

    @cached_property
    def _findings(self) -> list[tuple[Floats, dict[int, Ints]]]:
        """The flags and then the rivals, with the places of each frame's."""
        parts, found = self.parts.values(), []
        for data, width in (
            (b"".join(t.flags for t in parts), 1),
            (b"".join(t.rivals for t in parts), 2),
        ):
            rows = matrix(data, 3)
            named = rows[:, 1 : 1 + width]
            rows = rows[((named >= 0) & (named < len(self._rows))).all(axis=1)]
            found.append((rows, group(rows[:, 0].astype(np.int64))))
        return found

    @cached_property
    def _has_our_rows(self) -> bool:
        """An earlier release's bundles may have more rows, which shifts their numbers."""
        parts = self.tracked.problem.parts
        firsts = dict(
            zip(
                parts,
                np.cumsum([0, *(part.model.count or 0 for part in parts.values())]),
                strict=False,
            )
        )
        return all(tested.first_row == firsts[area] for area, tested in self.parts.items())

    @cached_property
    def _rows(self) -> Ints:
        return self.tracked.problem.rows_by_area

    def _readings(self, frame: int) -> tuple[Floats, Flags]:
        count = len(self.tracked.meters)
        if self.readings is not None:
            return self.readings[frame], np.ones(count, bool)
        readings, is_known = np.full(count, np.nan), np.zeros(count, bool)
        for area, tested in self.parts.items():
            meters = self.tracked.meters_of[area]
            for row in matrix(tested.misfits, 1 + len(meters)) if tested.misfits else ():
                if row[0] == frame:
                    readings[meters], is_known[meters] = row[1:], True
        return readings, is_known
