"""The port of one or more PMUs. It answers commands, and sends data to whoever asked for it."""

import contextlib
import selectors
import socket
import time
from dataclasses import dataclass, field
from typing import Any

from agents.sources.c37118 import configuration
from agents.sources.c37118.configuration import Configuration
from agents.sources.c37118.frames import (
    MAX_PMU_FRAME_BYTES,
    Command,
    PmuFrame,
    PmuFrameType,
    Splitter,
)

MAX_CLIENTS = 500
# A client that has left this much unread is dropped, so that it holds nobody up.
MAX_UNSENT_BYTES = 2**21
CONFIGURATIONS = {
    Command.SEND_CFG1: PmuFrameType.CFG1,
    Command.SEND_CFG2: PmuFrameType.CFG2,
    Command.SEND_CFG3: PmuFrameType.CFG3,
}


def listen(host: str, port: int, is_udp: bool = False) -> socket.socket:
    kind = socket.SOCK_DGRAM if is_udp else socket.SOCK_STREAM
    # IPv4 first: it is what most clients mean by a name that has both.
    family, *_, place = min(socket.getaddrinfo(host, port, type=kind), key=lambda found: found[0])
    if not is_udp:
        return socket.create_server(place, family=family, backlog=MAX_CLIENTS)
    listener = socket.socket(family, kind)
    try:
        listener.bind(place)
    except OSError:
        listener.close()
        raise
    return listener


@dataclass(eq=False)
class _Client:
    splitter: Splitter = field(default_factory=Splitter)
    unsent: bytearray = field(default_factory=bytearray)
    started: set[int] = field(default_factory=set)  # the IDCODEs whose data it wants


class PmuServer:
    """It registers its sockets with `selector`, each with the function to call when it is ready."""

    def __init__(self, listener: socket.socket, selector: selectors.BaseSelector) -> None:
        self.configurations: dict[int, Configuration] = {}  # by IDCODE
        self._listener, self._selector = listener, selector
        self._is_udp = listener.type == socket.SOCK_DGRAM
        self._clients: dict[Any, _Client] = {}  # by socket, or over UDP by address
        listener.setblocking(False)
        on_ready = self._read_datagram if self._is_udp else self._accept
        selector.register(listener, selectors.EVENT_READ, on_ready)

    def is_heard(self, idcode: int) -> bool:
        return any(idcode in client.started for client in self._clients.values())

    def send(self, idcode: int, data: bytes) -> None:
        for peer in [peer for peer, client in self._clients.items() if idcode in client.started]:
            self._write(peer, data)

    def close(self) -> None:
        for peer in list(self._clients):
            self._drop(peer)
        self._selector.unregister(self._listener)
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            peer, _ = self._listener.accept()
            if len(self._clients) >= MAX_CLIENTS:
                return peer.close()
            peer.setblocking(False)
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._clients[peer] = _Client()
            self._selector.register(peer, selectors.EVENT_READ, lambda: self._serve(peer))
        return None

    def _serve(self, peer: socket.socket) -> None:
        if peer not in self._clients:
            return None
        try:
            data = peer.recv(4096)
        except BlockingIOError:
            return self._write(peer, b"")
        except OSError:
            data = b""
        if not data:
            return self._drop(peer)
        return self._obey(peer, data)

    def _read_datagram(self) -> None:
        with contextlib.suppress(OSError):
            data, peer = self._listener.recvfrom(MAX_PMU_FRAME_BYTES)
            if peer not in self._clients and len(self._clients) >= MAX_CLIENTS:
                self._drop(next(iter(self._clients)))  # nothing tells of one that has gone
            self._clients.setdefault(peer, _Client())
            self._obey(peer, data)

    def _obey(self, peer: Any, data: bytes) -> None:
        client = self._clients[peer]
        for command in client.splitter.feed(data):
            if command.kind != PmuFrameType.COMMAND or command.idcode not in self.configurations:
                continue
            order = int.from_bytes(command.body[:2])
            if order == Command.START:
                client.started.add(command.idcode)
            elif order == Command.STOP:
                client.started.discard(command.idcode)
            else:
                for answer in self._answer(order, command.idcode):
                    self._write(peer, answer)

    def _answer(self, order: int, idcode: int) -> list[bytes]:
        second = int(time.time())
        if order == Command.SEND_HEADER:
            text = b"Played by rbj; not a device"
            return [PmuFrame(PmuFrameType.HEADER, idcode, second, 0, text).encode()]
        try:
            kind = CONFIGURATIONS[Command(order)]
            return configuration.encode(self.configurations[idcode], kind, idcode, second)
        except ValueError:  # an unknown command, or a configuration that only CFG-3 can hold
            return []

    def _write(self, peer: Any, data: bytes) -> None:
        if self._is_udp:
            with contextlib.suppress(OSError):
                self._listener.sendto(data, peer)
        elif client := self._clients.get(peer):
            client.unsent += data
            try:
                with contextlib.suppress(BlockingIOError):
                    del client.unsent[: peer.send(client.unsent)]
            except OSError:
                return self._drop(peer)
            if len(client.unsent) > MAX_UNSENT_BYTES:
                return self._drop(peer)
            events = selectors.EVENT_READ | selectors.EVENT_WRITE * bool(client.unsent)
            if (key := self._selector.get_key(peer)).events != events:
                self._selector.modify(peer, events, key.data)
        return None

    def _drop(self, peer: Any) -> None:
        del self._clients[peer]
        if not self._is_udp:
            self._selector.unregister(peer)
            peer.close()
