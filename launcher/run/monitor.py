"""The monitor socket: agents connect to it and report, and are told when to stop."""

import asyncio
import contextlib
import time
from collections.abc import Mapping

import zmq

from agents.messages import telemetry
from agents.messages.telemetry import MAX_REPORT_BYTES, Batch, Finished, Order, Report
from agents.runtime.bundle import BundleError, KeyPair
from agents.runtime.sockets import has_input, open_context, serve
from launcher.files.errors import InputError

MAX_REPORTS_AT_ONCE = 1000
ANSWER_SPACING_S = 0.25


class Monitor:
    """With `keys`, only the holders of `area_keys` get in, and each speaks for its own area."""

    def __init__(
        self,
        run: str,
        address: str,
        keys: KeyPair | None = None,
        area_keys: Mapping[int, str] | None = None,
    ) -> None:
        self._run, self._area_keys = run, None if keys is None else area_keys or {}
        self.is_stopping = False
        self.settled = 0  # in a series: the first frame that is still wanted
        self._routes: dict[int, bytes] = {}
        self._answered_s: dict[int, float] = {}
        with contextlib.ExitStack() as stack:
            allowed = None if self._area_keys is None else list(self._area_keys.values())
            self._socket = stack.enter_context(open_context(allowed)).socket(zmq.ROUTER)
            self._socket.maxmsgsize = MAX_REPORT_BYTES
            self._socket.rcvhwm = self._socket.sndhwm = 64
            self._socket.backlog = 1024
            stack.callback(self._socket.close, linger=200)
            try:
                serve(self._socket, address, keys)
            except BundleError as error:
                raise InputError(f"the monitor {error}") from None
            self._resources = stack.pop_all()

    @property
    def address(self) -> str:
        """Where it listens, with the port filled in if `*` was asked for."""
        return self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    async def receive(self, timeout_s: float) -> list[Report | Finished]:
        """The reports that are waiting, or else the first to come within the timeout."""
        deadline_s = time.monotonic() + timeout_s
        if has_input(self._socket):
            await asyncio.sleep(0)  # a flood of reports must not starve the other tasks
        while not has_input(self._socket) and (left_s := deadline_s - time.monotonic()) > 0:
            await _readable(self._socket.fileno(), left_s)
        reports = []
        for _ in range(MAX_REPORTS_AT_ONCE):
            if not has_input(self._socket):
                break
            route, *parts = self._socket.recv_multipart(zmq.NOBLOCK, copy=False)
            report = telemetry.decode_report(parts[0].bytes)
            if report is not None and self._is_genuine(report, parts[0]):
                self._acknowledge(report.id, route.bytes)
                reports.append(report)
        return reports

    def hand_out(self, area: int, batch: Batch) -> None:
        """An area that is not there misses it."""
        if area in self._routes:
            self._answer(self._routes[area], batch)

    def stop_agents(self) -> None:
        """Tell every agent to stop: now, and in answer to whatever else it reports."""
        self.is_stopping = True
        for route in self._routes.values():
            self._answer(route)

    def close(self) -> None:
        self._resources.close()

    def _is_genuine(self, report: Report | Finished, part: zmq.Frame) -> bool:
        if report.run != self._run:
            return False
        return self._area_keys is None or part.get("User-Id") == self._area_keys.get(report.id)

    def _acknowledge(self, area: int, route: bytes) -> None:
        """An answer wakes the agent, so give only enough to show that the monitor is there."""
        now_s = time.monotonic()
        is_new = self._routes.get(area) != route
        if is_new or self.is_stopping or now_s >= self._answered_s[area] + ANSWER_SPACING_S:
            self._routes[area], self._answered_s[area] = route, now_s
            self._answer(route)

    def _answer(self, route: bytes, batch: Batch | None = None) -> None:
        order = telemetry.encode(Order(self._run, self.is_stopping, batch, self.settled))
        self._socket.send_multipart([route, order], zmq.NOBLOCK)


async def _readable(descriptor: int, timeout_s: float) -> None:
    """Wait until it is readable. `zmq.asyncio` would do, at several times the cost of a report."""
    loop, signalled = asyncio.get_running_loop(), asyncio.Event()
    timer = loop.call_later(timeout_s, signalled.set)
    loop.add_reader(descriptor, signalled.set)
    try:
        await signalled.wait()
    finally:
        loop.remove_reader(descriptor)
        timer.cancel()
