"""Telling one scan of the meters from several, which a snapshot must not blend."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

from launcher.files.names import name_key
from launcher.files.tables import Row
from launcher.files.text import listed

STAMP_COLUMNS = ("date", "time", "timestamp", "datetime", "time_utc", "timestamp_utc", "utc", "ts")
PLACE_COLUMNS = ("type", "bus", "to_bus", "circuit", "phase")
SCAN_COLUMNS = (*STAMP_COLUMNS, "id")
# Two meters in one place may be polled this far apart in one scan.
LONGEST_SCAN_S = 60
CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?")
# A Unix time in seconds is below this, and one in milliseconds or finer is above it.
LARGEST_SECONDS = 1e11


def require_one_scan(rows: Sequence[Row]) -> None:
    """Refuse rows in which most meters come again at another time, or any does much later."""
    columns = [name for name in STAMP_COLUMNS if any(row.text(name) for row in rows[:100])]
    if not columns:
        return
    meters: dict[tuple[str, ...], dict[str, Row]] = {}
    for row in rows:
        if stamp := " ".join(row.text(name) for name in columns).strip():
            place = tuple(name_key(row.text(name)) for name in PLACE_COLUMNS)
            meters.setdefault(place, {}).setdefault(stamp, row)
    repeated = [stamps for stamps in meters.values() if len(stamps) > 1]
    refused = [stamps for stamps in repeated if _span_s(list(stamps)) >= LONGEST_SCAN_S]
    if not refused and len(repeated) > len(meters) / 2:
        refused = [stamps for stamps in repeated if _span_s(list(stamps)) and _one_meter(stamps)]
    if refused:
        first, second, *_ = refused[0].values()
        raise second.error(
            f"the meter of line {first.line} is read again, so the file holds more than one time:"
            f" {listed(list(refused[0]), 4)}. Keep the rows of one, or estimate each in turn by"
            " giving the file as --series"
        )


def _one_meter(rows: dict[str, Row]) -> bool:
    """Meters in one place, such as a main and a check meter, are told apart by their ids."""
    return len({row.text("id") for row in rows.values()}) < len(rows)


def _span_s(stamps: list[str]) -> float:
    """From the first to the last; infinite if they differ in a way that cannot be read."""
    days, seconds = zip(*map(_day_and_seconds, stamps), strict=True)
    return max(seconds) - min(seconds) if len(set(days)) == 1 else math.inf


def _day_and_seconds(stamp: str) -> tuple[str, float]:
    """The part of a stamp that is not understood, and the rest in seconds."""
    if re.fullmatch(r"\d{1,20}([.,]\d+)?", stamp):
        seconds = float(stamp.replace(",", "."))
        while seconds > LARGEST_SECONDS:
            seconds /= 1000
        return "", seconds
    try:
        moment = datetime.fromisoformat(stamp)
        return "", moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        clock = CLOCK.search(stamp)
    if clock is None:
        return stamp, 0.0
    hours, minutes, seconds = (float(part or 0) for part in clock.groups())
    return CLOCK.sub("", stamp), 3600 * hours + 60 * minutes + seconds
