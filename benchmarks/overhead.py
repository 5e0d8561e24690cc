"""A free update against its bare parts; and an idle agent's processor time and memory."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
import zmq

from agents.free.peer import Peer
from agents.numerics import elimination
from benchmarks.support.figures import judge, seconds, show
from benchmarks.support.inputs import LAUNCH, feeder
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.run.virtual_network import VirtualNetwork

REPEATS, BATCH = 7, 100
SETTLE_S, IDLE_S = 15, 10  # the timers have backed off in full after 13 s


def deliver(frame: bytes | None, publisher: Any, subscriber: Any) -> None:
    """CONFLATE loses a frame that arrives just as the reader looks, so send until one is there."""
    publisher.send(frame)
    while not subscriber.poll(20):
        publisher.send(frame)


class Wires:
    """Real sockets to and from one area, with the neighbours' ends in this process too.

    Only this thread's processor time counts, and only while it acts as the area.
    """

    def __init__(self, stack: ExitStack, senders: list[int]) -> None:
        context = zmq.Context()
        stack.callback(context.destroy, linger=0)
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        self.out = self._link(context, f"ipc://{folder}/out")
        self.ins = {j: self._link(context, f"ipc://{folder}/{j}") for j in senders}

    @staticmethod
    def _link(context: Any, address: str) -> tuple[Any, Any]:
        publisher, subscriber = context.socket(zmq.PUB), context.socket(zmq.SUB)
        publisher.bind(address)
        subscriber.conflate = True
        subscriber.subscribe(b"")
        subscriber.connect(address)
        deliver(b"", publisher, subscriber)
        subscriber.recv()
        return publisher, subscriber

    def time(self, neighbours: list[Peer], work: Callable[[dict[int, bytes]], bytes]) -> float:
        """The seconds for one round of receives, `work` and a send."""

        def turn() -> None:
            self.out[0].send(work({j: ends[1].recv() for j, ends in self.ins.items()}))

        total_s = 0.0
        for _ in range(BATCH):
            for other in neighbours:
                deliver(other.transmit(), *self.ins[other.task.id])
            total_s += seconds(turn, time.thread_time)
        return total_s / BATCH


def lapack_calls(peer: Peer) -> list[tuple[Callable[..., Any], list[Any]]]:
    """The factorisations and solves of one update, with copies of their arguments."""
    calls = []

    def recording(routine: Callable[..., Any]) -> Callable[..., Any]:
        def record(*arguments: Any) -> Any:
            kept = [a.copy("F") if isinstance(a, np.ndarray) else a for a in arguments]
            calls.append((routine, kept[:2]))  # without the flag that would overwrite the copy
            return routine(*arguments)

        return record

    routines = {name: recording(getattr(elimination, name)) for name in ("dgeqrf", "dtrtrs")}
    with patch.multiple(elimination, **routines):
        peer.update()
    return calls


def update_costs(network: VirtualNetwork, peer: Peer) -> tuple[float, float]:
    neighbours = [network.peers[other.id] for other in peer.task.neighbours]
    calls, frame = lapack_calls(peer), peer.transmit() or b""

    def whole(frames: dict[int, bytes]) -> bytes:
        for sender, received in frames.items():
            peer.offer(sender, received, 0.0)
        peer.receive(0.0)
        peer.update()
        return peer.transmit() or b""

    def bare(frames: dict[int, bytes]) -> bytes:
        for routine, arguments in calls:
            routine(*arguments)
        return frame

    before = peer.updates
    with ExitStack() as stack:
        wires = Wires(stack, [other.task.id for other in neighbours])
        costs = wires.time(neighbours, whole), wires.time(neighbours, bare)
    assert peer.updates == before + BATCH, "every turn must be a full update"
    return costs


def idle_agents() -> None:
    """At total loss, agents have nothing to do but repeat themselves."""
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "--topology",
            "ieee123",
            "--loss",
            "1",
            "--exchange",
            "passes",
            "--out",
            folder,
            "--no-report",
        ]
        quiet = subprocess.DEVNULL
        with subprocess.Popen([LAUNCH, *flags], stdout=quiet, stderr=quiet) as launcher:
            while not Path(folder, "agents.json").exists() and launcher.poll() is None:
                time.sleep(0.1)
            time.sleep(SETTLE_S)
            listed = json.loads(Path(folder, "agents.json").read_text())
            agents = [psutil.Process(agent["pid"]) for agent in listed]
            before = [sum(agent.cpu_times()[:2]) for agent in agents]
            time.sleep(IDLE_S)
            after = [sum(agent.cpu_times()[:2]) for agent in agents]
            resident = [agent.memory_info().rss for agent in agents]
            launcher.terminate()
    shares = [100 * (end - start) / IDLE_S for start, end in zip(before, after, strict=True)]
    show("idle agent", shares, "% of a core")
    judge("the busiest", max(shares), 1)
    show("resident memory, shared pages included", resident, "MB", 1e-6)
    judge("the largest", max(resident) / 1e6, 80)


def main() -> None:
    whole, bare = [], []
    for _ in range(REPEATS):
        network = VirtualNetwork(make_job(feeder(), Settings(exchange="free")))
        for _ in range(4):
            network.advance()
        pairs = [update_costs(network, peer) for peer in network.peers.values()]
        whole.append(float(np.mean([pair[0] for pair in pairs])))
        bare.append(float(np.mean([pair[1] for pair in pairs])))
    ratio = show("an update, mean over the 13 areas", whole, "µs", 1e6)
    judge("ratio", ratio / show("its LAPACK calls, receives and send", bare, "µs", 1e6), 3)
    idle_agents()
