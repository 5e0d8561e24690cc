"""From an MQTT message to readings: a bare number, or a JSON object with a key for each meter."""

import json
import math
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from agents.arrays import Floats
from agents.sources.addresses import LiveMeter, is_inverted

MAX_MESSAGE_BYTES = 2**20
TIME_KEY = "time"
WORDS = {"true": 1.0, "on": 1.0, "closed": 1.0, "false": 0.0, "off": 0.0, "open": 0.0}


class BadMessageError(Exception):
    """A message holds no reading that can be used."""


class Payload(NamedTuple):
    values: Floats  # NaN where it has none
    found: list[bool]  # whether it has each meter's channel
    keys: list[str]
    time: Any
    complaint: str | None  # of a key that holds no number; the others can still be used


def decode(payload: bytes, meters: list[LiveMeter]) -> Payload:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise BadMessageError(f"a message is over the limit of {MAX_MESSAGE_BYTES:,} bytes")
    text = payload.decode("utf-8-sig", errors="replace").strip()
    if not text.startswith("{"):
        record = {"": text.strip('"')}
    else:
        try:
            record = json.loads(text)
        except (ValueError, RecursionError):
            raise BadMessageError("a message begins with { but is not JSON") from None
    entries = [_entry(record, meter.channel) for meter in meters]
    if "" in record and all(entry is _ABSENT for entry in entries):
        _number(record[""], "")
    values, complaint = np.full(len(meters), np.nan), None
    for column, (meter, entry) in enumerate(zip(meters, entries, strict=True)):
        if entry is not _ABSENT:
            scale = 1.0 if meter.scale is None else meter.scale
            try:
                values[column] = _number(entry, meter.channel) * scale + is_inverted(meter)
            except BadMessageError as error:
                complaint = str(error)
    if complaint and np.isnan(values).all():
        raise BadMessageError(complaint)
    found = [entry is not _ABSENT for entry in entries]
    return Payload(values, found, _keys(record), record.get(TIME_KEY), complaint)


def stamp_s(time: Any) -> float:
    """Unix time, from seconds or from ISO 8601 with a zone."""
    try:
        if not isinstance(time, str):
            seconds = float(time)
        elif (moment := datetime.fromisoformat(time)).tzinfo is None:
            raise ValueError
        else:
            seconds = moment.timestamp()
        if math.isfinite(seconds):
            return seconds
    except (ValueError, TypeError, OverflowError):
        pass
    raise BadMessageError("its time is neither Unix seconds nor ISO 8601 with a zone")


_ABSENT = object()


def _entry(record: Any, channel: str) -> Any:
    """A key as it stands, or else with dots leading into inner objects."""
    if channel in record:
        return record[channel]
    outer, dot, inner = channel.partition(".")
    return _entry(record[outer], inner) if dot and isinstance(record.get(outer), dict) else _ABSENT


def _keys(record: dict[str, Any]) -> list[str]:
    keys = []
    for key, value in record.items():
        keys += [f"{key}.{inner}" for inner in value] if isinstance(value, dict) else [key]
    return keys


def _number(entry: Any, channel: str) -> float:
    if isinstance(entry, str):
        entry = WORDS.get(entry.lower(), None if entry.lower() in ("", "null") else entry)
    try:
        value = math.nan if entry is None else float(entry)
    except (ValueError, TypeError, OverflowError):
        what = repr(channel) if channel else "a message"
        raise BadMessageError(f"{what} is not a number") from None
    return value if math.isfinite(value) else math.nan
