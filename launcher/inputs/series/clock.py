"""The times of one series, which must all be of one kind and run forwards."""

import math
from collections.abc import Callable, Iterable
from datetime import datetime

from launcher.files.text import shown
from launcher.inputs.series.times import (
    AmbiguousDateError,
    parse_time,
    repeated_span_s,
    shows_day_first,
    unix_seconds,
)

# The clocks go back once a year at most.
LEAST_S_BETWEEN_CHANGES = 30 * 86400


class Clock:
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
            return "has a date with no time zone", unix_seconds(moment) + self._shift_s
        # In a named zone, an hour that comes twice is the second once the first has passed.
        first_s, second_s = unix_seconds(moment), unix_seconds(moment.replace(fold=1))
        return "has a time zone", first_s if first_s > self._seconds else second_s

    def _step_back_s(self, text: str, moment: datetime | float, seconds: float) -> float:
        """The hour that local time repeats when summer time ends. No other step back is allowed."""
        last, span_s = self._moment, 0.0
        may_change = seconds - self._changed_s > LEAST_S_BETWEEN_CHANGES
        if isinstance(moment, datetime) and isinstance(last, datetime) and may_change:
            span_s = 0 if moment.tzinfo else repeated_span_s(last, moment)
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
