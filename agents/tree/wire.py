"""The packet of passes: version 2, for one neighbour. See docs/protocol.md."""

import zlib
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct

from agents.arrays import MAX_MAGNITUDE, Floats, largest
from agents.messages.packet import BadPacketError, Count, from_bytes, to_bytes
from agents.tree.conversation import NOTHING, Parcel

VERSION = 2
MAX_PACKET_BYTES = 256 * 2**20
Side = Annotated[int, Meta(ge=0, le=2**26)]
# Rows, columns, and little-endian float64 row by row.
Matrix = tuple[Side, Side, bytes]
# frame, step, x, rho, xi and notes.
Packed = tuple[int, int, Matrix, Matrix, Matrix, Matrix]
_NO_MATRIX = 0, 0, b""


class TreePacket(Struct, kw_only=True):
    """`v` and `to` come first, so that a subscription can pick an area's own packets."""

    v: int = VERSION
    to: str
    run: str = ""
    id: Count = 0
    inc: Count = 0
    seq: Count = 0
    heard: tuple[Count, Count] = (0, 0)
    ask: bool = False
    epoch: Count = 0
    tree: Count = 0
    deaf: dict[int, tuple[Count, tuple[Count, ...]]] = {}
    rate: Annotated[float, Meta(ge=0, le=1e4)] = 0.0
    stride: Annotated[int, Meta(ge=1, le=2**20)] = 1
    # The number of the first parcel. The lists below have an entry for each.
    first: Count = 0
    frame: tuple[int, ...] = ()
    step: tuple[Count, ...] = ()
    x: tuple[Matrix, ...] = ()
    rho: tuple[Matrix, ...] = ()
    xi: tuple[Matrix, ...] = ()
    notes: tuple[Matrix, ...] = ()
    crc: bytes = bytes(4)

    def load(self, parcels: list[Packed]) -> None:
        if parcels:
            self.frame, self.step, self.x, self.rho, self.xi, self.notes = zip(
                *parcels, strict=True
            )

    def parcels(self, skip: int) -> list[Parcel]:
        try:
            every = zip(self.frame, self.step, self.x, self.rho, self.xi, self.notes, strict=True)
            return [
                Parcel(frame, step, _array(x), _array(rho), _array(xi), _array(notes))
                for frame, step, x, rho, xi, notes in list(every)[skip:]
            ]
        except ValueError:
            raise BadPacketError("shape") from None


_ENCODER, _DECODER = msgspec.msgpack.Encoder(), msgspec.msgpack.Decoder(TreePacket)


def topic(area: int) -> bytes:
    """How every packet for this area begins."""
    return _ENCODER.encode(TreePacket(to=str(area))).partition(b"\xa3run")[0]


def encode(packet: TreePacket) -> bytes:
    body = memoryview(_ENCODER.encode(packet))[:-4]
    return b"".join((body, zlib.crc32(body).to_bytes(4)))


def decode(datagram: bytes) -> TreePacket:
    if zlib.crc32(memoryview(datagram)[:-4]).to_bytes(4) != datagram[-4:]:
        raise BadPacketError("corrupt")
    try:
        packet = _DECODER.decode(datagram)
    except (ValueError, RecursionError, msgspec.DecodeError):
        raise BadPacketError("malformed") from None
    if packet.v != VERSION:
        raise BadPacketError("version")
    return packet


def pack(parcel: Parcel) -> Packed:
    frame, step, x, rho, xi, notes = parcel
    return frame, step, _matrix(x), _matrix(rho), _matrix(xi), _matrix(notes)


def _matrix(array: Floats) -> Matrix:
    if array is NOTHING:
        return _NO_MATRIX
    if not largest(array.T) <= MAX_MAGNITUDE:
        # One frame that overflows must not stop the others in its packet.
        array = np.clip(np.nan_to_num(array, nan=MAX_MAGNITUDE), -MAX_MAGNITUDE, MAX_MAGNITUDE)
    return len(array), array.shape[1], to_bytes(array)


def _array(matrix: Matrix) -> Floats:
    if matrix == _NO_MATRIX:
        return NOTHING
    rows, columns, data = matrix
    return from_bytes(data).reshape(rows, columns)
