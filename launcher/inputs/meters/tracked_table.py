"""The meter table as a tracked run reads it: every row, with its id and source, and no value."""

import math
from pathlib import Path
from typing import Any

from launcher.files.errors import InputError
from launcher.files.tables import Row, read_table
from launcher.grid.model import Meter
from launcher.inputs.meters.meter_table import SYNONYMS, is_switched_off, sigma_of

REQUIRED = "type", "bus", "sigma"
OPTIONAL = "to_bus", "circuit", "phase", "id", "source", "channel", "scale"


def read_meter_table(path: Path, text: str | None = None) -> list[Meter]:
    meters = [_meter(row) for row in read_table(path, REQUIRED, OPTIONAL, SYNONYMS, text)]
    if not meters:
        raise InputError("holds no meter", path)
    return meters


def _meter(row: Row) -> Meter:
    if (scale := row.number("scale")) == 0:
        raise row.error("scale is 0; leave it empty for a reading that needs no scaling")
    sigma = math.inf if is_switched_off(row) else sigma_of(row)
    words: dict[str, Any] = {name: row.text(name) for name in ("type", "bus", *OPTIONAL[:-1])}
    return Meter(value=0.0, sigma=sigma, place=row.line, scale=scale, **words)
