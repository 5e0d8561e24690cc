"""The shim for one directed link, at its receiver: datagrams go in, and come out when due."""

import heapq
from random import Random

from netem.schedule import Schedule

# As in tc-netem, a datagram that finds the queue full is dropped.
QUEUE_DATAGRAMS = 1000
QUEUE_BYTES = 32 * 2**20
# A rate limit buffers this much sending time. More would only deliver stale state.
BACKLOG_S = 0.25


class Shim:
    def __init__(self, schedule: Schedule, seed: int, sender: int, receiver: int) -> None:
        self.passed = 0
        self.dropped = 0
        self.passed_bytes = 0
        self._schedule = schedule
        self._ends = sender, receiver
        # Two streams, so that the drop sequence is the same whatever other faults are set.
        self._loss_random = Random(f"{seed} loss {sender} {receiver}")
        self._random = Random(f"{seed} other {sender} {receiver}")
        self._bad: bool | None = None
        self._queue: list[tuple[float, int, bytes]] = []
        self._queued_bytes = 0
        self._queued_count = 0
        self._overtaken: bytes | None = None
        self._busy_until_s = 0.0
        self._faults = schedule.faults(sender, receiver, 0.0)
        self._look_up(0.0)

    @property
    def next_due_s(self) -> float:
        return self._queue[0][0] if self._queue else float("inf")

    def offer(self, datagram: bytes, now_s: float) -> None:
        if now_s >= self._valid_until_s:
            self._look_up(now_s)
        if self._is_lost() or self._cut or self._is_full(now_s):
            self.dropped += 1
            return
        self.passed += 1
        self.passed_bytes += len(datagram)
        if self._only_loses and self._overtaken is None:
            self._enqueue(datagram, now_s)
            return
        if datagram and self._happens(self._faults.corrupt):
            datagram = self._flip_a_bit(datagram)
        # As in tc-netem, a reordered datagram skips the delay. With none to skip, which tc refuses,
        # it waits for the next datagram to pass instead.
        reordered = self._overtaken is None and self._happens(self._faults.reorder)
        if reordered and not self._faults.delay_ms:
            self._overtaken = datagram
            return
        due_s = self._due_s(len(datagram), now_s, delayed=not reordered)
        self._enqueue(datagram, due_s)
        if self._overtaken is not None:
            self._enqueue(self._overtaken, due_s)
            self._overtaken = None
        if self._happens(self._faults.duplicate):
            self._enqueue(datagram, self._due_s(len(datagram), now_s))

    def take_due(self, now_s: float) -> list[bytes]:
        datagrams = []
        while self._queue and self._queue[0][0] <= now_s:
            datagrams.append(heapq.heappop(self._queue)[2])
            self._queued_bytes -= len(datagrams[-1])
        return datagrams

    def _look_up(self, now_s: float) -> None:
        faults = self._schedule.faults(*self._ends, now_s)
        # The backlog goes at the new rate, or a slow spell would block the link long after its end.
        backlog_kbit = max(self._busy_until_s - now_s, 0.0) * (self._faults.rate_kbit or 0.0)
        self._busy_until_s = now_s + (backlog_kbit / faults.rate_kbit if faults.rate_kbit else 0.0)
        self._faults, self._chain = faults, faults.chain()
        slows = faults.delay_ms or faults.jitter_ms or faults.rate_kbit
        self._only_loses = not (slows or faults.corrupt or faults.reorder or faults.duplicate)
        self._cut = self._schedule.is_cut(*self._ends, now_s)
        self._valid_until_s = self._schedule.next_change_s(now_s)

    def _is_lost(self) -> bool:
        to_bad, to_good, loss_if_bad, loss_if_good = self._chain
        draw = self._loss_random.random()
        if self._bad is None:
            self._bad = draw * (to_bad + to_good) < to_bad
        else:
            self._bad = draw >= to_good if self._bad else draw < to_bad
        return self._loss_random.random() < (loss_if_bad if self._bad else loss_if_good)

    def _is_full(self, now_s: float) -> bool:
        return (
            len(self._queue) >= QUEUE_DATAGRAMS
            or self._queued_bytes >= QUEUE_BYTES
            or self._busy_until_s > now_s + BACKLOG_S
        )

    def _happens(self, chance: float) -> bool:
        return chance > 0 and self._random.random() < chance

    def _flip_a_bit(self, datagram: bytes) -> bytes:
        damaged = bytearray(datagram)
        damaged[self._random.randrange(len(datagram))] ^= 1 << self._random.randrange(8)
        return bytes(damaged)

    def _due_s(self, size_bytes: int, now_s: float, delayed: bool = True) -> float:
        faults = self._faults
        if faults.rate_kbit:
            sending_s = 8 * size_bytes / (1000 * faults.rate_kbit)
            now_s = self._busy_until_s = max(now_s, self._busy_until_s) + sending_s
        if not delayed:
            return now_s
        jitter_ms = faults.jitter_ms and self._random.uniform(-faults.jitter_ms, faults.jitter_ms)
        return now_s + max(0.0, faults.delay_ms + jitter_ms) / 1000

    def _enqueue(self, datagram: bytes, due_s: float) -> None:
        self._queued_count += 1
        self._queued_bytes += len(datagram)
        heapq.heappush(self._queue, (due_s, self._queued_count, datagram))
