"""One neighbour, both ways: parcels are repeated until acknowledged, and silence is noticed.

Waking a process costs far more than a small packet. So a small one goes in enough copies that one
will almost surely arrive, and waits for the next packet that comes back to acknowledge it. Only a
large or overdue one asks for an answer at once.
"""

import math
from collections import deque
from dataclasses import dataclass

from agents.tree.wire import Packed, TreePacket

# Packets that should arrive on an idle link within the patience.
HEARTBEATS = 12
# A small packet's copies count among those, up to this many.
COPIES_AS_HEARTBEATS = 3
# A wait is this share of the time that its cause has waited already.
REPEAT_BACKOFF, HEARTBEAT_BACKOFF = 0.25, 1.0
SHORTEST_WAIT_S, LONGEST_FIRST_WAIT_S = 0.001, 0.01
WAIT_PER_BYTE_S = 2e-8
# Copies are sent until all would be lost this seldom, unless even the most would often all be.
# In tracking, the next frames' packets soon repeat what was lost, so fewer will do.
ALL_LOST, ALL_LOST_IN_TRACKING = 0.001, 0.015
OFTEN, MOST_COPIES, MOST_COPIED_BYTES = 0.05, 6, 2**15
# A packet in copies is overdue after twice the usual wait for its acknowledgement, but no later
# than would hold each packet up by this much on average.
SOONEST_OVERDUE_S, MEAN_STALL_S = 0.005, 0.001
# A packet takes no further parcel once it is this full.
FULL_BYTES = 2 * 2**20
# A neighbour that was wrongly given up is waited for twice as long, until it has behaved a while.
MOST_DOUBLINGS, GOOD_CONDUCT_S = 4, 20.0
# A neighbour that was never heard may still be starting.
START_UP_S = 3.0
SMOOTHING = 0.2


@dataclass
class Delivery:
    """The share of packets that arrive over the links in, as a guess at the links out."""

    all_lost: float = ALL_LOST
    # The counts fade, so that the share follows a change. Until it is known, expect some loss.
    sent: float = 4.0
    arrived: float = 3.0
    # Gaps that no number of copies would have bridged, as when losses come in bursts.
    breaks: float = 0.0

    MEMORY, LONGEST_GAP = 0.98, 50

    def count(self, sent: int) -> None:
        """One more has arrived, and this many more were sent."""
        self.sent = self.MEMORY * self.sent + min(sent, self.LONGEST_GAP)
        self.arrived = self.MEMORY * self.arrived + 1
        self.breaks = self.MEMORY * self.breaks + (sent > MOST_COPIES)

    @property
    def share(self) -> float:
        return min(self.arrived / self.sent, 1.0) if self.sent else 1.0

    @property
    def copies(self) -> int:
        """How many make a packet safe; 0 if too many would be needed."""
        loss = 1 - self.share
        if loss**MOST_COPIES > OFTEN:
            return 0
        wanted = math.log(self.all_lost) / math.log(max(loss, self.all_lost))
        return min(math.ceil(wanted), MOST_COPIES)

    @property
    def latest_overdue_s(self) -> float:
        risk = max((1 - self.share) ** MOST_COPIES, self.breaks / self.arrived, self.all_lost)
        return max(MEAN_STALL_S / risk, SOONEST_OVERDUE_S)


@dataclass
class _Unacknowledged:
    parcel: Packed
    size_bytes: int
    # The first packet that carried it, and when. All later ones do too.
    sequence: float = math.inf
    sent_s: float = 0.0


class ReliableLink:
    def __init__(self, patience_s: float, now_s: float, delivery: Delivery, is_live: bool) -> None:
        # The newest (incarnation, sequence) from the neighbour.
        self.heard = 0, 0
        self.sent = 0
        self.is_dead = False
        # When to send next, and when to give the neighbour up.
        self.due_s, self.given_up_s = now_s, now_s + max(patience_s, START_UP_S)
        self._delivery, self._is_live = delivery, is_live
        self._patience_s = self._least_patience_s = patience_s
        self._doublings = 0
        self._born_s = self._revived_s = self._news_s = self._sent_s = now_s
        self._sent_bytes, self._is_safe, self._beats = 0, False, 1
        # From a packet that asks to its answer, and from any parcel to its acknowledgement.
        self._round_trip_s, self._acknowledged_s = 0.0, LONGEST_FIRST_WAIT_S
        self._timed: deque[tuple[int, float]] = deque(maxlen=32)
        self._is_owed = False
        # The packet that first carried news of the tree; 0 once that is acknowledged.
        self._tree_news = 0.0
        self.begin_again()

    def begin_again(self) -> None:
        self.taken = self._acknowledged = 0
        self._waiting: deque[_Unacknowledged] = deque()

    def post(self, parcel: Packed) -> None:
        self._waiting.append(_Unacknowledged(parcel, sum(len(matrix[2]) for matrix in parcel[2:])))
        self._is_owed, self.due_s = True, -math.inf

    def post_tree(self) -> None:
        self._tree_news, self._is_owed, self.due_s = math.inf, True, -math.inf

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting)

    def stretch_patience(self, factor: float, now_s: float) -> None:
        """A change starts the wait afresh, since the neighbour may have been keeping to the old."""
        if (patience_s := factor * self._least_patience_s) != self._patience_s:
            self._patience_s = patience_s
            if not self.is_dead:
                self.given_up_s = now_s + patience_s * 2**self._doublings
            self._plan()

    @property
    def _is_spare(self) -> bool:
        return self._patience_s > self._least_patience_s

    def give_up(self) -> None:
        self.is_dead, self.given_up_s = True, math.inf

    def fill(self, packet: TreePacket, now_s: float) -> int:
        """Make it the next packet, and say how many copies to send."""
        carried, self._sent_bytes = [], 0
        for waiting in self._waiting:
            if waiting.sequence > self.sent and self._sent_bytes > FULL_BYTES:
                break
            carried.append(waiting)
            self._sent_bytes += waiting.size_bytes
        has_cargo = bool(carried or self._tree_news)
        is_small = self._sent_bytes <= MOST_COPIED_BYTES
        is_urgent = self.heard[1] > 0 and (has_cargo or self._is_owed)
        copies = self._delivery.copies if is_small and is_urgent else 0
        self._beats = min(copies, COPIES_AS_HEARTBEATS) or 1
        self.sent += copies or 1
        for waiting in carried:
            if waiting.sequence > self.sent:
                waiting.sequence, waiting.sent_s, self._news_s = self.sent, now_s, now_s
        if self._tree_news > self.sent:
            self._tree_news, self._news_s = self.sent, now_s
        packet.seq, packet.heard, packet.first = self.sent, self.heard, self._acknowledged
        self._is_safe = bool(copies) and self._is_owed
        packet.ask = has_cargo and not self._is_safe
        packet.load([waiting.parcel for waiting in carried])
        if packet.ask:
            self._timed.append((self.sent, now_s))
        self._sent_s, self._is_owed = now_s, False
        self._plan()
        return copies or 1

    def hear(self, packet: TreePacket, incarnation: int, now_s: float) -> None:
        """Take a packet that is newer than all before it. `incarnation` is our own."""
        same_life = self.heard[1] > 0 and packet.inc == self.heard[0]
        if same_life:
            self._delivery.count(packet.seq - self.heard[1])
        else:
            # The neighbour has just come up, and missed all that was sent before.
            self._is_owed, self._news_s = self._is_owed or not self._is_spare, now_s
        if self.is_dead:
            # One that went on sending was cut off, not busy. Live frames must not wait longer
            # for the next outage because of this one.
            was_cut_off = self._is_live and packet.seq - self.heard[1] > HEARTBEATS / 2
            doublings = min(self._doublings + (not was_cut_off), MOST_DOUBLINGS)
            self._doublings = doublings if same_life else 0
            self.is_dead, self._revived_s = False, now_s
        elif now_s > self._revived_s + GOOD_CONDUCT_S * 2**self._doublings:
            self._doublings = 0
        self.heard = packet.inc, packet.seq
        self.given_up_s = now_s + self._patience_s * 2**self._doublings
        self._is_owed |= packet.ask
        if packet.heard[0] == incarnation:
            self._acknowledge(packet.heard[1], now_s)
        self._plan()

    def _acknowledge(self, sequence: int, now_s: float) -> None:
        while self._waiting and self._waiting[0].sequence <= sequence:
            took_s = now_s - self._waiting.popleft().sent_s
            self._acknowledged_s += SMOOTHING * (took_s - self._acknowledged_s)
            self._acknowledged += 1
        self._is_owed |= bool(self._waiting) and self._waiting[0].sequence > self.sent
        if self._tree_news <= sequence:
            self._tree_news = 0
        while self._timed and self._timed[0][0] <= sequence:
            timed, sent_s = self._timed.popleft()
            if timed == sequence:
                self._round_trip_s += SMOOTHING * (now_s - sent_s - self._round_trip_s)

    def _plan(self) -> None:
        share, idle_s = self._delivery.share, self._patience_s / HEARTBEATS
        shortest_s = max(SHORTEST_WAIT_S, min(self._round_trip_s, LONGEST_FIRST_WAIT_S) * share)
        if self.is_dead:
            wait_s = share * idle_s
        elif not (self._waiting or self._tree_news):
            age_s = idle_s if self._is_spare else self._sent_s - self._born_s
            wait_s = share * min(HEARTBEAT_BACKOFF * age_s + LONGEST_FIRST_WAIT_S, idle_s)
            wait_s *= self._beats
        elif self._is_safe:
            usual_s = max(2 * self._acknowledged_s, SOONEST_OVERDUE_S)
            wait_s = min(usual_s, self._delivery.latest_overdue_s, self._beats * idle_s)
        else:
            wait_s = share * min(REPEAT_BACKOFF * (self._sent_s - self._news_s), idle_s)
        wait_s = max(shortest_s, wait_s) + WAIT_PER_BYTE_S * self._sent_bytes
        self.due_s = -math.inf if self._is_owed else self._sent_s + wait_s
