"""All the areas in one process, on virtual time: the same peers and shims as in a real run."""

import math
from random import Random

import numpy as np

from agents.arrays import Floats
from agents.free.peer import Peer
from agents.messages.telemetry import Finished, Order, Report
from agents.models.custom import CostError
from agents.passes.tracking import TrackingPeer
from agents.runtime.peers import AnyPeer, new_peer, successor
from launcher.job.central import WholeCost
from launcher.job.tasks import Job

ROUND_S = 0.01


class VirtualNetwork:
    """In a round, every area that wakes transmits; then each of them receives and updates.

    With a `wake_spread` of 1 that is lockstep. Otherwise each area wakes at random, at a rate of
    its own between once a round and once in `wake_spread` rounds.
    """

    def __init__(self, job: Job, wake_spread: float = 1.0) -> None:
        self.rounds = 0
        # The areas that will not come back, and why.
        self.lost: dict[int, str] = {}
        self._job = job
        self._random = Random(f"{job.settings.seed} wake")
        self._wake_chances = {area: wake_spread ** -self._random.random() for area in job.tasks}
        self._crashes_due = sorted(job.schedule.crash, key=lambda crash: -crash.at_s)
        with np.errstate(all="ignore"):
            self.peers = {area: self._new_peer(area, 0) for area in job.tasks}

    @property
    def now_s(self) -> float:
        return self.rounds * ROUND_S

    @property
    def has_ended(self) -> bool:
        states = {peer.state for peer in self.peers.values()}
        return states == {"converged"} or not states <= {"converged", "running"}

    @property
    def x(self) -> Floats:
        return self._job.problem.assemble({area: peer.x for area, peer in self.peers.items()})

    def cost(self, whole: WholeCost) -> float:
        try:
            with np.errstate(all="ignore"):
                return whole.value(self.x)
        except CostError:
            return math.nan

    def reports(self) -> list[Report]:
        return [
            peer.report(self.now_s, None, "simulator")
            for area, peer in self.peers.items()
            if area not in self.lost
        ]

    @property
    def up(self) -> set[int]:
        outages = self._job.schedule.outages
        return self.peers.keys() - {outage.area for outage in outages if outage.holds(self.now_s)}

    def order(self, area: int, order: Order) -> None:
        if isinstance(peer := self.peers[area], TrackingPeer) and area in self.up:
            with np.errstate(all="ignore"):
                peer.obey(order)

    def finished(self) -> list[Finished]:
        peers = (peer for peer in self.peers.values() if isinstance(peer, TrackingPeer))
        return [finished for peer in peers for finished in peer.take_finished()]

    def advance(self) -> None:
        """Play one round."""
        now_s, schedule = self.now_s, self._job.schedule
        with np.errstate(all="ignore"):
            self._crash()
            down = self.peers.keys() - self.up
            awake = [
                peer
                for area, peer in self.peers.items()
                if self._random.random() < self._wake_chances[area] and area not in down
            ]
            for peer in awake:
                self._broadcast(peer, down)
            for peer in awake:
                peer.receive(now_s)
                peer.update()
                if isinstance(peer, Peer) and peer.gives_way(now_s):
                    seed = self._job.settings.seed
                    self.peers[peer.task.id] = successor(peer, schedule, seed, now_s)
        self.rounds += 1

    def _broadcast(self, peer: AnyPeer, down: set[int]) -> None:
        if not isinstance(peer, Peer):
            packets = peer.packets(self.now_s)
        elif (datagram := peer.transmit()) is not None:
            packets = [(other.id, datagram, 1) for other in peer.task.neighbours]
        else:
            return
        for receiver, datagram, copies in packets:
            for _ in range(0 if receiver in down else copies):
                self.peers[receiver].offer(peer.task.id, datagram, self.now_s)

    def _crash(self) -> None:
        while self._crashes_due and self._crashes_due[-1].at_s <= self.now_s:
            crash = self._crashes_due.pop()
            if crash.restart:
                incarnation = self.peers[crash.area].incarnation + 1
                self.peers[crash.area] = self._new_peer(crash.area, incarnation)
            else:
                self.lost[crash.area] = "crashed for good, as scheduled"

    def _new_peer(self, area: int, incarnation: int) -> AnyPeer:
        job = self._job
        return new_peer(
            job.tasks[area], job.run, job.schedule, job.settings.seed, incarnation, self.now_s
        )
