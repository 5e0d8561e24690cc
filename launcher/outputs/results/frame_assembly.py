"""The areas' parts of a batch of frames, put together into a block."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from agents.arrays import Flags, Floats
from agents.messages.telemetry import Finished, matrix
from launcher.outputs.results.frames import FrameBlock, FrameStatus, Outliers
from launcher.problems.parts import Part

if TYPE_CHECKING:
    from launcher.outputs.results.frame_assessments import FrameAssessments
    from launcher.problems.grids.tracked import TrackedProblem

TALLIES, OUTLIER_FIELDS = 4, 5


@dataclass
class Assembly:
    tracked: "TrackedProblem"
    count: int
    parts: dict[int, Finished] = field(default_factory=dict)

    def add(self, finished: Finished) -> bool:
        """Take an area's part, unless it does not fit. One of the whole grid is never replaced."""
        part = self.tracked.problem.parts.get(finished.id)
        if (
            part is None
            or len(finished.x) != 8 * self.count * part.own
            or len(finished.tallies) != 8 * self.count * TALLIES
            or len(finished.outliers) % (8 * OUTLIER_FIELDS)
            or not self._fits_tests(finished, part)
        ):
            return False
        if finished.id not in self.parts or self.parts[finished.id].absent:
            self.parts[finished.id] = finished
        return True

    def _fits_tests(self, finished: Finished, part: Part) -> bool:
        if finished.tested is None:
            # An agent of the second release, which gave a voltage to buses that are normally dead.
            return not self.tracked.normally_dead[part.columns[: part.own]].any()
        is_whole = len(finished.dead) in (part.own, self.count * part.own)
        return is_whole and finished.tested.fits(
            self.count, part.own, len(self.tracked.meters_of[finished.id])
        )

    @property
    def awaited(self) -> set[int]:
        return self.tracked.problem.parts.keys() - self.parts.keys()

    def is_ready(self, silent: Collection[int]) -> bool:
        """Whether all is in but for areas that neither the others nor the monitor can hear."""
        if not (awaited := self.awaited):
            return True
        absent = {area for finished in self.parts.values() for area in finished.absent}
        return bool(self.parts) and all(area in absent and area in silent for area in awaited)

    def block(
        self,
        times: Sequence[str],
        seconds: Floats,
        latencies_ms: Floats,
        readings: Floats | None = None,
    ) -> FrameBlock:
        """The first frames: as many as there are `times`."""
        tracked, count = self.tracked, len(times)
        problem = tracked.problem
        x = np.full((count, len(problem.start)), np.nan)
        steps, costs, missing = np.zeros((3, count))
        failed, dead = np.ones(count, bool), np.zeros(x.shape, bool)
        for area, finished in self.parts.items():
            part = problem.parts[area]
            tallies = matrix(finished.tallies, TALLIES)[:count]
            own = matrix(finished.x, part.own)[:count]
            x[:, part.columns[: part.own]] = np.where(tallies[:, :1] > 0, np.nan, own)
            if finished.dead:
                dead[:, part.columns[: part.own]] = np.frombuffer(finished.dead, bool).reshape(
                    -1, part.own
                )[:count]
            failed &= tallies[:, 0] > 0
            steps, costs = np.maximum(steps, tallies[:, 1]), costs + tallies[:, 2]
            missing += tallies[:, 3]
        is_whole = not self.awaited and not any(each.absent for each in self.parts.values())
        if is_whole:
            failed = self._failed_anywhere(count)
        x[failed] = np.nan
        gaps = tracked.has_gaps(x, dead) | (not is_whole)
        statuses: list[FrameStatus] = [
            "not_converged" if lost else "partial" if gap else "converged"
            for lost, gap in zip(failed.tolist(), gaps.tolist(), strict=True)
        ]
        costs[failed] = np.nan
        counts = steps.astype(np.int64), costs, missing.astype(np.int64)
        points = tracked.points(x)
        points[failed] = np.nan
        found = self._outliers(failed), self._assessments(x, failed, readings)
        return FrameBlock(times, seconds, statuses, latencies_ms, *counts, points, *found)

    def _assessments(
        self, x: Floats, failed: Flags, readings: Floats | None
    ) -> "FrameAssessments | None":
        from launcher.outputs.results.frame_assessments import FrameAssessments

        parts = {area: each.tested for area, each in self.parts.items() if each.tested}
        if len(parts) < len(self.parts):
            return None
        return FrameAssessments(self.tracked, parts, x, failed, readings)

    def _failed_anywhere(self, count: int) -> Flags:
        flags = [matrix(each.tallies, TALLIES)[:count, 0] > 0 for each in self.parts.values()]
        return np.asarray(np.any(flags, axis=0))

    def _outliers(self, failed: Flags) -> Outliers:
        found = [np.zeros((0, OUTLIER_FIELDS))]
        for area, finished in self.parts.items():
            if not finished.outliers:
                continue
            rows, meters = matrix(finished.outliers, OUTLIER_FIELDS), self.tracked.meters_of[area]
            fit = (rows[:, :2] >= 0) & (rows[:, :2] < (len(failed), len(meters)))
            found.append(rows := rows[fit.all(axis=1)])
            rows[:, 1] = meters[rows[:, 1].astype(np.int64)]
        rows = np.concatenate(found)
        rows = rows[~failed[rows[:, 0].astype(np.int64)]]
        frames, meters, values, estimates, residuals = rows[np.lexsort((rows[:, 1], rows[:, 0]))].T
        ids = [self.tracked.ids[meter] for meter in meters.astype(np.int64).tolist()]
        return Outliers(frames.astype(np.int64), ids, values, estimates, residuals)


def skipped_block(times: Sequence[str], seconds: Floats, terminals: int) -> FrameBlock:
    count = len(times)
    nothing, zeros = np.full(count, np.nan), np.zeros(count, np.int64)
    none = Outliers(zeros[:0], [], nothing[:0], nothing[:0], nothing[:0])
    points = np.broadcast_to(np.nan, (count, terminals, 2))
    return FrameBlock(
        times, seconds, ["skipped"] * count, nothing, zeros, nothing, zeros, points, none
    )
