"""An area's subscriptions at one broker."""

import math
import time
from collections import deque
from collections.abc import Callable

from agents.sources.addresses import ROTATING, Address, quoted
from agents.sources.alignment import Alignment
from agents.sources.mqtt import messages
from agents.sources.mqtt.broker import start_client, stop_client
from agents.sources.mqtt.messages import MAX_MESSAGE_BYTES, BadMessageError
from agents.sources.stream import Stream

MAX_UNREAD = 256  # messages of one topic; the oldest give way


class Topic:
    """Free of I/O: messages go in, and their readings into the stream."""

    def __init__(self, stream: Stream, alignment: Alignment) -> None:
        self.stream, self._alignment = stream, alignment
        self.unread: deque[tuple[float, bytes]] = deque(maxlen=MAX_UNREAD)
        self._has_phasors = any(meter.type in ROTATING for meter in stream.meters)
        self._never_found = list(range(len(stream.meters)))

    def receive(self, payload: bytes, arrival_s: float) -> None:
        stream = self.stream
        try:
            message = messages.decode(payload, stream.meters)
            # The clocks of slow meters are often wrong, and only phasors need a time.
            if self._has_phasors and message.time is not None:
                stamp_s = messages.stamp_s(message.time)
                self._alignment.add(stream, stamp_s, message.values, arrival_s)
            else:
                stream.add_unstamped(arrival_s, message.values)
        except BadMessageError as error:
            return stream.note("garbled", str(error), arrival_s)
        # A device may send each key in a message of its own, so one that lacks some is no error.
        self._never_found = [column for column in self._never_found if not message.found[column]]
        if message.complaint:
            stream.note("garbled", message.complaint, arrival_s)
        elif self._never_found:
            meter = stream.meters[self._never_found[0]]
            has = "a bare number" if message.keys == [""] else f"the keys {quoted(message.keys)}"
            lack = f"there is no key {meter.channel!r}" if meter.channel else "it needs a channel"
            detail = f"meter {meter.id!r}: {lack}; the last message has {has}"
            stream.note("misconfigured", detail, arrival_s)
        return None


class BrokerLink:
    def __init__(
        self, addresses: list[Address], alignment: Alignment, wake: Callable[[], None]
    ) -> None:
        self.due_s = math.inf
        self._wake = wake
        self._topics = {one.topic: Topic(alignment.streams[one], alignment) for one in addresses}
        self._states: deque[tuple[float, str | None]] = deque(maxlen=MAX_UNREAD)
        self._client = start_client(
            addresses[0], self._on_state, self._on_message, tuple(self._topics)
        )

    def poll(self, now_s: float) -> None:
        """Take in what the client's thread has left."""
        self.due_s = math.inf
        while self._states:
            at_s, problem = self._states.popleft()
            for topic in self._topics.values():
                if problem is None:
                    topic.stream.connections += 1
                    topic.stream.recover(at_s)
                else:
                    topic.stream.note("down", problem, at_s)
        for topic in self._topics.values():
            for _ in range(len(topic.unread)):
                arrival_s, payload = topic.unread.popleft()
                topic.receive(payload, arrival_s)

    def close(self, now_s: float) -> None:
        stop_client(self._client)

    def _on_state(self, problem: str | None) -> None:
        self._states.append((time.time(), problem))
        self._notify()

    def _on_message(self, topic: str, payload: bytes) -> None:
        if topic in self._topics:
            self._topics[topic].unread.append((time.time(), payload[: MAX_MESSAGE_BYTES + 1]))
            self._notify()

    def _notify(self) -> None:
        self.due_s = 0.0
        self._wake()
