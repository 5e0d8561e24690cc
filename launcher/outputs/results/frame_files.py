"""The three files of a tracked run. docs/tracking.md describes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self, get_args

import numpy as np
from msgspec import Raw

from agents.arrays import Floats
from launcher.files.bulk_rows import csv_rows, header_row, number_cells, text_cells
from launcher.files.growing import GrowingFiles
from launcher.outputs.results.frames import FrameBlock, FrameStatus

FRAME_COLUMNS = ("time", "status", "latency_ms", "steps", "cost", "missing", "outliers")
OUTLIER_COLUMNS = ("time", "id", "value", "estimate", "residual")
STATUSES: tuple[FrameStatus, ...] = get_args(FrameStatus)
STATUS_CELLS = {status: text_cells(status) for status in STATUSES}
# More would overflow the processor's cache, and cost half as much again.
ROWS_AT_ONCE = 2000


class VoltageRows:
    """The text of `estimates.csv`, or of any other table of voltages over time."""

    def __init__(self, labels: Sequence[str], phases: Sequence[str] | None) -> None:
        names = {"bus": labels} if phases is None else {"bus": labels, "phase": phases}
        self.header = header_row(["time", *names, "v_re", "v_im", "vm", "va"])
        self._names = [text_cells(*name) for name in zip(*names.values(), strict=True)]

    def rows(self, times: Sequence[str], points: Floats) -> bytes:
        count = max(ROWS_AT_ONCE // len(self._names), 1)
        cuts = (slice(start, start + count) for start in range(0, len(times), count))
        return b"".join([self._some_rows(times[cut], points[cut]) for cut in cuts])

    def _some_rows(self, times: Sequence[str], points: Floats) -> bytes:
        real, imaginary = points[..., 0], points[..., 1]
        values = real, imaginary, np.hypot(real, imaginary), np.degrees(np.arctan2(imaginary, real))
        frames = np.arange(len(times)).repeat(len(self._names))
        return csv_rows(times, frames, [self._names * len(times), *map(number_cells, values)])


class FrameFiles:
    """Each block reaches all three files or none. `counts` has the frames written, by status."""

    def __init__(
        self,
        folder: Path,
        labels: Sequence[str],
        phases: Sequence[str] | None,
        record_every: int = 1,
    ) -> None:
        self.counts = dict.fromkeys(STATUSES, 0)
        self._record_every = record_every
        self._voltages = VoltageRows(labels, phases)
        self._id_cells: dict[str, Raw] = {}
        # frames.csv is written last, so a reader who finds a frame there finds all of it.
        self._files = GrowingFiles(
            {
                folder / "estimates.csv": self._voltages.header,
                folder / "outliers.csv": header_row(OUTLIER_COLUMNS),
                folder / "frames.csv": header_row(FRAME_COLUMNS),
            }
        )

    def write(self, block: FrameBlock) -> None:
        self._files.append([self._estimates(block), self._outliers(block), _frames(block)])
        for status in block.statuses:
            self.counts[status] += 1

    def close(self) -> None:
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _estimates(self, block: FrameBlock) -> bytes:
        every = self._record_every
        recorded = slice(-sum(self.counts.values()) % every, None, every)
        return self._voltages.rows(block.times[recorded], block.points[recorded])

    def _outliers(self, block: FrameBlock) -> bytes:
        found, cells = block.outliers, self._id_cells
        if not len(found.frames):
            return b""
        cells |= {name: text_cells(name) for name in set(found.ids).difference(cells)}
        return csv_rows(
            block.times,
            found.frames,
            [
                [cells[name] for name in found.ids],
                *map(number_cells, (found.values, found.estimates, found.residuals)),
            ],
        )


def _frames(block: FrameBlock) -> bytes:
    return csv_rows(
        block.times,
        np.arange(len(block.times)),
        [
            [STATUS_CELLS[status] for status in block.statuses],
            number_cells(block.latencies_ms.round(3)),
            block.steps.tolist(),
            number_cells(block.costs),
            block.missing.tolist(),
            np.bincount(block.outliers.frames, minlength=len(block.times)).tolist(),
        ],
    )
