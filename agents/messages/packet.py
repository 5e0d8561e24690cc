"""The wire format: one msgpack map in one datagram, ending in a checksum. See docs/protocol.md."""

import zlib
from collections.abc import Mapping
from typing import Annotated, Literal

import msgpack
import msgspec
import numpy as np
from msgspec import Meta, Struct, field

from agents.arrays import MAX_MAGNITUDE, Floats, Ints, largest

VERSION = 1
# How our own packets begin: a map of twelve keys, the first of which is the version.
FREE_TOPIC = b"\x8c\xa1v\x01"

Count = Annotated[int, Meta(ge=0, le=2**53)]
Rejection = Literal[
    "oversized", "corrupt", "malformed", "version", "other_run", "stranger", "non_finite", "shape"
]


class WrongShapeError(Exception):
    """A neighbour's message does not have the sizes that the two areas agreed on."""


class BadPacketError(Exception):
    """A peer's datagram is of no use. It is counted and dropped, and never ends the run."""

    def __init__(self, kind: Rejection) -> None:
        self.kind = kind


class Message(Struct, frozen=True):
    """State, never increments, so only a sender's newest message matters."""

    x: Floats
    rho: dict[int, Floats]
    # Upper triangles, row by row.
    xi: dict[int, Floats]
    # Rises whenever the sender's state advances.
    turn: int
    # A number for each neighbour. The paper's algorithms acknowledge its last turn with it.
    marks: dict[int, int] = field(default_factory=dict)


class Packet(Struct, frozen=True):
    run: str
    id: int
    # Packets from one area are ordered by (incarnation, sequence).
    incarnation: int
    sequence: int
    # The newest (incarnation, sequence) that the sender has from each neighbour.
    heard: Mapping[int, tuple[int, int]]
    calm: int
    message: Message


class _Fields(Struct):
    """The packet as it is on the wire."""

    run: str
    id: Count
    inc: Count
    seq: Count
    heard: dict[str, tuple[Count, Count]]
    calm: Count
    turn: Count
    mark: dict[str, Count]
    x: bytes
    rho: dict[str, bytes]
    xi: dict[str, bytes]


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
            "x": to_bytes(message.x),
            "rho": {str(j): to_bytes(rho) for j, rho in message.rho.items()},
            "xi": {str(j): to_bytes(xi) for j, xi in message.xi.items()},
            "crc": bytes(4),
        }
    )[:-4]
    return body + zlib.crc32(body).to_bytes(4)


def decode(datagram: bytes, reader: int) -> Packet:
    """Read a datagram, keeping only the entries addressed to `reader`."""
    if zlib.crc32(datagram[:-4]).to_bytes(4) != datagram[-4:]:
        raise BadPacketError("corrupt")
    try:
        plain = msgpack.unpackb(datagram)
        if plain["v"] != VERSION:
            raise BadPacketError("version")
        return _read(msgspec.convert(plain, _Fields, builtin_types=(bytes,)), reader)
    except (ValueError, TypeError, LookupError, msgpack.UnpackException, msgspec.ValidationError):
        raise BadPacketError("malformed") from None


def _read(fields: _Fields, reader: int) -> Packet:
    key = str(reader)
    message = Message(
        x=from_bytes(fields.x),
        rho={reader: from_bytes(fields.rho[key])} if key in fields.rho else {},
        xi={reader: from_bytes(fields.xi[key])} if key in fields.xi else {},
        turn=fields.turn,
        marks={reader: fields.mark[key]} if key in fields.mark else {},
    )
    heard = {reader: fields.heard[key]} if key in fields.heard else {}
    return Packet(fields.run, fields.id, fields.inc, fields.seq, heard, fields.calm, message)


def to_bytes(array: Floats | Ints) -> bytes:
    return array.astype("<f8", copy=False).tobytes()


def from_bytes(data: bytes) -> Floats:
    array = np.frombuffer(data, "<f8")
    if not largest(array) <= MAX_MAGNITUDE:
        raise BadPacketError("non_finite")
    return array
