"""An agent of the free exchange, but for sockets and clock: datagrams go in, and come out."""

import math
from collections.abc import Callable

import numpy as np

from agents.arrays import if_finite, largest
from agents.free.contract import Algorithm
from agents.free.jacobi import Rbj, Rgd, Rwls, Sync
from agents.free.schur import Schur
from agents.free.termination import TerminationDetector
from agents.messages import packet as wire
from agents.messages.inbox import Inbox
from agents.messages.packet import BadPacketError, Packet, WrongShapeError
from agents.messages.task import AlgorithmName, Task
from agents.messages.telemetry import Report, State
from agents.models.costs import local_cost
from agents.models.custom import CostError
from agents.tree.wire import topic
from netem.link import Shim
from netem.schedule import Schedule

# An algorithm may stop waiting for a neighbour that has been silent for this long.
ABSENT_S = 3.0
ALGORITHMS: dict[AlgorithmName, Callable[[Task], Algorithm]] = {
    "schur": Schur,
    "rbj": Rbj,
    "rwls": Rwls,
    "rgd": Rgd,
    "sync": Sync,
}


class Peer:
    def __init__(
        self,
        task: Task,
        run: str,
        schedule: Schedule,
        seed: int,
        incarnation: int = 0,
        now_s: float = 0.0,
    ) -> None:
        self.task, self.run, self.incarnation = task, run, incarnation
        # The last good estimate of the area's own variables.
        self.x = task.start[: task.own]
        self.updates = self.sent = self.sent_bytes = 0
        self.inboxes = {
            other.id: Inbox(Shim(schedule, seed, other.id, task.id), other.max_bytes, now_s)
            for other in task.neighbours
        }
        # The links that only passes use. A call to them may have no other way in.
        self._spares = {
            other: Shim(schedule, seed, other, task.id)
            for other in task.linked
            if other not in self.inboxes
        }
        self._heard: dict[int, tuple[int, int]] = {}
        self._termination = TerminationDetector(self.inboxes, task.reach, task.method.threshold)
        self._cost = local_cost(task.model, task.method.penalty)
        self._ending: tuple[State, str] | None = None
        self._announced = (-1, -1)
        self._absent: list[int] = []
        self._passes_topic, self._called_to_passes = topic(task.id), False
        self._algorithm: Algorithm | None = None
        try:
            self._algorithm = ALGORITHMS[task.method.algorithm](task)
        except CostError as error:
            self._end("failed", str(error))

    @property
    def state(self) -> State:
        if self._ending is not None:
            return self._ending[0]
        return "converged" if self._termination.converged else "running"

    @property
    def unrest(self) -> float:
        return self._algorithm.unrest if self._algorithm else math.inf

    @property
    def is_needed(self) -> bool:
        """Whether this area or a neighbour has yet to converge."""
        return self._ending is None and self._termination.is_needed

    @property
    def has_heard_all(self) -> bool:
        """Whether, since the last update, every neighbour has brought news or said it has none."""
        return all(inbox.has_spoken for inbox in self.inboxes.values())

    @property
    def has_news(self) -> bool:
        """Whether the next broadcast would tell the neighbours something that matters."""
        if self._algorithm is None:
            return False
        turn, level = self._announced
        moved = self._algorithm.turn != turn and not self._termination.is_still
        return moved or self._termination.level != level

    @property
    def heard_s(self) -> float:
        """When a neighbour was last heard from, or else when this life began."""
        return max((inbox.heard_s for inbox in self.inboxes.values()), default=0.0)

    @property
    def delivery(self) -> float:
        """The share of packets that came over the worst link in, as a guess at the links out."""
        shares = (self.inboxes[j].taken / sent for j, (_, sent) in self._heard.items() if sent)
        return min([1.0, *shares])

    @property
    def next_due_s(self) -> float:
        """When the shim next has a datagram to deliver."""
        shims = *(inbox.shim for inbox in self.inboxes.values()), *self._spares.values()
        return min((shim.next_due_s for shim in shims), default=math.inf)

    def transmit(self) -> bytes | None:
        """The datagram to broadcast, or None from an area that has diverged or failed."""
        if self._algorithm is None:
            return None
        try:
            message = self._algorithm.transmit()
        except CostError as error:
            self._end("failed", str(error))
            return None
        self.sent += 1
        order = self.incarnation, self.sent
        packet = Packet(
            self.run, self.task.id, *order, self._heard, self._termination.level, message
        )
        datagram = wire.encode(packet)
        self.sent_bytes += len(datagram)
        self._announced = message.turn, self._termination.level
        return datagram

    def offer(self, sender: int, datagram: bytes, now_s: float) -> None:
        """Hand a datagram that came over a neighbour's link to that link's shim."""
        if sender in self.inboxes:
            self.inboxes[sender].offer(datagram, now_s)
        elif sender in self._spares and datagram.startswith(self._passes_topic):
            self._spares[sender].offer(self._passes_topic, now_s)

    def gives_way(self, now_s: float) -> bool:
        """Whether to turn to passes, which go around a dead link: here, or one heard of."""
        if self.task.passes is None or self._ending is not None:
            return False
        oldest_s = min((inbox.heard_s for inbox in self.inboxes.values()), default=now_s)
        is_stuck = self.state == "running" and now_s - oldest_s > self.task.passes.patience_s
        return is_stuck or self._called_to_passes

    def receive(self, now_s: float) -> bool:
        """Take in what the shims let through by now, and say whether any of it was news."""
        news = False
        self._absent = []
        for shim in self._spares.values():
            self._called_to_passes |= bool(shim.take_due(now_s))
        for sender, inbox in self.inboxes.items():
            for datagram in inbox.shim.take_due(now_s):
                if self.task.passes is not None and datagram.startswith(self._passes_topic):
                    self._called_to_passes = True
                    continue
                try:
                    packet = wire.decode(datagram, self.task.id)
                    taken = self._take(sender, packet)
                except BadPacketError as error:
                    inbox.rejected[error.kind] += 1
                    continue
                if taken:
                    gist = packet.message.turn, packet.message.marks, packet.calm
                    news |= gist != inbox.gist
                    inbox.has_spoken |= gist != inbox.gist or packet.calm > 0
                    inbox.heard_s, inbox.gist = now_s, gist
                    inbox.taken += 1
                else:
                    inbox.stale += 1
            if now_s - inbox.heard_s > ABSENT_S:
                self._absent.append(sender)
        return news

    def update(self) -> None:
        """A converged area rests, until a neighbour's level says that something has moved."""
        algorithm = self._algorithm
        if algorithm is None or not self._termination.calls_for_update:
            return
        for inbox in self.inboxes.values():
            inbox.has_spoken = False
        turn = algorithm.turn
        try:
            algorithm.update(self._absent)
        except CostError as error:
            self._end("failed", str(error))
            return
        self.updates += algorithm.turn != turn
        bound = self.task.method.bound
        if not largest(algorithm.z - self.task.start) <= bound:
            self._end("diverged", f"its state moved more than {bound:g} from the start")
            return
        self.x = algorithm.z[: self.task.own].copy()
        self._termination.observe(algorithm.z, algorithm.unrest)

    def report(self, now_s: float, pid: int | None, host: str) -> Report:
        cost = self._own_cost()
        return Report(
            run=self.run,
            id=self.task.id,
            incarnation=self.incarnation,
            pid=pid,
            host=host,
            state=self.state,
            reason=self._ending[1] if self._ending else "",
            clock_s=now_s,
            updates=self.updates,
            sent=self.sent,
            sent_bytes=self.sent_bytes,
            still=self._termination.is_still,
            unrest=if_finite(self.unrest),
            cost=cost,
            links={sender: inbox.report(now_s) for sender, inbox in self.inboxes.items()},
            x=self.x,
        )

    def _take(self, sender: int, packet: Packet) -> bool:
        if packet.run != self.run:
            raise BadPacketError("other_run")
        if packet.id != sender:
            raise BadPacketError("stranger")
        remembered = packet.heard.get(self.task.id, (0, 0))
        if remembered > (self.incarnation, self.sent):
            # The neighbour remembers packets that we never sent, so we have been restarted.
            self.incarnation = remembered[0] + 1
        order = packet.incarnation, packet.sequence
        if self._algorithm is None or order <= self._heard.get(sender, (0, 0)):
            return False
        try:
            self._algorithm.receive(sender, packet.message)
        except WrongShapeError:
            raise BadPacketError("shape") from None
        self._heard[sender] = order
        self._termination.hear(sender, packet.calm)
        return True

    def _own_cost(self) -> float | None:
        if self._algorithm is None:
            return None
        try:
            with np.errstate(all="ignore"):
                return if_finite(self._cost.value(self._algorithm.z[: self.task.model.size]))
        except CostError as error:
            self._end("failed", str(error))
            return None

    def _end(self, state: State, reason: str) -> None:
        self._ending, self._algorithm = (state, reason), None
