"""Clients without a listed key, against agents and a monitor that these tests start."""

import contextlib

import msgspec
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from agents.free.peer import Peer
from agents.messages import telemetry as wire
from agents.runtime.sockets import serve
from launcher.deploy.plan import read_plan
from launcher.deploy.wiring import new_key_pair
from tests.deploy.plans import agent, plan_three_areas
from tests.support import PATIENCE_S, command, distance_from, until

HANDSHAKE_OVER = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    return plan_three_areas(tmp_path_factory.mktemp("strangers"))


class Client:
    def __init__(self, kind):
        self._context = zmq.Context()
        self.socket = self._context.socket(kind)
        self._events = self.socket.get_monitor_socket(HANDSHAKE_OVER)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.disable_monitor()
        self._context.destroy(linger=0)

    def dial(self, end, keys):
        """Everyone is granted the server's public key."""
        if keys is not None:
            self.socket.curve_publickey = keys.public.encode()
            self.socket.curve_secretkey = keys.secret.encode()
            self.socket.curve_serverkey = end.public_key.encode()
        self.socket.connect(end.address)

    def gets_in(self):
        assert self._events.poll(1000 * PATIENCE_S), "no handshake took place"
        return recv_monitor_message(self._events)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED


def peer_of(bundle):
    return Peer(bundle.task, bundle.run, bundle.schedule, bundle.seed)


def read_from(end, keys):
    with Client(zmq.SUB) as reader:
        reader.socket.subscribe(b"")
        reader.dial(end, keys)
        admitted = reader.gets_in()
        return bool(reader.socket.poll(1000 * PATIENCE_S if admitted else 300))


async def report_from(monitor, area):
    for _ in range(PATIENCE_S):
        for report in await monitor.receive(1.0):
            if report.id == area:
                return report
    raise AssertionError(f"area {area} never reported")


async def test_strangers_read_nothing_change_nothing_and_stop_nothing(planned, tmp_path):
    folder, bundles = planned
    # The three areas form a line. Only one end runs at first, so the run waits for the test.
    end, far_end, middle = sorted(bundles.values(), key=lambda each: len(each.task.neighbours))
    assert far_end.task.id not in end.wiring.neighbours
    target = middle.wiring.neighbours[end.task.id]
    strangers = [None, new_key_pair(), far_end.wiring.keys]
    with contextlib.ExitStack() as stack:
        process = stack.enter_context(agent(folder, end.task.id))

        assert read_from(target, middle.wiring.keys)
        assert [read_from(target, keys) for keys in strangers] == [False] * 3

        neighbour = peer_of(middle)
        for keys in strangers:
            with Client(zmq.PUB) as false_neighbour:
                serve(false_neighbour.socket, middle.wiring.publish, keys)
                assert not false_neighbour.gets_in()
                for _ in range(100):
                    false_neighbour.socket.send(neighbour.transmit())
            # A monitor can only answer, so one that hears nothing can order nothing.
            with Client(zmq.ROUTER) as false_monitor:
                serve(false_monitor.socket, end.wiring.monitor.address, keys)
                assert not false_monitor.gets_in()
                assert not false_monitor.socket.poll(100)

        with contextlib.closing(read_plan(folder).open_monitor()) as monitor:
            # Past the few reports that queued while it was away.
            reports = [await report_from(monitor, end.task.id) for _ in range(3)]
        link = reports[-1].links[middle.task.id]
        assert (link.received, link.dropped, link.rejected) == (0, 0, {})
        assert process.returncode is None

        others = [stack.enter_context(agent(folder, each.task.id)) for each in (middle, far_end)]
        done = command("rbj", "monitor", folder, "--out", tmp_path / "run", "--no-report")
        assert done.returncode == 0, done.stderr
        await until(lambda: all(each.returncode == 0 for each in (process, *others)))
    assert distance_from(tmp_path / "run", "ieee123-pmu", "optimum-l1") < 1e-6


async def test_the_monitor_hears_each_area_only_from_the_holder_of_its_key(planned):
    folder, bundles = planned
    own, other, _ = bundles.values()
    report = peer_of(own).report(0.0, None, "genuine")
    forged = wire.encode(msgspec.structs.replace(report, host="forged", state="converged"))
    with contextlib.closing(read_plan(folder).open_monitor()) as monitor:
        for keys in (None, new_key_pair()):
            with Client(zmq.DEALER) as stranger:
                stranger.dial(own.wiring.monitor, keys)
                with contextlib.suppress(zmq.Again):
                    stranger.socket.send(forged, zmq.NOBLOCK)
                assert not stranger.gets_in()
                assert await monitor.receive(0.1) == []
        with Client(zmq.DEALER) as insider:
            insider.dial(own.wiring.monitor, other.wiring.keys)
            insider.socket.send(forged)
            insider.socket.send(wire.encode(peer_of(other).report(0.0, None, "genuine")))
            heard = await monitor.receive(PATIENCE_S) or await monitor.receive(PATIENCE_S)
    assert [(each.id, each.host) for each in heard] == [(other.task.id, "genuine")]
