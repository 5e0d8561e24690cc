"""A power-grid-model batch as a series. A frame's time is its scenario's number, from 0."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from agents.arrays import Floats
from launcher.files.text import first_bytes
from launcher.inputs.series.blocks import Block, Series, frames_in_block

# A mark or the padding of UTF-16 may come first. No table begins so.
JSON_START = re.compile(rb'[\s\0\xef\xbb\xbf\xfe\xff]*(\{[\s\0]*"|\[[\s\0]*\{)')


def batch_path(series: Any) -> Path | None:
    """The file, if the series is one and holds JSON."""
    if not isinstance(series, str | os.PathLike):
        return None
    path = Path(series).expanduser()
    return path if JSON_START.match(first_bytes(path, 1024)) else None


def batch_series(readings: Floats) -> Series:
    count, step = len(readings), frames_in_block(readings.shape[1])
    given = [0]

    def block(start: int) -> Block:
        given[0] = end = min(start + step, count)
        times = [str(number) for number in range(start, end)]
        return Block(times, np.arange(start, end, dtype=np.float64), readings[start:end])

    return Series(map(block, range(0, count, step)), lambda: given[0] / count)
