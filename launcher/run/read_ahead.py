"""Reading a series that may block, such as a user's own feed, without holding the run up."""

import queue
import threading
from collections.abc import Generator, Iterator

from launcher.inputs.series.blocks import Block

MOST_BLOCKS = 64
GLANCE_S = 0.1


def read_ahead(blocks: Iterator[Block]) -> Generator[Block | None, None, None]:
    """The same blocks, read by a thread, with None whenever the next has yet to come."""
    ready: queue.Queue[Block | BaseException] = queue.Queue(MOST_BLOCKS)
    is_closed = threading.Event()

    def offer(item: Block | BaseException) -> bool:
        while not is_closed.is_set():
            try:
                ready.put(item, timeout=GLANCE_S)
                return True
            except queue.Full:
                continue
        return False

    def read() -> None:
        try:
            while offer(next(blocks)):
                pass
        except BaseException as ending:
            offer(ending)

    threading.Thread(target=read, daemon=True).start()
    try:
        while not isinstance(item := None if ready.empty() else ready.get(), StopIteration):
            if isinstance(item, BaseException):
                raise item
            yield item
    finally:
        is_closed.set()
