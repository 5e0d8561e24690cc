"""The wire format: one msgpack map in one frame, ending in a checksum. See docs/protocol.md."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import msgpack
import numpy as np

from agents.algorithms.contract import Message
from agents.arrays import Floats

VERSION = 1
MAX_COUNTER = 2**53
# No measurement comes near this, and squares of larger numbers would overflow in an update.
MAX_MAGNITUDE = 1e100

Rejection = Literal[
    "oversized", "corrupt", "malformed", "version", "other_run", "stranger", "non_finite", "shape"
]


class BadPacketError(Exception):
    """A peer's frame is of no use. It is counted and dropped, and never ends the run."""

    def __init__(self, kind: Rejection) -> None:
        self.kind = kind


@dataclass(frozen=True, slots=True)
class Packet:
    run: str
    id: int
    # Packets from one area are ordered by (incarnation, sequence).
    incarnation: int
    sequence: int
    # The newest (incarnation, sequence) that the sender has from each neighbour.
    heard: Mapping[int, tuple[int, int]]
    calm: int
    message: Message


def encode(packet: Packet) -> bytes:
    message = packet.message
    body: bytes = msgpack.packb(
        {
            "v": VERSION,
            "run": packet.run,
            "id": packet.id,
            "inc": packet.incarnation,
            "seq": packet.sequence,
            "heard": {str(j): newest for j, newest in packet.heard.items()},
            "calm": packet.calm,
            "turn": message.turn,
            "mark": {str(j): mark for j, mark in message.marks.items()},
            "x": _to_bytes(message.x),
            "rho": {str(j): _to_bytes(rho) for j, rho in message.rho.items()},
            "xi": {str(j): _to_bytes(xi) for j, xi in message.xi.items()},
            "crc": bytes(4),
        }
    )[:-4]
    return body + zlib.crc32(body).to_bytes(4)


def decode(frame: bytes, reader: int) -> Packet:
    """Read a frame, keeping only the entries addressed to `reader`."""
    if zlib.crc32(frame[:-4]).to_bytes(4) != frame[-4:]:
        raise BadPacketError("corrupt")
    try:
        fields = msgpack.unpackb(frame)
        if fields["v"] != VERSION:
            raise BadPacketError("version")
        return _read(fields, reader)
    except (ValueError, TypeError, LookupError, AttributeError, msgpack.UnpackException):
        raise BadPacketError("malformed") from None


def _read(fields: dict[str, Any], reader: int) -> Packet:
    key = str(reader)
    rho, xi = fields["rho"].get(key), fields["xi"].get(key)
    heard, mark = fields["heard"].get(key), fields["mark"].get(key)
    if not isinstance(fields["run"], str):
        raise TypeError
    return Packet(
        run=fields["run"],
        id=_counter(fields["id"]),
        incarnation=_counter(fields["inc"]),
        sequence=_counter(fields["seq"]),
        heard={} if heard is None else {reader: (_counter(heard[0]), _counter(heard[1]))},
        calm=_counter(fields["calm"]),
        message=Message(
            x=_from_bytes(fields["x"]),
            rho={} if rho is None else {reader: _from_bytes(rho)},
            xi={} if xi is None else {reader: _from_bytes(xi)},
            turn=_counter(fields["turn"]),
            marks={} if mark is None else {reader: _counter(mark)},
        ),
    )


def _counter(value: object) -> int:
    if type(value) is not int or not 0 <= value <= MAX_COUNTER:
        raise ValueError
    return value


def _to_bytes(array: Floats) -> bytes:
    return array.astype("<f8", copy=False).tobytes()


def _from_bytes(data: bytes) -> Floats:
    array = np.frombuffer(data, "<f8")
    if len(array) and not np.abs(array).max() <= MAX_MAGNITUDE:
        raise BadPacketError("non_finite")
    return array
