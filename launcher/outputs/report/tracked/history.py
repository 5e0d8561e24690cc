"""What the three files of a tracked run say, condensed to what a page can show."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from agents.arrays import Floats, Ints
from launcher.files.errors import InputError
from launcher.files.tables import cell_text
from launcher.files.text import shown
from launcher.outputs.report.tracked.rows import PIECE_BYTES, GrownFile, recorded_frames
from launcher.outputs.results.frame_files import FRAME_COLUMNS, OUTLIER_COLUMNS, STATUSES

MAX_BINS = 700
# Past these, an even sample of the file is read. frames.csv is always read whole.
MAX_FRAMES_READ, MAX_VOLTAGES_READ, LEAST_FRAMES_READ = 1000, 300_000, 20
MAX_OUTLIER_PIECES = 64


@dataclass(frozen=True, eq=False)
class FrameBins:
    """All the frames, in runs of `length`. The last run may be shorter."""

    length: int
    times: list[str]  # of the first frame of each
    last_time: str
    statuses: Ints  # bins × STATUSES
    # For each bin, the mean over its frames.
    latencies_ms: Floats
    missing: Floats
    outliers: Floats

    @property
    def counts(self) -> dict[str, int]:
        return dict(zip(STATUSES, self.statuses.sum(axis=0).tolist(), strict=True))

    @property
    def frames(self) -> int:
        return int(self.statuses.sum())


@dataclass(frozen=True, eq=False)
class Voltages:
    times: list[str]
    magnitudes: Floats  # frames × the rows of an estimate
    sampled: bool


@dataclass(eq=False)
class FlagTally:
    """The flags that were read, by meter."""

    counts: Counter[str] = field(default_factory=Counter)
    worst: dict[str, float] = field(default_factory=dict)
    first_times: dict[str, str] = field(default_factory=dict)
    last_times: dict[str, str] = field(default_factory=dict)
    share_read: float = 1.0


def read_bins(folder: Path) -> FrameBins:
    file = GrownFile(folder / "frames.csv", FRAME_COLUMNS)
    length = max(-(-sum(piece.count(b"\n") for piece in file.pieces()) // MAX_BINS), 1)
    statuses = np.zeros((MAX_BINS, len(STATUSES)), np.int64)
    sums, known = np.zeros((2, 3, MAX_BINS))
    codes = {status: code for code, status in enumerate(map(str, STATUSES))}
    times, last_time, done = [], "", 0
    for columns in map(file.columns, file.pieces()):
        bins = (done + np.arange(len(columns["time"]))) // length
        try:
            found = [codes[name] for name in columns["status"]]
        except KeyError as error:
            raise InputError(f"is damaged: {shown(*error.args)} is no status", file.path) from None
        np.add.at(statuses.reshape(-1), bins * len(STATUSES) + found, 1)
        for row, name in enumerate(["latency_ms", "missing", "outliers"]):
            values = file.numbers(columns[name])
            sums[row] += np.bincount(bins, np.nan_to_num(values), MAX_BINS)
            known[row] += np.bincount(bins, ~np.isnan(values), MAX_BINS)
        times += columns["time"][-done % length :: length]
        last_time, done = columns["time"][-1], done + len(bins)
    means = (sums / np.where(known, known, np.nan))[:, : len(times)]
    times = list(map(cell_text, times))
    return FrameBins(length, times, cell_text(last_time), statuses[: len(times)], *means)


def read_voltages(folder: Path, rows: int, recorded: int) -> Voltages:
    """`recorded` is how many frames the file should hold."""
    file = GrownFile(folder / "estimates.csv", ["time", "bus", "vm"])
    most = min(MAX_FRAMES_READ, max(MAX_VOLTAGES_READ // rows, LEAST_FRAMES_READ))
    times, magnitudes = [], []
    for frame in recorded_frames(file, rows, most if recorded > most else None):
        times.append(cell_text(frame["time"][0]))
        magnitudes.append(file.numbers(frame["vm"]))
    return Voltages(times, np.array(magnitudes).reshape(-1, rows), recorded > most)


def read_flagged(folder: Path) -> FlagTally:
    file, flagged, size = GrownFile(folder / "outliers.csv", OUTLIER_COLUMNS), FlagTally(), 0
    for piece in file.pieces(MAX_OUTLIER_PIECES):
        columns = file.columns(piece, strict=False)
        ids, times, size = columns["id"], columns["time"], size + len(piece)
        flagged.counts.update(ids)
        flagged.last_times.update(zip(ids, times, strict=True))
        flagged.first_times = dict(zip(ids[::-1], times[::-1], strict=True)) | flagged.first_times
        residuals = np.nan_to_num(file.numbers(columns["residual"]))
        rising = np.argsort(np.abs(residuals)).tolist()
        for name, row in dict(zip([ids[row] for row in rising], rising, strict=True)).items():
            if abs(residuals[row]) >= abs(flagged.worst.get(name, 0)):
                flagged.worst[name] = float(residuals[row])
    if file.end - file.start - size > PIECE_BYTES:
        flagged.share_read = size / (file.end - file.start)
    return flagged
