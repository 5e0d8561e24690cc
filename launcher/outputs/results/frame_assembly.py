"""The areas' parts of a batch of frames, put together into a block."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from agents.arrays import Floats
from agents.messages.telemetry import Finished
from launcher.outputs.results.frames import FrameBlock, FrameStatus, Outliers

if TYPE_CHECKING:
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
        ):
            return False
        if finished.id not in self.parts or self.parts[finished.id].absent:
            self.parts[finished.id] = finished
        return True

    @property
    def awaited(self) -> set[int]:
        return self.tracked.problem.parts.keys() - self.parts.keys()

    def is_ready(self, silent: Collection[int]) -> bool:
        """Whether all is in but for areas that neither the others nor the monitor can hear."""
        if not (awaited := self.awaited):
            return True
        absent = {area for finished in self.parts.values() for area in finished.absent}
        return bool(self.parts) and all(area in absent and area in silent for area in awaited)

    def block(self, times: Sequence[str], seconds: Floats, latencies_ms: Floats) -> FrameBlock:
        """The first frames: as many as there are `times`."""
        tracked, count = self.tracked, len(times)
        problem = tracked.problem
        x = np.full((count, len(problem.start)), np.nan)
        steps, costs, missing = np.zeros((3, count))
        failed = np.ones(count, bool)
        for area, finished in self.parts.items():
            part = problem.parts[area]
            tallies = _matrix(finished.tallies, TALLIES)[:count]
            own = _matrix(finished.x, part.own)[:count]
            x[:, part.columns[: part.own]] = np.where(tallies[:, :1] > 0, np.nan, own)
            failed &= tallies[:, 0] > 0
            steps, costs = np.maximum(steps, tallies[:, 1]), costs + tallies[:, 2]
            missing += tallies[:, 3]
        is_whole = not self.awaited and not any(each.absent for each in self.parts.values())
        if is_whole:
            failed = self._failed_anywhere(count)
        points = tracked.points(x)
        points[failed] = np.nan
        gaps = tracked.has_gaps(x) | (not is_whole)
        statuses: list[FrameStatus] = [
            "not_converged" if lost else "partial" if gap else "converged"
            for lost, gap in zip(failed.tolist(), gaps.tolist(), strict=True)
        ]
        costs[failed] = np.nan
        counts = steps.astype(np.int64), costs, missing.astype(np.int64)
        return FrameBlock(
            times, seconds, statuses, latencies_ms, *counts, points, self._outliers(failed)
        )

    def _failed_anywhere(self, count: int) -> np.ndarray:
        flags = [_matrix(each.tallies, TALLIES)[:count, 0] > 0 for each in self.parts.values()]
        return np.asarray(np.any(flags, axis=0))

    def _outliers(self, failed: np.ndarray) -> Outliers:
        found = [np.zeros((0, OUTLIER_FIELDS))]
        for area, finished in self.parts.items():
            if not finished.outliers:
                continue
            rows, meters = _matrix(finished.outliers, OUTLIER_FIELDS), self.tracked.meters_of[area]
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


def _matrix(data: bytes, columns: int) -> Floats:
    return np.frombuffer(data, "<f8").reshape(-1, columns)
