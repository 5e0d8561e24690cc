"""When a real agent computes and sends: one way for the free exchange, and one for passes."""

import math
import time
from collections.abc import Callable

from agents.free.pacing import REPEATING_CYCLES, BackoffTimer, UpdatePacer
from agents.free.peer import Peer
from agents.messages import telemetry
from agents.passes.live import LivePeer
from agents.passes.snapshot import SnapshotPeer
from agents.passes.tracking import TrackingPeer
from agents.runtime.peers import AnyPeer
from agents.runtime.sockets import Sockets

REBROADCAST_S = 0.002
LONGEST_WAIT_S = 0.5
# An area with much to do still looks at its sockets this often.
LONGEST_SPELL_S = 0.005

Clock = Callable[[], float]
Arrivals = list[tuple[int, bytes]]


class FreeDriver:
    def __init__(self, peer: Peer, sockets: Sockets, clock: Clock) -> None:
        self.peer, self._sockets, self._clock = peer, sockets, clock
        self._broadcasts = BackoffTimer(clock())
        self._pacer = UpdatePacer()

    @property
    def due_s(self) -> float:
        if self._is_alone:
            return -math.inf
        return min(self.peer.next_due_s, self._broadcasts.due_s, self._pacer.due_s)

    @property
    def _is_alone(self) -> bool:
        return not self.peer.task.neighbours and self.peer.state == "running"

    def turn(self, arrivals: Arrivals, now_s: float, lateness_s: float) -> None:
        """`lateness_s` is how long after its timer the agent woke, or negative if before it."""
        peer, pacer = self.peer, self._pacer
        if lateness_s >= 0:
            pacer.woke(lateness_s)
        for sender, datagram in dict(arrivals).items():  # only the newest from each matters
            peer.offer(sender, datagram, now_s)
        heard_news, timer_due = peer.receive(now_s), now_s >= self._broadcasts.due_s
        pacer.has_news |= heard_news
        rested = now_s >= pacer.rested_s and (pacer.has_news or timer_due)
        if rested or self._is_alone or (pacer.has_news and peer.has_heard_all):
            peer.update()
            pacer.updated(now_s, self._clock())
        # A converged area has no news, but its neighbours must hear from it to finish too.
        news = peer.has_news or (heard_news and peer.state == "converged")
        if news or timer_due:
            self._broadcast(news)

    def _broadcast(self, news: bool) -> None:
        datagram = self.peer.transmit()
        if datagram is not None:
            self._sockets.broadcast(datagram)
        if news:
            # An area that hears nobody may drift on its own for ever. That is no cause to hurry.
            self._broadcasts.news_s = self.peer.heard_s
        shortest_s = max(REBROADCAST_S, REPEATING_CYCLES * self._pacer.cycle_s)
        delivery = self.peer.delivery if self.peer.is_needed else 1.0
        self._broadcasts.fired(self._clock(), shortest_s, LONGEST_WAIT_S, delivery)


class PassDriver:
    def __init__(self, peer: SnapshotPeer | TrackingPeer, sockets: Sockets, clock: Clock) -> None:
        self.peer, self._sockets, self._clock = peer, sockets, clock

    @property
    def due_s(self) -> float:
        return self.peer.due_s

    def turn(self, arrivals: Arrivals, now_s: float, lateness_s: float) -> None:
        peer = self.peer
        for sender, datagram in arrivals:
            peer.offer(sender, datagram, now_s)
        peer.receive(now_s)
        spell_end_s = now_s + LONGEST_SPELL_S
        while True:
            worked = peer.advance()
            for _, datagram, copies in peer.packets(now_s := self._clock()):
                self._sockets.broadcast(datagram, copies)
            if not (worked and peer.is_busy) or now_s > spell_end_s:
                break
        if isinstance(peer, TrackingPeer):
            for finished in peer.take_finished():
                self._sockets.tell_monitor(telemetry.encode(finished))


class LiveDriver(PassDriver):
    """It also reads the area's own sources."""

    def __init__(self, peer: LivePeer, sockets: Sockets, clock: Clock) -> None:
        from agents.sources.live import LiveFeed  # no other agent needs the protocols

        super().__init__(peer, sockets, clock)
        assert peer.task.tracking is not None and peer.task.tracking.sources is not None
        self._live, self.feed = peer, LiveFeed(peer.task.tracking.sources)

    @property
    def due_s(self) -> float:
        return min(self._live.due_s, self._clock() + self.feed.due_s - time.time())

    def turn(self, arrivals: Arrivals, now_s: float, lateness_s: float) -> None:
        peer, feed, unix_s = self._live, self.feed, time.time()
        if self._sockets.is_watched_ready or unix_s >= feed.due_s:
            peer.feed(feed.take(unix_s, peer.frame_rate_hz, peer.batch_frames), now_s)
            self._sockets.watch(feed.fileno(), not feed.is_resting)
            peer.propose_rate(feed.rate_hz or 0.0)
            # A run that has worked is not ended for what a restarted agent finds.
            if feed.fault is not None and not peer.incarnation:
                peer.fail(feed.fault)
        rate_hz = peer.frame_rate_hz
        super().turn(arrivals, now_s, lateness_s)
        if peer.frame_rate_hz != rate_hz:
            feed.due_s = 0.0


def driver_of(peer: AnyPeer, sockets: Sockets, clock: Clock) -> FreeDriver | PassDriver:
    if isinstance(peer, Peer):
        return FreeDriver(peer, sockets, clock)
    if isinstance(peer, LivePeer):
        return LiveDriver(peer, sockets, clock)
    return PassDriver(peer, sockets, clock)
