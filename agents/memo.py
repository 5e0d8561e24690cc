"""From one batch of frames to the next, often only the readings change. The rest is done once."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Memo(Generic[T]):
    """The last two results, such as with and without the flagged rows. Nobody may alter them."""

    def __init__(self) -> None:
        self._last: list[tuple[object, T]] = []

    def recall(self, work: Callable[[], T], *inputs: np.ndarray) -> T:
        """`inputs` are all that `work` depends on, and that may change."""
        key = [(array.shape, array.tobytes()) for array in inputs]
        found = [each for each in self._last if each[0] == key] or [(key, work())]
        self._last = found + [each for each in self._last if each is not found[0]][:1]
        return found[0][1]
