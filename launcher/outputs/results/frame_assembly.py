"""The areas' parts of a batch of frames, put together into a block."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from agents.arrays import Flags, Floats
from agents.messages.telemetry import OUTLIER_FIELDS, TALLIES, Finished, matrix
from launcher.outputs.results.frame_assessments import FrameAssessments
from launcher.outputs.results.frames import FrameBlock, FrameStatus, Outliers
from launcher.problems.grids.tracked import TrackedProblem


@dataclass
class Assembly:
    tracked: TrackedProblem
    count: int
    parts: dict[int, Finished] = field(default_factory=dict)

    def add(self, finished: Finished) -> bool:
        """Take an area's part, unless it does not fit. One of the whole grid is never replaced."""
        if finished.id not in self.tracked.problem.parts or not self._fits(finished):
            return False
        if finished.id not in self.parts or self.parts[finished.id].absent:
            self.parts[finished.id] = finished
        return True

    def _fits(self, finished: Finished) -> bool:
        part, meters = self.tracked.problem.parts[finished.id], self.tracked.meters_of[finished.id]
        # An agent of the second release gives a voltage to buses that are normally dead.
        if finished.tested is None and self.tracked.normally_dead[part.columns[: part.own]].any():
            return False
        return finished.fits(self.count, part.own, len(meters))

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
        x = np.full((count, len(tracked.problem.start)), np.nan)
        dead = np.zeros(x.shape, bool)
        tallies = np.array([matrix(each.tallies, TALLIES)[:count] for each in self.parts.values()])
        failures, steps, costs, missing = np.moveaxis(tallies, 2, 0)
        for (area, finished), has_failed in zip(self.parts.items(), failures > 0, strict=True):
            part = tracked.problem.parts[area]
            own = part.columns[: part.own]
            x[:, own] = np.where(has_failed[:, None], np.nan, matrix(finished.x, part.own)[:count])
            if finished.dead:
                dead[:, own] = np.frombuffer(finished.dead, bool).reshape(-1, part.own)[:count]
        is_whole = not self.awaited and not any(each.absent for each in self.parts.values())
        failed = failures.any(axis=0) if is_whole else failures.all(axis=0)
        x[failed] = np.nan
        gaps = tracked.has_gaps(x, dead) | (not is_whole)
        statuses: list[FrameStatus] = [
            "not_converged" if lost else "partial" if gap else "converged"
            for lost, gap in zip(failed.tolist(), gaps.tolist(), strict=True)
        ]
        costs = np.where(failed, np.nan, costs.sum(axis=0))
        counts = steps.max(axis=0).astype(np.int64), costs, missing.sum(axis=0).astype(np.int64)
        points = tracked.points(x)
        points[failed] = np.nan
        tested = {area: each.tested for area, each in self.parts.items() if each.tested}
        assessments = FrameAssessments(tracked, tested, x, failed, readings) if tested else None
        found = self._outliers(failed), assessments
        return FrameBlock(times, seconds, statuses, latencies_ms, *counts, points, *found)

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
