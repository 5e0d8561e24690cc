"""The event loop of a real agent: it blocks on its sockets, and drives a peer."""

import math
import os
import signal
import socket
import sys
import time
from pathlib import Path

import msgspec
import numpy as np

from agents import BAD_BUNDLE, DOWN_FOR_GOOD
from agents.free.pacing import BackoffTimer
from agents.free.peer import Peer
from agents.messages import telemetry
from agents.passes.tracking import TrackingPeer
from agents.runtime import storage
from agents.runtime.bundle import Bundle, BundleError, read
from agents.runtime.drivers import LiveDriver, driver_of
from agents.runtime.peers import AnyPeer, new_peer, successor
from agents.runtime.sockets import MONITOR, Sockets, open_context

REPORT_S, FIRST_REPORT_S = 0.2, 0.01
# Reports cost as much as updates, so between timed ones only this much progress earns one.
REPORTED_PROGRESS = 1000
LONGEST_REPORT_WAIT_S = 0.5
REPORTS_PER_S = 65  # from all areas together, as far as the longest wait allows


def run_bundle(path: Path, lifeline: int | None = None) -> int:
    """Run an agent until it is told to stop, and return its exit status."""
    try:
        bundle = read(path)
        wiring = bundle.wiring
        allowed = [end.public_key for end in wiring.neighbours.values() if end.public_key]
        # A diverging run overflows; `Peer` notices that by itself.
        with open_context(allowed if wiring.keys else None) as context, np.errstate(all="ignore"):
            sockets = Sockets(context, bundle, lifeline)
            return Agent(bundle, path.parent / wiring.state_dir, sockets).run()
    except BundleError as error:
        print(f"error: {path}: {error}", file=sys.stderr)
        return BAD_BUNDLE


class Agent:
    def __init__(self, bundle: Bundle, folder: Path, sockets: Sockets) -> None:
        self._bundle, self._folder, self._sockets = bundle, folder, sockets
        try:
            life = storage.count_start(folder, bundle.run, bundle.task.id)
        except OSError as error:
            raise BundleError(f"cannot write in {folder}: {error.strerror}") from None
        self._born_s = max(0.0, time.time() - life.first_start_s) if life.incarnation else 0.0
        self._origin_s = time.monotonic() - self._born_s
        peer = new_peer(
            bundle.task, bundle.run, bundle.schedule, bundle.seed, life.incarnation, self._born_s
        )
        self._driver = driver_of(peer, sockets, self._now_s)
        self._host = socket.gethostname()
        self._reports = BackoffTimer(self._born_s)
        self._reported_state, self._reported_unrest = "running", math.inf
        self._least_unrest = bundle.task.method.threshold / 10
        self._needed_s = self._born_s  # when a monitor, or the solve, last needed this agent
        self._stopping = False
        areas = len(bundle.task.passes.map.areas) if bundle.task.passes else 1
        self._report_s = min(max(REPORT_S, areas / REPORTS_PER_S), LONGEST_REPORT_WAIT_S)
        # Frames are handed out only once the monitor has heard from an agent.
        self._is_watched = bundle.task.tracking is None

    def run(self) -> int:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        while not (self._stopping or self._sockets.orphaned or self._has_lingered_enough()):
            if self._crashes_for_good():
                return DOWN_FOR_GOOD
            if any(outage.holds(self._now_s()) for outage in self._bundle.schedule.outages):
                self._sockets.wait(0.01)
            else:
                self._turn()
        self._report(final=True)
        self._sockets.flush()
        if isinstance(self._driver, LiveDriver):
            self._driver.feed.close()
        return 0

    def _now_s(self) -> float:
        return time.monotonic() - self._origin_s

    def _stop(self, *_: object) -> None:
        self._stopping = True

    @property
    def _peer(self) -> AnyPeer:
        return self._driver.peer

    def _turn(self) -> None:
        began_s = self._now_s()
        due_s = max(began_s, min(self._driver.due_s, self._reports.due_s))
        datagrams = self._sockets.wait(due_s - began_s)
        now_s = self._now_s()
        for sender, datagram in datagrams:
            if sender == MONITOR:
                self._obey(datagram, now_s)
        from_neighbours = [each for each in datagrams if each[0] != MONITOR]
        self._driver.turn(from_neighbours, now_s, now_s - due_s if due_s > began_s else -1.0)
        peer = self._peer
        if isinstance(peer, Peer) and peer.gives_way(now_s):
            heir = successor(peer, self._bundle.schedule, self._bundle.seed, now_s)
            self._driver = driver_of(heir, self._sockets, self._now_s)
        unrest = max(peer.unrest, self._least_unrest)
        progressed = unrest * REPORTED_PROGRESS < self._reported_unrest
        if now_s >= self._reports.due_s or peer.state != self._reported_state or progressed:
            self._report()
            self._sockets.reconnect(now_s)

    def _report(self, final: bool = False) -> None:
        now_s = self._now_s()
        report = self._peer.report(now_s, os.getpid(), self._host)
        report = msgspec.structs.replace(report, final=final)
        if isinstance(self._driver, LiveDriver):
            report = msgspec.structs.replace(report, sources=tuple(self._driver.feed.health()))
        self._sockets.tell_monitor(telemetry.encode(report))
        self._reports.fired(
            now_s, self._report_s if self._is_watched else FIRST_REPORT_S, LONGEST_REPORT_WAIT_S
        )
        if final or report.state not in ("running", self._reported_state):
            try:
                storage.save_result(self._folder, report)
            except OSError as error:
                # The neighbours and the monitor still need this agent.
                print(
                    f"cannot save the result in {self._folder}: {error.strerror}", file=sys.stderr
                )
        self._reported_state, self._reported_unrest = report.state, self._peer.unrest

    def _obey(self, datagram: bytes, now_s: float) -> None:
        order = telemetry.decode_order(datagram)
        if order is not None and order.run == self._bundle.run:
            self._needed_s, self._is_watched = now_s, True
            self._stopping |= order.stop
            if isinstance(self._peer, TrackingPeer):
                self._peer.obey(order)

    def _has_lingered_enough(self) -> bool:
        now_s, is_live = self._now_s(), isinstance(self._driver, LiveDriver)
        since_s = self._born_s if self._bundle.task.tracking is None else self._needed_s
        if self._peer.is_needed and (is_live or now_s < since_s + self._bundle.timeout_s):
            self._needed_s = now_s
        return now_s - self._needed_s > self._bundle.wiring.linger_s

    def _crashes_for_good(self) -> bool:
        """Carry out a scheduled crash, and say whether the agent is to stay down for good."""
        for crash in self._bundle.schedule.crash:
            if crash.at_s <= self._now_s():
                if not crash.restart:
                    return True
                if crash.at_s >= self._born_s:
                    os.kill(os.getpid(), signal.SIGKILL)
        return False
