"""Times as people write them. A spelling that could mean two days is settled by the whole file."""

import math
import re
import zoneinfo
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

import numpy as np

from launcher.files.numbers import PLAIN
from launcher.files.text import shown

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
# The names of each offset from UTC, in hours.
ZONES = {
    -8: "PST",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "EDT",
    0: "Z UTC GMT WET",
    1: "WEST BST CET MEZ",
    2: "CEST MESZ EET",
    3: "EEST MSK",
    8: "AWST",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
ZONE_HOURS = {name: hours for hours, names in ZONES.items() for name in names.split()}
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
# The clocks go back once a year at most.
LEAST_S_BETWEEN_CHANGES = 30 * 86400


class AmbiguousDateError(ValueError):
    """The day and the month could be either way round."""


class Clock:
    """The times of one series, which must all be of one kind and run forwards."""

    def __init__(self, notes: list[str], all_times: Callable[[], Iterable[str]] = tuple) -> None:
        """`all_times` reads the series again, to tell 01/02 from 02/01."""
        self._notes, self._all_times = notes, all_times
        self._day_first: bool | None = None
        self._text, self._kind, self._seconds = "", "", -math.inf
        self._moment: datetime | float = 0.0
        self._shift_s, self._changed_s = 0.0, -math.inf

    def seconds(self, text: str, may_repeat: bool = False) -> float:
        """The next time. The ValueError for a bad one is a whole message."""
        if not text:
            raise ValueError("the time is empty")
        try:
            moment = parse_time(text, lambda: self._is_day_first(text))
        except ValueError as error:
            raise ValueError(f"the time {shown(text)} {error}") from None
        kind, seconds = self._measured(moment)
        if self._kind not in ("", kind):
            before = f"{shown(self._text)} before it {self._kind}"
            raise ValueError(f"the time {shown(text)} {kind}, but {before}; write all alike")
        if seconds < self._seconds or (seconds == self._seconds and not may_repeat):
            seconds += self._step_back_s(text, moment, seconds)
        self._text, self._kind, self._seconds, self._moment = text, kind, seconds, moment
        return seconds

    def _measured(self, moment: datetime | float) -> tuple[str, float]:
        if not isinstance(moment, datetime):
            return "has no date", moment
        if moment.tzinfo is None:
            return "has a date with no time zone", _unix_seconds(moment) + self._shift_s
        # In a named zone, an hour that comes twice is the second once the first has passed.
        first_s, second_s = _unix_seconds(moment), _unix_seconds(moment.replace(fold=1))
        return "has a time zone", first_s if first_s > self._seconds else second_s

    def _step_back_s(self, text: str, moment: datetime | float, seconds: float) -> float:
        """The hour that local time repeats when summer time ends. No other step back is allowed."""
        last, span_s = self._moment, 0.0
        may_change = seconds - self._changed_s > LEAST_S_BETWEEN_CHANGES
        if isinstance(moment, datetime) and isinstance(last, datetime) and may_change:
            span_s = 0 if moment.tzinfo else _repeated_span_s(last, moment)
        if seconds + span_s <= self._seconds:
            if seconds == self._seconds:
                raise ValueError(f"the time {shown(text)} is repeated; give each time one row")
            raise ValueError(
                f"time runs backwards, from {shown(self._text)} to {shown(text)}; sort the series"
                " by time"
            )
        self._notes.append(
            f"The series goes back to {shown(text)}, taken for the end of summer time."
        )
        self._shift_s += span_s
        self._changed_s = seconds
        return span_s

    def _is_day_first(self, text: str) -> bool:
        if self._day_first is None:
            self._day_first = shows_day_first([text])
        if self._day_first is None:
            self._day_first = shows_day_first(self._all_times())
        if self._day_first is None:
            raise AmbiguousDateError(
                "is ambiguous: the day or the month could come first, and no other date in the"
                " series shows which; write dates as 2026-01-31"
            )
        return self._day_first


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


def _repeated_span_s(earlier: datetime, later: datetime) -> float:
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


def _unix_seconds(moment: datetime) -> float:
    """A time with no zone is taken for UTC, so that this machine's own zone has no say."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
