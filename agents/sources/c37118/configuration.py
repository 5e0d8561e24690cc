"""What a device says that its data frames hold: CFG-1 and CFG-2, which are alike, and CFG-3."""

import math
import struct
from dataclasses import dataclass
from typing import Any

from agents.sources.c37118.frames import MAX_BODY_BYTES, BadPmuFrameError, PmuFrame, PmuFrameType

NAME_BYTES = 16
WORD_BITS = 16
MAX_CFG3_BYTES = 2**20  # over all its fragments
MAX_RATE_HZ = 1000
UNIT_STEP = 1e-5  # of a phasor's conversion factor in CFG-2, in volts or amperes
_WHOLE, _FIRST, _LAST = 0, 1, 0xFFFF  # indices of fragments
_IS_CURRENT = 0x08
_POSITIVE_SEQUENCE = 0x01


@dataclass(frozen=True)
class Channel:
    """A phasor or an analog value. `step` and `offset` apply only where it is an integer."""

    name: str
    is_current: bool = False
    step: float = 1.0
    offset: float = 0.0  # added to an analog value; radians taken from a phasor's angle


@dataclass(frozen=True)
class Station:
    name: str
    idcode: int
    phasors: tuple[Channel, ...] = ()
    analogs: tuple[Channel, ...] = ()
    digitals: tuple[str, ...] = ()  # 16 names for each word, from the lowest bit up
    polar: bool = False
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True
    nominal_hz: int = 60
    revision: int = 0


@dataclass(frozen=True)
class Configuration:
    stations: tuple[Station, ...]
    data_rate: int  # frames a second; if negative, seconds a frame
    time_base: int = 1_000_000

    @property
    def rate_hz(self) -> float:
        return self.data_rate if self.data_rate > 0 else -1 / self.data_rate

    def instant_s(self, frame: PmuFrame) -> float:
        """A frame's time stamp, rounded to the nearest of the device's reporting times."""
        fraction_s = frame.fraction / self.time_base
        if self.data_rate < 0:
            return frame.second + round(fraction_s)
        return frame.second + round(fraction_s * self.data_rate) / self.data_rate


class Fragments:
    """Joins the frames of a CFG-3, which may be too long for one."""

    def __init__(self) -> None:
        self._joined = bytearray()
        self._next = _FIRST

    def add(self, body: bytes) -> bytes | None:
        """The whole, once this is its last part."""
        index = int.from_bytes(body[:2])
        if index in (_WHOLE, _FIRST):
            self._joined.clear()
        elif self._next == _FIRST or index not in (self._next, _LAST):
            self._next = _FIRST
            raise BadPmuFrameError("a fragment of CFG-3 is missing")
        if len(self._joined) + len(body) > MAX_CFG3_BYTES:
            self._next = _FIRST
            raise BadPmuFrameError(f"its CFG-3 is over the limit of {MAX_CFG3_BYTES:,} bytes")
        self._joined += body[2:]
        is_whole = index in (_WHOLE, _LAST)
        self._next = _FIRST if is_whole else index + 1
        return bytes(self._joined) if is_whole else None


def decode(kind: int, body: bytes) -> Configuration:
    """`body` is that of a CFG-1 or CFG-2, or the joined fragments of a CFG-3."""
    reader = _FieldReader(body, kind == PmuFrameType.CFG3)
    time_base, count = reader.take("IH")
    stations = tuple(reader.station() for _ in range(count))
    (data_rate,) = reader.take("h")
    if reader.at != len(body):
        raise BadPmuFrameError("its configuration is longer than its counts of channels say")
    if not stations:
        raise BadPmuFrameError("its configuration has no station")
    if not time_base & 0xFFFFFF:
        raise BadPmuFrameError("its TIME_BASE is 0")
    if not data_rate or data_rate > MAX_RATE_HZ:
        raise BadPmuFrameError(f"its DATA_RATE is {data_rate}; the limit is {MAX_RATE_HZ} a second")
    return Configuration(stations, data_rate, time_base & 0xFFFFFF)


def encode(
    configuration: Configuration, kind: PmuFrameType, idcode: int, second: int
) -> list[bytes]:
    """One frame, or for a long CFG-3 its fragments."""
    is_cfg3 = kind == PmuFrameType.CFG3
    body = struct.pack(">IH", configuration.time_base, len(configuration.stations))
    body += b"".join(_encode_station(station, is_cfg3) for station in configuration.stations)
    body += struct.pack(">h", configuration.data_rate)
    if not is_cfg3:
        return [PmuFrame(kind, idcode, second, 0, body).encode()]
    room = 65_000 - 2  # so that a fragment also fits a datagram
    parts = [body[at : at + room] for at in range(0, len(body), room)]
    indices = [_WHOLE] if len(parts) == 1 else [*range(_FIRST, len(parts)), _LAST]
    return [
        PmuFrame(kind, idcode, second, 0, index.to_bytes(2) + part, version=2).encode()
        for index, part in zip(indices, parts, strict=True)
    ]


class _FieldReader:
    def __init__(self, body: bytes, is_cfg3: bool) -> None:
        self._body, self._is_cfg3 = body, is_cfg3
        self.at = 0

    def take(self, fields: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(">" + fields, self._body, self.at)
        except struct.error:
            raise BadPmuFrameError("its configuration is cut short") from None
        self.at += struct.calcsize(">" + fields)
        return values

    def station(self) -> Station:
        name = self._name()
        idcode, form, *counts = self.take("H16x4H" if self._is_cfg3 else "5H")
        if 4 * counts[0] + 2 * counts[1] + 2 * counts[2] > MAX_BODY_BYTES:
            raise BadPmuFrameError("its configuration has more channels than a frame can hold")
        phasor_names = [self._name() for _ in range(counts[0])]
        analog_names = [self._name() for _ in range(counts[1])]
        digitals = tuple(self._name() for _ in range(WORD_BITS * counts[2]))
        phasors = tuple(map(self._phasor, phasor_names))
        analogs = tuple(map(self._analog, analog_names))
        # Skipped: the masks of the digital words; in CFG-3, the device's place and filter.
        nominal, revision = self.take(f"{4 * counts[2] + 21 * self._is_cfg3}xHH")
        polar, *floats = (bool(form >> bit & 1) for bit in range(4))
        return Station(
            *(name, idcode, phasors, analogs, digitals, polar, floats[0], floats[1], floats[2]),
            nominal_hz=50 if nominal & 1 else 60,
            revision=revision,
        )

    def _name(self) -> str:
        (size,) = self.take("B") if self._is_cfg3 else (NAME_BYTES,)
        raw: bytes = self.take(f"{size}s")[0].partition(b"\0")[0]
        try:
            return raw.decode().strip()
        except UnicodeDecodeError:
            return raw.decode("latin-1").strip()

    def _phasor(self, name: str) -> Channel:
        if self._is_cfg3:
            kind, step, offset = self.take("2xBxff")
            return Channel(name, bool(kind & _IS_CURRENT), step, offset)
        (unit,) = self.take("I")
        return Channel(name, bool(unit >> 24), (unit & 0xFFFFFF) * UNIT_STEP)

    def _analog(self, name: str) -> Channel:
        if self._is_cfg3:
            step, offset = self.take("ff")
            return Channel(name, step=step, offset=offset)
        self.take("4x")  # the standard leaves the meaning of this factor to each site
        return Channel(name)


def _encode_station(station: Station, is_cfg3: bool) -> bytes:
    flags = station.polar, station.float_phasors, station.float_analogs, station.float_frequency
    form = sum(flag << bit for bit, flag in enumerate(flags))
    words = len(station.digitals) // WORD_BITS
    counts = len(station.phasors), len(station.analogs), words
    names = [*(channel.name for channel in station.phasors + station.analogs), *station.digitals]
    parts = [
        _encode_name(station.name, is_cfg3),
        struct.pack(">H16x4H" if is_cfg3 else ">5H", station.idcode, form, *counts),
        *(_encode_name(name, is_cfg3) for name in names),
    ]
    for phasor in station.phasors:
        if is_cfg3:
            kind = _IS_CURRENT * phasor.is_current | _POSITIVE_SEQUENCE
            parts.append(struct.pack(">2xBxff", kind, phasor.step, phasor.offset))
        else:
            parts.append(bytes([phasor.is_current]) + round(phasor.step / UNIT_STEP).to_bytes(3))
    for analog in station.analogs:
        parts.append(struct.pack(">ff", analog.step, analog.offset) if is_cfg3 else (1).to_bytes(4))
    parts.append(struct.pack(">HH", 0, 0xFFFF) * words)
    if is_cfg3:  # an infinite coordinate is an unknown one
        parts.append(struct.pack(">3fcii", math.inf, math.inf, math.inf, b"P", 0, 0))
    parts.append(struct.pack(">HH", station.nominal_hz == 50, station.revision))
    return b"".join(parts)


def _encode_name(name: str, is_cfg3: bool) -> bytes:
    raw = name.encode()
    if is_cfg3:
        return bytes([len(raw)]) + raw
    return raw[:NAME_BYTES].decode(errors="ignore").encode().ljust(NAME_BYTES)
