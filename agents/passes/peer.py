"""An agent that works in passes, but for its sockets and clock: datagrams go in and out."""

import math
from abc import ABC, abstractmethod
from typing import Any

from agents.estimation.estimate import Estimate
from agents.messages.inbox import Inbox
from agents.messages.packet import FREE_TOPIC, BadPacketError
from agents.messages.task import Task
from agents.messages.telemetry import Report, State
from agents.models.custom import CostError
from agents.passes.batches import Batches, MisfitError
from agents.tree import wire
from agents.tree.conversation import Parcel
from agents.tree.link import ALL_LOST, ALL_LOST_IN_TRACKING, Delivery, ReliableLink
from agents.tree.spanning import TreeKeeper
from agents.tree.wire import TreePacket
from netem.link import Shim
from netem.schedule import Schedule


class PassPeer(ABC):
    def __init__(
        self, task: Task, run: str, schedule: Schedule, seed: int, incarnation: int, now_s: float
    ) -> None:
        assert task.passes is not None
        self.task, self.passes, self.run, self.incarnation = task, task.passes, run, incarnation
        self.x = task.start[: task.own]
        self.updates = self.sent = self.sent_bytes = 0
        self.inboxes = {
            other: Inbox(Shim(schedule, seed, other, task.id), wire.MAX_PACKET_BYTES, now_s)
            for other in task.linked
        }
        self.tree = TreeKeeper(task.id, task.passes.map)
        # For live frames: the rate that all agree on, and which batches the root admits.
        self.rate_hz, self.stride = 0.0, 1
        self._delivery = Delivery(ALL_LOST if task.tracking is None else ALL_LOST_IN_TRACKING)
        self._links = {
            other: ReliableLink(task.passes.patience_s, now_s, self._delivery, task.is_live)
            for other in task.linked
        }
        # When a shim next has a datagram to deliver, and the last one taken from each neighbour.
        self._arrival_s = now_s
        self._newest: dict[int, bytes] = {}
        self._batches = Batches(task, task.passes, self._post)
        self._batches.begin_again(self.tree.place)
        self._epoch, self._edition = 0, 0
        self._ending: tuple[State, str] | None = None
        self._watch_links(now_s)

    @property
    def state(self) -> State:
        return "running" if self._ending is None else self._ending[0]

    @property
    def is_busy(self) -> bool:
        return self._ending is None and self._batches.ready() is not None

    @property
    def due_s(self) -> float:
        """When there is next something to do, if nothing arrives."""
        if self._ending is not None:
            return math.inf
        if self.is_busy:
            return -math.inf
        due_s = self._arrival_s
        for link in self._links.values():
            due_s = min(due_s, link.due_s, link.given_up_s)
        return due_s

    def offer(self, sender: int, datagram: bytes, now_s: float) -> None:
        """Hand a datagram that came over a neighbour's link to that link's shim."""
        inbox = self.inboxes[sender]
        inbox.offer(datagram, now_s)
        self._arrival_s = min(self._arrival_s, inbox.shim.next_due_s)

    def receive(self, now_s: float) -> None:
        """Take in what the shims let through by now, and give up the neighbours long silent."""
        if self._arrival_s <= now_s:
            self._arrival_s = math.inf
            for sender, inbox in self.inboxes.items():
                for datagram in inbox.shim.take_due(now_s):
                    self._read(sender, inbox, datagram, now_s)
                self._arrival_s = min(self._arrival_s, inbox.shim.next_due_s)
        dead = []
        for other, link in self._links.items():
            if link.is_dead or now_s >= link.given_up_s:
                link.give_up()
                dead.append(other)
        self.tree.complain(tuple(dead))
        self._follow_tree()
        if self._watched != self.tree.edition:
            self._watch_links(now_s)

    def _watch_links(self, now_s: float) -> None:
        """Links outside the tree matter only once one is dead."""
        self._watched, place = self.tree.edition, self.tree.place
        is_well = not any(deaf_to for _, deaf_to in self.tree.complaints.values())
        for other, link in self._links.items():
            is_spare = is_well and other != place.parent and other not in place.children
            link.stretch_patience(self.passes.spare_patience if is_spare else 1.0, now_s)

    def _read(self, sender: int, inbox: Inbox, datagram: bytes, now_s: float) -> None:
        if not self.passes.at_once and datagram.startswith(FREE_TOPIC):
            return  # it has yet to hear of the turn to passes
        try:
            if datagram != self._newest.get(sender) and self._take(
                sender, wire.decode(datagram), now_s
            ):
                inbox.heard_s, self._newest[sender] = now_s, datagram
            else:
                inbox.stale += 1
                self._delivery.count(0)
        except BadPacketError as error:
            inbox.rejected[error.kind] += 1

    def advance(self) -> bool:
        """Do one piece of work, and say whether there was any."""
        if self._ending is not None or (frame := self._batches.ready()) is None:
            return False
        try:
            if (estimate := self._batches.advance(frame)) is not None:
                self._finish(frame, estimate)
        except MisfitError as error:
            self._blame(error)
        except CostError as error:
            self._ending = "failed", str(error)
        return True

    def update(self) -> None:
        while self.advance():
            pass

    def packets(self, now_s: float) -> list[tuple[int, bytes, int]]:
        """The datagrams that are due: the neighbour that each is for, and how many copies."""
        datagrams = []
        for other, link in self._links.items() if self._ending is None else ():
            if link.due_s <= now_s:
                packet = self._packet(other)
                copies, datagram = link.fill(packet, now_s), wire.encode(packet)
                datagrams.append((other, datagram, copies))
                self.sent += copies
                self.sent_bytes += copies * len(datagram)
        return datagrams

    @abstractmethod
    def _finish(self, frame: int, estimate: Estimate) -> None: ...

    @abstractmethod
    def _began_again(self) -> None: ...

    def _heard(self, sender: int, packet: TreePacket) -> None:  # noqa: B027 (only tracking cares)
        """Called with each new packet, before its parcels are taken."""

    def _report(self, now_s: float, pid: int | None, host: str, **more: Any) -> Report:
        return Report(
            run=self.run,
            id=self.task.id,
            incarnation=self.incarnation,
            pid=pid,
            host=host,
            state=self.state,
            reason=self._ending[1] if self._ending else "",
            clock_s=now_s,
            sent=self.sent,
            sent_bytes=self.sent_bytes,
            links={sender: inbox.report(now_s) for sender, inbox in self.inboxes.items()},
            x=self.x,
            **more,
        )

    def _packet(self, other: int) -> TreePacket:
        return TreePacket(
            to=str(other),
            run=self.run,
            id=self.task.id,
            inc=self.incarnation,
            epoch=self.tree.epoch,
            tree=self.tree.place.digest,
            deaf=self.tree.complaints,
            rate=self.rate_hz,
            stride=self.stride,
        )

    def _post(self, receiver: int, parcel: Parcel) -> None:
        self._links[receiver].post(wire.pack(parcel))

    def _take(self, sender: int, packet: TreePacket, now_s: float) -> bool:
        link, tree = self._links[sender], self.tree
        if packet.run != self.run:
            raise BadPacketError("other_run")
        if packet.id != sender or packet.to != str(self.task.id):
            raise BadPacketError("stranger")
        if packet.heard > (self.incarnation, link.sent):
            # The neighbour remembers packets that we never sent, so we have been restarted.
            self.incarnation = packet.heard[0] + 1
        if (packet.inc, packet.seq) <= link.heard:
            return False
        is_known = (packet.epoch, packet.tree) == (tree.epoch, tree.place.digest)
        parcels = packet.parcels(max(link.taken - packet.first, 0) if is_known else 0)
        has_restarted = link.heard[1] > 0 and packet.inc != link.heard[0]
        link.hear(packet, self.incarnation, now_s)
        tree.learn(packet.epoch, packet.deaf)
        if has_restarted:
            tree.begin_again()
        self._heard(sender, packet)
        self._follow_tree()
        is_current = (packet.epoch, packet.tree) == (tree.epoch, tree.place.digest)
        if is_current and packet.rate == self.rate_hz:
            self._deliver(sender, packet, parcels)
        return True

    def _deliver(self, sender: int, packet: TreePacket, parcels: list[Parcel]) -> None:
        link, end = self._links[sender], packet.first + len(packet.frame)
        try:
            if not packet.first <= link.taken <= end:
                raise MisfitError(None)  # one of the two has lost its memory, unnoticed
            link.taken = end
            for parcel in parcels:
                self._batches.deliver(sender, parcel)
        except MisfitError as error:
            self._blame(error)

    def _blame(self, error: MisfitError) -> None:
        if error.sender is not None:
            self.inboxes[error.sender].rejected["shape"] += 1
        self.tree.begin_again()
        self._follow_tree()

    def _follow_tree(self) -> None:
        if self._edition != self.tree.edition:
            self._edition = self.tree.edition
            for link in self._links.values():
                link.post_tree()
        if self._epoch != self.tree.epoch:
            self._epoch = self.tree.epoch
            self._began_again()
            for link in self._links.values():
                link.begin_again()
            self._batches.begin_again(self.tree.place)
