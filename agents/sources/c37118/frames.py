"""The envelope that every frame shares, commands, and the cutting of a stream into frames."""

import re
import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

# Sync, kind and version, size, IDCODE, second of century, time quality and fraction.
_HEAD = struct.Struct(">BBHHII")
_START = re.compile(rb"\xaa[\x01-\x03\x11-\x13\x21-\x23\x31-\x33\x41-\x43\x51-\x53]")
_SIGNATURE_BYTES = 6  # what all data frames of a stream begin with
_CRC_BYTES = 2
ENVELOPE_BYTES = _HEAD.size + _CRC_BYTES
MAX_PMU_FRAME_BYTES = 2**16 - 1
MAX_BODY_BYTES = MAX_PMU_FRAME_BYTES - ENVELOPE_BYTES
# Each false start costs a checksum of up to a whole frame, so one read gets only so many.
MAX_FALSE_STARTS = 32
CLOCK_FAULT = 0x0F  # in the low half of the time quality


class BadPmuFrameError(Exception):
    """The device sent something that the standard, or a limit of ours, does not allow."""


class PmuFrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


class PmuFrame(NamedTuple):
    kind: int
    idcode: int
    second: int  # Unix time
    fraction: int  # of a second, in the time base of the configuration
    body: bytes
    quality: int = 0
    version: int = 1  # 1 is the standard of 2005, and 2 that of 2011

    def encode(self) -> bytes:
        if len(self.body) > MAX_BODY_BYTES:
            raise ValueError(f"a C37.118 frame holds at most {MAX_PMU_FRAME_BYTES:,} bytes")
        size, fraction = len(self.body) + ENVELOPE_BYTES, self.quality << 24 | self.fraction
        kind = self.kind << 4 | self.version
        data = _HEAD.pack(0xAA, kind, size, self.idcode, self.second, fraction) + self.body
        return data + crc_hqx(data, 0xFFFF).to_bytes(_CRC_BYTES)


def command(order: Command, idcode: int, now_s: float) -> bytes:
    # Devices of 2005 may refuse a later version, and know all commands but one.
    version = 2 if order == Command.SEND_CFG3 else 1
    frame = PmuFrame(
        PmuFrameType.COMMAND, idcode, int(now_s), 0, order.to_bytes(2), version=version
    )
    return frame.encode()


class Splitter:
    """Bytes go in, in any pieces, and whole frames with a good checksum come out.

    Whatever lies between frames is skipped. Between calls it keeps less than one frame.
    """

    def __init__(self) -> None:
        self.skipped_bytes = 0
        self._unread = b""
        self._signature = b""

    def feed(self, piece: bytes) -> list[PmuFrame]:
        data, frames = self._unread + piece, []
        at = framed_bytes = false_starts = 0
        while (start := _START.search(data, at)) and false_starts < MAX_FALSE_STARTS:
            at = start.start()
            size = int.from_bytes(data[at + 2 : at + 4])
            if at + max(size, ENVELOPE_BYTES) > len(data) and not self._is_overtaken(data, at):
                break
            if _is_frame(data, at):
                frames.append(self._open(data[at : at + size]))
                at, framed_bytes = at + size, framed_bytes + size
            else:
                at, false_starts = at + 1, false_starts + 1
        else:
            at = max(at, len(data) - data.endswith(b"\xaa"))
        self._unread = data[at:]
        self.skipped_bytes += at - framed_bytes
        return frames

    def _open(self, data: bytes) -> PmuFrame:
        _, kind, _, idcode, second, fraction = _HEAD.unpack_from(data)
        if kind >> 4 == PmuFrameType.DATA:
            self._signature = data[:_SIGNATURE_BYTES]
        body, quality = data[_HEAD.size : -_CRC_BYTES], fraction >> 24
        return PmuFrame(kind >> 4, idcode, second, fraction & 0xFFFFFF, body, quality, kind & 0x0F)

    def _is_overtaken(self, data: bytes, at: int) -> bool:
        """Whether a data frame follows, so that a damaged size need not be waited for."""
        later = data.rfind(self._signature, at + 1) if self._signature else -1
        if later > 0 and not _is_frame(data, later):  # the last may still be arriving
            later = data.rfind(self._signature, at + 1, later)
        return later > 0 and _is_frame(data, later)


def _is_frame(data: bytes, at: int) -> bool:
    size = int.from_bytes(data[at + 2 : at + 4])
    # Over a frame and its own checksum, this CRC comes to zero.
    return ENVELOPE_BYTES <= size <= len(data) - at and not crc_hqx(data[at : at + size], 0xFFFF)
