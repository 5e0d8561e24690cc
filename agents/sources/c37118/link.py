"""The socket to a PMU or concentrator, over TCP or UDP. It never blocks, and never gives up."""

import contextlib
import errno
import math
import os
import selectors
import socket
import threading
from collections.abc import Callable
from typing import Any

from agents.sources.addresses import Address
from agents.sources.alignment import Alignment
from agents.sources.c37118.frames import MAX_PMU_FRAME_BYTES, Command, command
from agents.sources.c37118.session import PmuSession

FIRST_RETRY_S, LONGEST_RETRY_S = 0.05, 1.0
# A connection that gives no readings for this long, or for three periods, is made anew.
TIMEOUT_S = 2.0
# A flood from one source must leave time for the others.
MAX_READS, MAX_BYTES = 256, 2**18


class PmuLink:
    def __init__(
        self,
        address: Address,
        alignment: Alignment,
        selector: selectors.BaseSelector,
        wake: Callable[[], None],
    ) -> None:
        self.due_s = 0.0
        self.errors: list[str] | None = None  # of the channels, by the first configuration
        self._address, self._alignment = address, alignment
        self._stream = alignment.streams[address]
        self._selector, self._wake = selector, wake
        self._socket: socket.socket | None = None
        self._session: PmuSession | None = None
        self._deadline_s, self._retry_s = 0.0, FIRST_RETRY_S
        self._candidates: list[Any] = []  # of the host's addresses, those not yet tried
        self._lookup_error = ""

    def poll(self, now_s: float) -> None:
        """Call when `due_s` has come."""
        if self._socket is None:
            self._connect(now_s)
        elif now_s < self._deadline_s:
            self._send_command(now_s)
        elif self._session is None:
            self._fail("no answer", now_s)
        else:
            if not self._session.is_garbled:
                self._stream.note("silent", self._silence(self._session), now_s)
            self._disconnect(now_s)

    def close(self, now_s: float) -> None:
        if self._socket is not None:
            with contextlib.suppress(OSError):  # over UDP, a device would go on sending
                self._socket.send(command(Command.STOP, self._address.idcode, now_s))
            self._selector.unregister(self._socket)
            self._socket.close()
        self._socket = self._session = None

    def _silence(self, session: PmuSession) -> str:
        if session.errors is None:
            return f"it sends no configuration; is its IDCODE {self._address.idcode}?"
        return "it sends no readings"

    def _connect(self, now_s: float) -> None:
        if self._lookup_error:
            error, self._lookup_error = self._lookup_error, ""
            return self._fail(error, now_s)
        if not self._candidates:
            self.due_s = math.inf
            return threading.Thread(target=self._look_up, daemon=True).start()
        family, kind, _, _, place = self._candidates.pop(0)
        try:
            self._socket = socket.socket(family, kind)
            self._socket.setblocking(False)
            self._selector.register(self._socket, selectors.EVENT_WRITE, self._on_connected)
            if (code := self._socket.connect_ex(place)) not in (0, errno.EINPROGRESS):
                raise OSError(code, os.strerror(code))
        except OSError as error:
            return self._fail(error.strerror, now_s)
        self.due_s = self._deadline_s = now_s + TIMEOUT_S
        return None

    def _look_up(self) -> None:
        """In a thread of its own, while `poll` is not due."""
        kind = socket.SOCK_DGRAM if self._address.is_udp else socket.SOCK_STREAM
        try:
            self._candidates = socket.getaddrinfo(self._address.host, self._address.port, type=kind)
        except OSError as error:
            self._lookup_error = f"cannot find {self._address.host}: {error.strerror}"
        self.due_s = 0.0
        self._wake()

    def _on_connected(self, now_s: float) -> None:
        assert self._socket is not None
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            return self._fail(os.strerror(code), now_s)
        self._selector.modify(self._socket, selectors.EVENT_READ, self._on_readable)
        self._session = PmuSession(self._address.idcode, self._stream)
        self._deadline_s = now_s + TIMEOUT_S
        return self._send_command(now_s)

    def _on_readable(self, now_s: float) -> None:
        session = self._session
        assert session is not None
        data, failure = self._read()
        was_configured = session.errors is not None
        samples = session.receive(data, now_s)
        for instant_s, values in samples:
            self._alignment.add(self._stream, instant_s, values, now_s)
        is_newly_configured = session.errors is not None and not was_configured
        if is_newly_configured:
            self._stream.connections += 1
            self._candidates.clear()
            self.errors = session.errors if self.errors is None else self.errors
        if samples or is_newly_configured:
            self._deadline_s = now_s + max(TIMEOUT_S, 3 / (self._stream.rate_hz or 1))
        if samples:
            self._retry_s = FIRST_RETRY_S
        if failure:
            self._fail(failure, now_s)
        else:
            self._send_command(now_s)

    def _read(self) -> tuple[bytes, str | None]:
        """What has come, and why no more will."""
        assert self._socket is not None
        data = bytearray()
        try:
            for _ in range(MAX_READS):
                data += (piece := self._socket.recv(MAX_PMU_FRAME_BYTES))
                if not (piece or self._address.is_udp):
                    return bytes(data), "it closed the connection"
                is_drained = not self._address.is_udp and len(piece) < MAX_PMU_FRAME_BYTES
                if is_drained or len(data) > MAX_BYTES:
                    break
        except BlockingIOError:
            pass
        except OSError as error:
            return bytes(data), error.strerror
        return bytes(data), None

    def _send_command(self, now_s: float) -> None:
        assert self._socket is not None
        self.due_s = self._deadline_s
        if self._session is not None:
            words = self._session.command(now_s)
            self.due_s = min(self._deadline_s, self._session.due_s)
            try:
                if words:
                    self._socket.send(words)
            except OSError as error:
                self._fail(error.strerror, now_s)

    def _fail(self, cause: str | None, now_s: float) -> None:
        self._stream.note("down", cause or "the connection failed", now_s)
        self._disconnect(now_s)

    def _disconnect(self, now_s: float) -> None:
        self.close(now_s)
        if self._candidates:
            self.due_s = now_s
        else:
            self.due_s = now_s + self._retry_s
            self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)
