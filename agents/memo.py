"""From one batch of frames to the next, often only the readings change. The rest is done once."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Memo(Generic[T]):
    """The last result, which nobody may alter."""

    def __init__(self) -> None:
        self._last: tuple[object, T] | None = None

    def recall(self, work: Callable[[], T], *inputs: np.ndarray) -> T:
        """`inputs` are all that `work` depends on, and that may change."""
        key = [(array.shape, array.tobytes()) for array in inputs]
        if self._last is None or self._last[0] != key:
            self._last = key, work()
        return self._last[1]
