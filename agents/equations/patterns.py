"""Work that depends only on a frame's pattern, such as of its switches, is done once for each."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from agents.arrays import Flags, Ints, agreed

REMEMBERED = 64

Outcome = TypeVar("Outcome")


def distinct(frames: np.ndarray[Any, Any]) -> tuple[list[bytes], Ints]:
    """Each pattern of small whole numbers, and which one each frame has; or one for them all."""
    found: dict[bytes, int] = {}
    which = [found.setdefault(row.tobytes(), len(found)) for row in agreed(frames.astype(np.int8))]
    return list(found), np.array(which, np.int64)


def remembered(work: Callable[[Ints], Outcome]) -> Callable[[bytes], Outcome]:
    @lru_cache(REMEMBERED)
    def recall(pattern: bytes) -> Outcome:
        return work(np.frombuffer(pattern, np.int8).astype(np.int64))

    return recall


def any_in_group(groups: Ints, members: Ints, flags: Flags) -> Flags:
    """For each node, whether a flag is set on any of the `members` that are in its group."""
    count = max(len(groups), len(flags))
    groups = np.broadcast_to(groups, (count, groups.shape[1]))
    frames, items = np.nonzero(np.broadcast_to(flags, (count, len(members))))
    marked = np.zeros(groups.shape, bool)
    marked[frames, groups[frames, members[items]]] = True
    return np.take_along_axis(marked, groups, axis=1)
