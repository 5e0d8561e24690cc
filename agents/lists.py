"""Long lists, cut to fit a message."""

from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")


def first_few(items: Sequence[T], limit: int, show: Callable[[T], str] = str) -> str:
    """Such as "4, 9 and 12 more"."""
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(map(show, items[:limit])) + more
