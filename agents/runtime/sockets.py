"""An agent's ZeroMQ sockets: one PUB, a SUB for each neighbour, and a DEALER to the monitor."""

import contextlib
import itertools
import math
import select
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from types import SimpleNamespace

import zmq

from agents.messages.packet import FREE_TOPIC
from agents.messages.telemetry import MAX_REPORT_BYTES
from agents.runtime.bundle import Bundle, BundleError, Endpoint, KeyPair
from agents.tree.wire import MAX_PACKET_BYTES, topic

MONITOR = -1
# ZeroMQ gives a link up for good after one refused handshake or oversized datagram, and TCP may
# take minutes to notice a dead peer. So a link that stays silent is built anew.
FIRST_LIMIT_S = 3.0
LAST_LIMIT_S = 12.0
# Datagrams a little too large are counted; much larger ones are not even read.
OVERSIZE_BYTES = 2**20
SMALL_DATAGRAM_BYTES = 4096
# ZeroMQ looks host names up on its I/O threads, and a lookup that hangs stalls every link on the
# thread. So links between machines have a thread each, up to this many.
MOST_THREADS = 32
CONNECT_TIMEOUT_MS = 2500
KEEPALIVE_S = 30
QUEUED_DATAGRAMS = 64
# Flags are plain numbers, since arithmetic on ZeroMQ's enums is slow.
EVENTS, READABLE, NOBLOCK, MORE = zmq.EVENTS, int(zmq.POLLIN), int(zmq.NOBLOCK), int(zmq.SNDMORE)


@contextlib.contextmanager
def open_context(allowed_keys: Collection[str] | None) -> Iterator[zmq.Context[zmq.Socket[bytes]]]:
    """A context whose CURVE servers admit only these public keys; None means no encryption."""
    with contextlib.ExitStack() as stack:
        threads = 1 if allowed_keys is None else min(len(allowed_keys) + 2, MOST_THREADS)
        context = zmq.Context(io_threads=threads)
        context.setsockopt(zmq.LINGER, 0)
        stack.callback(context.destroy)
        if allowed_keys is not None:
            # Slow to import, and local runs do without it.
            from zmq.auth.thread import ThreadAuthenticator

            authenticator = ThreadAuthenticator(context)
            authenticator.start()
            stack.callback(authenticator.stop)
            allow_list = SimpleNamespace(callback=lambda _domain, key: key.decode() in allowed_keys)
            authenticator.configure_curve_callback("*", allow_list)
        yield context


def serve(socket: zmq.Socket[bytes], address: str, keys: KeyPair | None) -> None:
    """Bind, with the keys in place first so that nobody connects in the clear."""
    if keys is not None:
        socket.curve_secretkey = keys.secret.encode()
        socket.curve_server = True
    socket.ipv6 = "[" in address
    # Or the connections of peers that vanished would pile up.
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, KEEPALIVE_S
    try:
        socket.bind(address)
    except zmq.ZMQError as error:
        raise BundleError(f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}") from None


def has_input(socket: zmq.Socket[bytes]) -> bool:
    """Asking also rearms the socket's descriptor."""
    return bool(socket.get(EVENTS) & READABLE)  # type: ignore[operator]


@dataclass
class _Connection:
    socket: zmq.Socket[bytes]
    limit_s: float
    silent_since_s: float | None  # None until `reconnect` finds that nothing new has come


class Sockets:
    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], bundle: Bundle, lifeline: int | None
    ) -> None:
        """`lifeline` is a file descriptor that becomes readable when the parent is gone."""
        self.orphaned = self.is_watched_ready = False
        self._context, self._wiring, self._lifeline = context, bundle.wiring, lifeline
        self._task = bundle.task
        self._max_bytes = {other.id: other.max_bytes for other in bundle.task.neighbours}
        # ZeroMQ's own poll asks every socket each time. A socket's descriptor says only that it has
        # news, and not even that after any other call on it, so those are remembered here.
        self._poller, self._signalled = select.poll(), set[int]()
        if lifeline is not None:
            self._poller.register(lifeline, select.POLLIN)
        senders = MONITOR, *self._wiring.neighbours
        # Each is a bit mask of I/O threads. The first thread is the publisher's.
        masks = [1 << thread for thread in range(1, int(context.get(zmq.IO_THREADS)))] or [1]
        self._affinities = dict(zip(senders, itertools.cycle(masks)))
        self._publisher = context.socket(zmq.PUB)
        self._publisher.affinity = 1
        self._publisher.sndhwm = 8 if bundle.task.passes is None else QUEUED_DATAGRAMS
        self._publisher.maxmsgsize = SMALL_DATAGRAM_BYTES
        serve(self._publisher, self._wiring.publish, self._wiring.keys)
        self._connections: dict[int, _Connection] = {}
        self._senders: dict[int, int] = {}
        for sender in senders:
            self._connect(sender, FIRST_LIMIT_S, None)

    def watch(self, descriptor: int, is_watched: bool) -> None:
        """Whether to end a wait when this is readable."""
        self._poller.register(descriptor, select.POLLIN * is_watched)

    def broadcast(self, datagram: bytes, copies: int = 1) -> None:
        """Copies leave together, so that they wake the receiver once. Its shim drops each alone."""
        for _ in range(copies - 1):
            self._publisher.send(datagram, MORE)
        self._publisher.send(datagram)

    def tell_monitor(self, datagram: bytes) -> None:
        """Never blocks: with the monitor away, a few reports queue and the rest are dropped."""
        with contextlib.suppress(zmq.Again):
            self._connections[MONITOR].socket.send(datagram, NOBLOCK)
        if has_input(self._connections[MONITOR].socket):
            self._signalled.add(MONITOR)

    def wait(self, timeout_s: float) -> list[tuple[int, bytes]]:
        """Block until something arrives, and return the datagrams that are waiting."""
        datagrams: list[tuple[int, bytes]] = []
        self.is_watched_ready = False
        signalled, self._signalled = self._signalled, set()
        timeout_ms = 0 if signalled else math.ceil(1000 * max(timeout_s, 0))
        for descriptor, _ in self._poller.poll(timeout_ms):
            if descriptor in self._senders:
                signalled.add(self._senders[descriptor])
            elif descriptor == self._lifeline:
                self.orphaned = True
            else:
                self.is_watched_ready = True
        for sender in signalled:
            self._drain(sender, datagrams)
        return datagrams

    def _drain(self, sender: int, datagrams: list[tuple[int, bytes]]) -> None:
        link = self._connections[sender]
        if not has_input(link.socket):
            return
        link.limit_s, link.silent_since_s = FIRST_LIMIT_S, None
        try:
            for _ in range(QUEUED_DATAGRAMS):
                datagrams.append((sender, link.socket.recv(NOBLOCK)))
        except zmq.Again:  # which rearms the descriptor, and is cheaper than asking each time
            return
        self._signalled.add(sender)

    def reconnect(self, now_s: float) -> None:
        """Rebuild the links on which nothing has arrived for too long. Call it now and then."""
        for sender, link in list(self._connections.items()):
            if link.silent_since_s is None:
                link.silent_since_s = now_s
            elif now_s - link.silent_since_s > link.limit_s:
                self._poller.unregister(link.socket.fileno())
                del self._senders[link.socket.fileno()]
                link.socket.close(linger=0)
                self._connect(sender, min(2 * link.limit_s, LAST_LIMIT_S), now_s)

    def flush(self) -> None:
        """Give the last report a moment to leave."""
        self._connections[MONITOR].socket.close(linger=200)

    def _connect(self, sender: int, limit_s: float, now_s: float | None) -> None:
        if sender == MONITOR:
            socket = self._context.socket(zmq.DEALER)
            is_tracking = self._task.tracking is not None
            socket.sndhwm = socket.rcvhwm = QUEUED_DATAGRAMS if is_tracking else 4
            socket.immediate = is_tracking  # or a monitor that comes back would get stale frames
            socket.maxmsgsize = MAX_REPORT_BYTES if is_tracking else SMALL_DATAGRAM_BYTES
        elif self._task.passes is not None:
            socket = self._context.socket(zmq.SUB)
            socket.rcvhwm, socket.maxmsgsize = QUEUED_DATAGRAMS, MAX_PACKET_BYTES
            socket.subscribe(topic(self._task.id))
            if not self._task.passes.at_once and sender in self._max_bytes:
                socket.subscribe(FREE_TOPIC)
        else:
            socket = self._context.socket(zmq.SUB)
            socket.conflate = True  # only the newest packet matters
            socket.maxmsgsize = self._max_bytes[sender] + OVERSIZE_BYTES
            socket.subscribe(b"")
        socket.affinity = self._affinities[sender]
        self._dial(socket, self._wiring.neighbours.get(sender, self._wiring.monitor))
        self._poller.register(socket.fileno(), select.POLLIN)
        self._senders[socket.fileno()] = sender
        self._signalled.add(sender)
        self._connections[sender] = _Connection(socket, limit_s, now_s)

    def _dial(self, socket: zmq.Socket[bytes], end: Endpoint) -> None:
        socket.reconnect_ivl, socket.reconnect_ivl_max = 5, 250
        socket.connect_timeout = CONNECT_TIMEOUT_MS
        socket.ipv6 = "[" in end.address
        if self._wiring.keys is not None and end.public_key is not None:
            socket.curve_publickey = self._wiring.keys.public.encode()
            socket.curve_secretkey = self._wiring.keys.secret.encode()
            socket.curve_serverkey = end.public_key.encode()
        try:
            socket.connect(end.address)
        except zmq.ZMQError as error:
            cause = zmq.strerror(error.errno or 0)
            raise BundleError(f"cannot connect to {end.address}: {cause}") from None
