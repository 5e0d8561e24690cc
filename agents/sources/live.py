"""An area's live readings, frame by frame: all its sources behind one file descriptor."""

from __future__ import annotations

import contextlib
import selectors
import socket
import sys
from typing import TYPE_CHECKING

import numpy as np

from agents.arrays import Floats
from agents.sources.addresses import Address, LiveSources
from agents.sources.alignment import Alignment
from agents.sources.c37118.link import PmuLink
from agents.sources.health import SourceReport

if TYPE_CHECKING:
    from agents.sources.mqtt.link import BrokerLink


# A channel that is missing at the start is a mistake in the table, and ends the run. Later on it is
# one source's trouble, and no reason to stop a run that works.
SETTING_UP_S = 30.0


class LiveFeed:
    """Call `take` when `due_s` has come, or when `fileno` is readable unless it `is_resting`.

    It never blocks. Waking costs more than reading, so it rests between the frames of a batch.
    """

    def __init__(self, sources: LiveSources) -> None:
        self.due_s = 0.0  # Unix time
        self.is_resting = False
        self.fault: str | None = None  # a mistake in the set-up, which should end the run
        self._alignment = Alignment(sources)
        self._selector = selectors.DefaultSelector()
        self._wakeups, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self._selector.register(
            self._wakeups, selectors.EVENT_READ, lambda _: self._wakeups.recv(4096)
        )
        self._now_s = 0.0
        self._born_s: float | None = None
        self._pmus: dict[Address, PmuLink] = {}
        brokers: dict[tuple[str, str, str], list[Address]] = {}
        for address, stream in self._alignment.streams.items():
            if address.is_mqtt:
                stream.usual_silence_s = max(sources.hold_s, 10.0)
                broker = address.scheme, address.place, address.username
                brokers.setdefault(broker, []).append(address)
            else:
                self._pmus[address] = PmuLink(address, self._alignment, self._selector, self._wake)
        self._links: list[PmuLink | BrokerLink] = list(self._pmus.values())
        for addresses in brokers.values():
            self._subscribe(addresses)

    def fileno(self) -> int:
        return self._selector.fileno()

    @property
    def rate_hz(self) -> float | None:
        """The highest rate of the area's PMUs, once one has sent its configuration."""
        streams = self._alignment.streams.values()
        return max((stream.rate_hz for stream in streams if stream.rate_hz), default=None)

    def take(self, now_s: float, rate_hz: float, batch_frames: int = 1) -> list[tuple[int, Floats]]:
        """The frames that are ready, in order. Frame n is the instant n / rate_hz."""
        self._now_s = now_s
        with np.errstate(all="ignore"):  # a device may send any bits as a number
            for key, _ in self._selector.select(0):
                key.data(now_s)
            for link in self._links:
                if link.due_s <= now_s:
                    link.poll(now_s)
            frames = self._alignment.release(now_s, rate_hz)
        self.due_s = min([self._alignment.due_s, *(link.due_s for link in self._links)])
        rested_s = self._alignment.needless_until_s(batch_frames)
        self.is_resting = rested_s > now_s
        if self.is_resting:
            self.due_s = rested_s
        self._check_channels(now_s)
        return frames

    def health(self) -> list[SourceReport]:
        return [stream.report(self._now_s) for stream in self._alignment.streams.values()]

    def close(self) -> None:
        for link in self._links:
            link.close(self._now_s)
        self._links = []
        for resource in (self._selector, self._wakeups, self._waker):
            resource.close()

    def _subscribe(self, addresses: list[Address]) -> None:
        from agents.sources.mqtt.link import BrokerLink

        try:
            self._links.append(BrokerLink(addresses, self._alignment, self._wake))
        except (ImportError, ValueError) as error:
            advice = f"MQTT needs an extra: {sys.executable} -m pip install paho-mqtt"
            self.fault = advice if isinstance(error, ImportError) else str(error)
            for address in addresses:
                self._alignment.streams[address].note("down", self.fault, 0.0)

    def _wake(self) -> None:
        """For other threads."""
        with contextlib.suppress(OSError):  # a wake-up is pending, or the feed is closed
            self._waker.send(b"\0")

    def _check_channels(self, now_s: float) -> None:
        if self._born_s is None:
            self._born_s = now_s
        if self.fault is None and now_s < self._born_s + SETTING_UP_S:
            for address, link in self._pmus.items():
                if link.errors:
                    source = self._alignment.streams[address].meters[0].source
                    more = len(link.errors) - 1
                    others = f" ({more} more of its meters cannot be read)" if more else ""
                    self.fault = f"{source}: {link.errors[0]}{others}"
