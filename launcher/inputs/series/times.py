"""Times as people write them. A spelling that could mean two days is settled by the whole file."""

import math
import re
import zoneinfo
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

import numpy as np

from launcher.files.numbers import PLAIN

# In English, then where German, French, Spanish, Italian or Dutch begin otherwise.
MONTHS = (
    "jan ene gen jän",
    "feb fév fev",
    "mar mär mrz maa mrt",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott",
    "nov",
    "dec dez déc dic",
)
MONTH_NUMBERS = {name: number for number, names in enumerate(MONTHS, 1) for name in names.split()}
ZONE_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "JST": 9,
    "KST": 9,
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
CLOCK = re.compile(
    r"(?<!\d)(?P<hour>\d\d?)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b))"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?",
    re.IGNORECASE,
)
OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?)(?::?(\d\d))?(?: ?[\[(]?[A-Za-z][\w/ +-]*[\])]?)?")
DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b", re.IGNORECASE)
NOT_A_TIME = "is not a time; write it as 2026-01-31 13:45:00, or as a number of seconds"


class AmbiguousDateError(ValueError):
    """The day and the month could be either way round."""


def time_text(value: object) -> str:
    """Any cell as text. A time is in ISO 8601."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(value)


def parse_time(text: str, day_first: Callable[[], bool]) -> datetime | float:
    """`day_first` is asked only about a date such as 01/02/2026."""
    if PLAIN.fullmatch(text):
        if not math.isfinite(seconds := float(text.replace(",", "."))):
            raise ValueError("is too large")
        return seconds
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    if duration := DURATION.fullmatch(text):
        days, hours, minutes, rest = (float(n.replace(",", ".")) for n in duration.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + rest
    day, clock, zone = _parts(text)
    try:
        return (datetime(*_year_month_day(day, day_first)) + clock).replace(tzinfo=zone)
    except AmbiguousDateError:
        raise
    except (ValueError, OverflowError):
        raise ValueError(NOT_A_TIME) from None


def is_time(text: str) -> bool:
    try:
        parse_time(text.strip(), lambda: bool(shows_day_first([text])))
    except ValueError:
        return False
    return True


def shows_day_first(texts: Iterable[str]) -> bool | None:
    """By the first of these times that can be read one way only, if any can."""
    for text in texts:
        numbers = re.search(r"(?<![\d:/-])(\d\d?)([/ -])(\d\d?)\2\d", text)
        if numbers and max(first := int(numbers[1]), int(numbers[3])) > 12:
            return first > 12
    return None


def repeated_span_s(earlier: datetime, later: datetime) -> float:
    """How far some country's clocks went back, if both local times then came twice. Else 0."""
    for name in sorted(zoneinfo.available_timezones()):
        zone = zoneinfo.ZoneInfo(name)
        spans = {
            moment.replace(tzinfo=zone, fold=1).timestamp()
            - moment.replace(tzinfo=zone).timestamp()
            for moment in (earlier, later)
        }
        if spans == {3600}:
            return 3600
    return 0


def _parts(text: str) -> tuple[str, timedelta, tzinfo | None]:
    """The date's text, the time of day, and the zone."""
    text = " ".join(text.split())
    clock = CLOCK.search(text)
    if clock is None:
        return text, timedelta(), None
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or hour > (12 if clock["half"] else 24):
        raise ValueError(NOT_A_TIME)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    day, after = text[: clock.start()].removesuffix("T"), text[clock.end() :].strip()
    if not day:
        day, after = after, ""
    elif year := re.fullmatch(r"([A-Z]* ?)(\d{4})", after):  # as `date` prints it
        day, after = f"{day} {year[2]}", year[1].strip()
    return day, timedelta(hours=hour, minutes=minute, seconds=second), _zone(after)


def _zone(text: str) -> tzinfo | None:
    name = text.strip("[]()")
    if name.casefold() in ("", "uhr", "h"):
        return None
    if name.upper() in ZONE_HOURS:
        return timezone(timedelta(hours=ZONE_HOURS[name.upper()]))
    if (offset := OFFSET.fullmatch(text)) and int(offset[2]) < 23:
        span = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-span if offset[1] == "-" else span)
    try:
        return zoneinfo.ZoneInfo(name)
    except (ValueError, LookupError, OSError):
        raise ValueError("has an unknown time zone; give its offset, such as +01:00") from None


def _year_month_day(text: str, day_first: Callable[[], bool]) -> tuple[int, int, int]:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(at|of|de)\b|[年月日]", " ", WEEKDAY.sub("", text))
    numbers, words = re.findall(r"\d+", text), re.findall(r"[^\W\d_]+", text.casefold())
    if len(words) == 1 and len(numbers) == 2:
        month = MONTH_NUMBERS.get(words[0][:4]) or MONTH_NUMBERS.get(words[0][:3], 0)
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _full_year(year), month, int(day)
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if words or len(numbers) != 3:
        raise ValueError
    first, second, third = map(int, numbers)
    if len(numbers[0]) == 4:
        return first, second, third
    # No country puts the month first in a date with dots.
    if "." in text or (first != second and day_first()):
        return _full_year(numbers[2]), second, first
    return _full_year(numbers[2]), first, second


def _full_year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100


def unix_seconds(moment: datetime) -> float:
    """A time with no zone is taken for UTC, so that this machine's own zone has no say."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
