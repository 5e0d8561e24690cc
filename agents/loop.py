"""The event loop of a real agent: it blocks on its sockets, and drives a `Peer`."""

import math
import os
import signal
import socket
import sys
import time
from pathlib import Path

import msgspec
import numpy as np

from agents import BAD_BUNDLE, DOWN_FOR_GOOD, storage, telemetry
from agents.bundle import Bundle, BundleError, read
from agents.pacing import REPEATING_BEATS, Rhythm, Timer
from agents.peer import Peer
from agents.sockets import MONITOR, Sockets, open_context

REBROADCAST_S = 0.002
LONGEST_WAIT_S = 0.5
REPORT_S = 0.2
# Reports cost as much as updates, so between timed ones only this much progress earns one.
REPORTED_PROGRESS = 1000
LONGEST_REPORT_WAIT_S = 0.5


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
            life = storage.begin_life(folder, bundle.run, bundle.task.id)
        except OSError as error:
            raise BundleError(f"cannot write in {folder}: {error.strerror}") from None
        self._born_s = max(0.0, time.time() - life.first_start_s) if life.incarnation else 0.0
        self._origin_s = time.monotonic() - self._born_s
        self._peer = Peer(
            bundle.task, bundle.run, bundle.schedule, bundle.seed, life.incarnation, self._born_s
        )
        self._host = socket.gethostname()
        self._broadcasts = Timer(self._born_s)
        self._rhythm = Rhythm()
        self._reports = Timer(self._born_s)
        self._reported_state, self._reported_unrest = "running", math.inf
        self._least_unrest = bundle.task.method.threshold / 10
        self._needed_s = self._born_s  # when a monitor, or the solve, last needed this agent
        self._stopping = False

    def run(self) -> int:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        while not (self._stopping or self._sockets.orphaned or self._is_forgotten()):
            if self._meets_its_end():
                return DOWN_FOR_GOOD
            if self._is_paused():
                self._sockets.wait(0.01)
            else:
                self._turn()
        self._report(final=True)
        self._sockets.flush()
        return 0

    def _now_s(self) -> float:
        return time.monotonic() - self._origin_s

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _turn(self) -> None:
        peer, rhythm = self._peer, self._rhythm
        alone = not peer.task.neighbours and peer.state == "running"
        now_s = self._listen(patient=not alone)
        heard_news, timer_due = peer.receive(now_s), now_s >= self._broadcasts.due_s
        rhythm.has_news |= heard_news
        rested = now_s >= rhythm.rested_s and (rhythm.has_news or timer_due)
        if rested or alone or (rhythm.has_news and peer.has_heard_all):
            peer.update()
            rhythm.updated(now_s, self._now_s())
        # A converged area has no news, but its neighbours must hear from it to finish too.
        news = peer.has_news or (heard_news and peer.state == "converged")
        if news or timer_due:
            self._broadcast(news)
        progressed = (
            max(peer.unrest, self._least_unrest) * REPORTED_PROGRESS < self._reported_unrest
        )
        if now_s >= self._reports.due_s or peer.state != self._reported_state or progressed:
            self._report()
            self._sockets.mend(now_s)

    def _listen(self, patient: bool) -> float:
        """Wait for frames or the next timer, hand the frames on, and return the time."""
        began_s = self._now_s()
        timers = self._broadcasts, self._reports, self._rhythm
        due_s = max(began_s, min(self._peer.next_due_s, *(timer.due_s for timer in timers)))
        frames = self._sockets.wait(due_s - began_s if patient else 0.0)
        now_s = self._now_s()
        if now_s >= due_s > began_s:
            self._rhythm.woke(now_s - due_s)
        for sender, frame in frames:
            if sender == MONITOR:
                self._obey(frame, now_s)
            else:
                self._peer.offer(sender, frame, now_s)
        return now_s

    def _broadcast(self, news: bool) -> None:
        frame = self._peer.transmit()
        if frame is not None:
            self._sockets.broadcast(frame)
        if news:
            # An area that hears nobody may drift on its own for ever. That is no cause to hurry.
            self._broadcasts.news_s = self._peer.heard_s
        shortest_s = max(REBROADCAST_S, REPEATING_BEATS * self._rhythm.beat_s)
        delivery = self._peer.delivery if self._peer.is_needed else 1.0
        self._broadcasts.fired(self._now_s(), shortest_s, LONGEST_WAIT_S, delivery)

    def _report(self, final: bool = False) -> None:
        now_s = self._now_s()
        report = self._peer.report(now_s, os.getpid(), self._host)
        report = msgspec.structs.replace(report, final=final)
        self._sockets.tell_monitor(telemetry.encode(report))
        self._reports.fired(now_s, REPORT_S, LONGEST_REPORT_WAIT_S)
        if final or report.state not in ("running", self._reported_state):
            try:
                storage.save_result(self._folder, report)
            except OSError as error:
                # The neighbours and the monitor still need this agent.
                print(
                    f"cannot save the result in {self._folder}: {error.strerror}", file=sys.stderr
                )
        self._reported_state, self._reported_unrest = report.state, self._peer.unrest

    def _obey(self, frame: bytes, now_s: float) -> None:
        order = telemetry.decode_order(frame)
        if order is not None and order.run == self._bundle.run:
            self._needed_s = now_s
            self._stopping |= order.stop

    def _is_forgotten(self) -> bool:
        now_s = self._now_s()
        if self._peer.is_needed and now_s < self._born_s + self._bundle.timeout_s:
            self._needed_s = now_s
        return now_s - self._needed_s > self._bundle.wiring.linger_s

    def _meets_its_end(self) -> bool:
        """Carry out a scheduled crash, and say whether the agent is to stay down for good."""
        for crash in self._bundle.schedule.crash:
            if crash.at_s <= self._now_s():
                if not crash.restart:
                    return True
                if crash.at_s >= self._born_s:
                    os.kill(os.getpid(), signal.SIGKILL)
        return False

    def _is_paused(self) -> bool:
        schedule = self._bundle.schedule
        return any(event.holds(self._now_s()) for event in schedule.outages)
