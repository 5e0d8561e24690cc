"""Which kind of peer a task calls for. A peer is a whole agent but for its sockets and clock."""

from typing import TypeAlias

from agents.free.peer import Peer
from agents.messages.task import Task
from agents.passes.live import LivePeer
from agents.passes.snapshot import SnapshotPeer
from agents.passes.tracking import TrackingPeer
from netem.schedule import Schedule

AnyPeer: TypeAlias = Peer | SnapshotPeer | TrackingPeer


def new_peer(
    task: Task, run: str, schedule: Schedule, seed: int, incarnation: int = 0, now_s: float = 0.0
) -> AnyPeer:
    kind: type[AnyPeer] = Peer
    if task.passes is not None and task.passes.at_once:
        kind = SnapshotPeer
    if task.tracking is not None:
        kind = TrackingPeer if task.tracking.sources is None else LivePeer
    return kind(task, run, schedule, seed, incarnation, now_s)


def successor(peer: Peer, schedule: Schedule, seed: int, now_s: float) -> SnapshotPeer:
    """Passes take over from the free exchange, and carry its counts on."""
    heir = SnapshotPeer(peer.task, peer.run, schedule, seed, peer.incarnation, now_s)
    heir.updates, heir.sent, heir.sent_bytes = peer.updates, peer.sent, peer.sent_bytes
    for sender, inbox in peer.inboxes.items():
        inbox.max_bytes = heir.inboxes[sender].max_bytes
        heir.inboxes[sender] = inbox
    return heir
