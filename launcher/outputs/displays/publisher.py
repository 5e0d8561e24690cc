"""`--publish`: each finished frame goes to a broker as JSON, from a thread of its own.

Frames wait in a backlog, of which the oldest are dropped when the broker falls too far behind.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import msgspec
import numpy as np

from agents.sources.mqtt.broker import parse_broker, start_client, stop_client
from launcher.files.errors import InputError
from launcher.outputs.results.frames import FrameBlock
from launcher.problems.parts import Sketch

MAX_BACKLOG_BYTES, MAX_BACKLOG_S = 32 * 2**20, 30.0
BYTES_PER_BLOCK, BYTES_PER_OUTLIER = 2000, 50
# paho queues without limit, so it is handed no more than this until the broker acknowledges some.
MAX_UNACKNOWLEDGED = 20
# At the end, the backlog is sent for this long at most, and only while the broker keeps answering.
LONGEST_SHUTDOWN_S, TIMEOUT_S = 10.0, 2.0


class FrameMessages:
    """docs/watching.md describes the message."""

    def __init__(self, run: str, sketch: Sketch) -> None:
        self._run = run
        names = {"bus": sketch.labels, "phase": sketch.phases}
        self._names = {
            key: msgspec.Raw(msgspec.json.encode(texts)) for key, texts in names.items() if texts
        }

    def encode(self, block: FrameBlock, place: int) -> bytes:
        """msgspec writes NaN as null."""
        real, imaginary = block.points[place].T
        flagged = range(*np.searchsorted(block.outliers.frames, [place, place + 1]))
        message = {
            "format": 1,
            "run": self._run,
            "time": block.times[place],
            "status": block.statuses[place],
            "latency_ms": round(float(block.latencies_ms[place]), 3),
            "steps": int(block.steps[place]),
            "cost": float(block.costs[place]),
            "missing": int(block.missing[place]),
            "outliers": [block.outliers.row(row) for row in flagged],
            **self._names,
            "v_re": real.tolist(),
            "v_im": imaginary.tolist(),
            "vm": np.hypot(real, imaginary).tolist(),
            "va": np.degrees(np.arctan2(imaginary, real)).tolist(),
        }
        return msgspec.json.encode(message)


@dataclass
class _QueuedBlock:
    block: FrameBlock
    since_s: float
    next_place: int = 0

    @property
    def size(self) -> int:
        outliers = BYTES_PER_OUTLIER * len(self.block.outliers.ids)
        return self.block.points.nbytes + outliers + BYTES_PER_BLOCK


class Publisher:
    def __init__(self, url: str, messages: FrameMessages, warn: Callable[[str], None]) -> None:
        """`warn` is called from `add` and `close` alone."""
        self._broker, self._messages, self._warn = parse_broker(url), messages, warn
        self._changed = threading.Condition()
        self._backlog: deque[_QueuedBlock] = deque()
        self.backlog_bytes = self.added = self.handed_over = self.acknowledged = 0
        self._is_connected = self._is_closed = False
        self._trouble: str | None = None
        self._told: set[str] = set()
        try:
            self._client = start_client(self._broker, self._on_state)
        except ValueError as error:
            raise InputError(f"--publish: {error}") from None
        self._client.on_publish = self._on_acknowledged
        self._sender = threading.Thread(target=self._send, name="publisher", daemon=True)
        self._sender.start()

    def add(self, block: FrameBlock) -> None:
        waiting = _QueuedBlock(block, time.monotonic())
        with self._changed:
            self.added += len(block.times)
            self._backlog.append(waiting)
            self.backlog_bytes += waiting.size
            while len(self._backlog) > 1 and (
                self.backlog_bytes > MAX_BACKLOG_BYTES
                or self._backlog[0].since_s < waiting.since_s - MAX_BACKLOG_S
            ):
                self.backlog_bytes -= self._backlog.popleft().size
                self._trouble = self._trouble or "it is too slow, so frames are left out"
            trouble = self._trouble
            self._changed.notify_all()
        if trouble is not None and trouble not in self._told:
            self._told.add(trouble)
            self._warn(f"--publish: {self._broker.place}: {trouble}; the estimate goes on")

    def close(self) -> None:
        deadline_s = time.monotonic() + LONGEST_SHUTDOWN_S
        with self._changed:
            while self._has_work() and time.monotonic() < deadline_s and self._advances():
                pass
            self._is_closed = True
            self._changed.notify_all()
        self._sender.join()
        cause = self._trouble or "it did not answer in time"
        stop_client(self._client)
        if lost := self.added - self.acknowledged:
            self._warn(
                f"--publish: {lost:,} of {self.added:,} frames did not reach"
                f" {self._broker.place}: {cause}"
            )

    def _has_work(self) -> bool:
        return bool(self._backlog) or self.acknowledged < self.handed_over

    def _advances(self) -> bool:
        before = self.acknowledged
        return self._changed.wait_for(lambda: self.acknowledged > before, TIMEOUT_S)

    def _may_send(self) -> bool:
        has_room = self.handed_over - self.acknowledged < MAX_UNACKNOWLEDGED
        return self._is_connected and has_room and bool(self._backlog)

    def _send(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed or self._may_send())
                if self._is_closed:
                    return
                waiting = self._backlog[0]
                place, waiting.next_place = waiting.next_place, waiting.next_place + 1
                if waiting.next_place == len(waiting.block.times):
                    self.backlog_bytes -= self._backlog.popleft().size
                self.handed_over += 1
            message = self._messages.encode(waiting.block, place)
            self._client.publish(self._broker.topic, message, qos=1)

    def _on_state(self, trouble: str | None) -> None:
        with self._changed:
            self._is_connected, self._trouble = trouble is None, trouble or self._trouble
            self._changed.notify_all()

    def _on_acknowledged(self, *_: object) -> None:
        with self._changed:
            self.acknowledged += 1
            self._changed.notify_all()
