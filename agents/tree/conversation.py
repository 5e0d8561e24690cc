"""What one program says to its parent and children in the tree, and hears from them.

A program is a generator that every area runs alike. It yields while it waits for a message.
"""

from collections import deque
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from agents.arrays import Floats
from agents.messages.packet import WrongShapeError
from agents.tree.spanning import TreePosition

T = TypeVar("T")
Program: TypeAlias = Generator[None, None, T]
NOTHING = np.zeros((0, 0))


class Parcel(NamedTuple):
    """One message of one pass. Each array has a row for each frame that is still being solved."""

    frame: int  # the first of the batch
    step: int
    x: Floats
    rho: Floats
    xi: Floats
    notes: Floats


class Conversation:
    def __init__(
        self, frame: int, place: TreePosition, post: Callable[[int, Parcel], None]
    ) -> None:
        self.frame, self.place, self.step = frame, place, 0
        self._post = post
        others = *place.children, *(() if place.parent is None else (place.parent,))
        self._mail: dict[int, deque[Parcel]] = {other: deque() for other in others}
        self.senders: set[int] = set()
        self._awaited: int | None = None
        # Who spoke last, and so is to blame for a parcel of the wrong shape.
        self.speaker: int | None = None

    @property
    def is_root(self) -> bool:
        return self.place.parent is None

    @property
    def can_go_on(self) -> bool:
        return self._awaited is None or bool(self._mail[self._awaited])

    def deliver(self, sender: int, parcel: Parcel) -> None:
        if sender in self._mail:
            self._mail[sender].append(parcel)
            self.senders.add(sender)

    def hear(self, sender: int) -> Program[Parcel]:
        self._awaited = sender
        while not self._mail[sender]:
            yield
        self._awaited, self.speaker, parcel = None, sender, self._mail[sender].popleft()
        if parcel.step != self.step:
            raise WrongShapeError
        return parcel

    def ask_parent(
        self, notes: Floats, x: Floats = NOTHING, rho: Floats = NOTHING, xi: Floats = NOTHING
    ) -> Program[Parcel]:
        self.tell_parent(notes, x, rho, xi)
        assert self.place.parent is not None
        return (yield from self.hear(self.place.parent))

    def tell_parent(
        self, notes: Floats, x: Floats = NOTHING, rho: Floats = NOTHING, xi: Floats = NOTHING
    ) -> None:
        if self.place.parent is not None:
            self._post(self.place.parent, Parcel(self.frame, self.step, x, rho, xi, notes))

    def answer(self, child: int, notes: Floats, x: Floats = NOTHING, xi: Floats = NOTHING) -> None:
        self._post(child, Parcel(self.frame, self.step, x, NOTHING, xi, notes))

    def end_pass(self) -> None:
        self.step += 1


def shaped(array: Floats, rows: int, columns: int | None, shared: bool = False) -> Floats:
    """The array, if it has this shape. A `shared` one may have a single row for all the frames."""
    if len(array) not in (rows, 1 if shared else rows) or columns not in (None, array.shape[1]):
        raise WrongShapeError
    return array


def alone() -> Conversation:
    """That of an area that holds the whole problem."""
    return Conversation(0, TreePosition(None, (), 0, ()), lambda *_: None)


def played(program: Program[T]) -> T:
    """The result of a program that is `alone`, and so never waits."""
    try:
        while True:
            next(program)
    except StopIteration as end:
        return cast(T, end.value)
