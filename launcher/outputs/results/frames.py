"""Finished frames, in the blocks in which they pass to files, displays and the Python API."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from agents.arrays import Flags, Floats, Ints
from launcher.outputs.results.frame_assessments import FrameAssessments

FrameStatus = Literal["converged", "partial", "not_converged", "skipped"]


@dataclass(frozen=True, eq=False)
class Outliers:
    """The rows of `outliers.csv`, in order of frame."""

    frames: Ints  # places in the block
    ids: Sequence[str]
    values: Floats
    estimates: Floats
    residuals: Floats

    def row(self, place: int) -> dict[str, Any]:
        return {
            "id": self.ids[place],
            "value": float(self.values[place]),
            "estimate": float(self.estimates[place]),
            "residual": float(self.residuals[place]),
        }


@dataclass(frozen=True, eq=False)
class FrameBlock:
    """One or more consecutive frames. NaN stands for an empty cell."""

    times: Sequence[str]
    seconds: Floats  # the same times, as Unix time or as the series' own numbers
    statuses: Sequence[FrameStatus]
    latencies_ms: Floats
    steps: Ints
    costs: Floats
    missing: Ints
    # Frames × the rows of `estimate.csv` × (v_re, v_im).
    points: Floats
    outliers: Outliers
    assessments: FrameAssessments | None = None
    # The times as a DataFrame or an iterable gave them.
    own_times: Sequence[Any] | None = None

    @property
    def tried(self) -> Flags:
        """Which frames were not skipped."""
        return np.array([status != "skipped" for status in self.statuses], bool)


FrameObserver = Callable[[FrameBlock], None]


@dataclass(frozen=True, eq=False)
class FrameTally:
    """What a tracked run has come to."""

    counts: dict[str, int]  # by status
    outliers: int
    last_points: Floats | None
    notes: Sequence[str]
    is_cut_short: bool
