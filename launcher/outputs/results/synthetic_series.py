"""The files of `rbj synth --frames`: a wide series, and its truth in the shape of an estimate."""

import math
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from launcher.files.bulk_rows import header_row, wide_rows
from launcher.files.growing import GrowingFiles
from launcher.grid.model import DEAD, Grid
from launcher.inputs.series.blocks import frames_in_block
from launcher.inputs.synthetic.moving_readings import MovingReadings
from launcher.outputs.results.frame_files import VoltageRows

START = np.datetime64("2026-01-01T00:00:00", "us")


def write_series(
    folder: Path,
    grid: Grid,
    ids: Sequence[str],
    moving: MovingReadings,
    frames: int,
    rate_hz: float,
) -> None:
    nodes, truths = grid.terminals.nodes, VoltageRows(grid.terminals.buses, grid.terminals.phases)
    headers = {
        folder / "truths.csv": truths.header,
        folder / "readings.csv": header_row(["time", *ids]),
    }
    most = frames_in_block(4 * len(ids))
    # A rate of 0.001111 means a quarter of an hour.
    whole_seconds = math.isclose(1 / rate_hz, round(1 / rate_hz), rel_tol=2e-4)
    interval_s = float(round(1 / rate_hz) if whole_seconds else 1 / rate_hz)
    with closing(GrowingFiles(headers)) as files:
        for first in range(0, frames, most):
            seconds = np.multiply(range(first, min(first + most, frames)), interval_s)
            moments = START + np.rint(1e6 * seconds).astype("timedelta64[us]")
            times = np.datetime_as_string(moments, "s" if whole_seconds else "us", "UTC").tolist()
            values, voltages = moving.at(seconds)
            points = np.stack([voltages.real, voltages.imag], axis=2)[:, nodes]
            points[:, nodes == DEAD] = np.nan
            files.append([truths.rows(times, points), wide_rows(times, values)])
