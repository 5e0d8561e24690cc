"""A PMU or concentrator with just the channels that the meter table asks of it. Free of I/O."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from agents.arrays import Floats
from agents.sources.addresses import LiveMeter, is_inverted
from agents.sources.c37118.channels import ANGLE, IMAGINARY, MAGNITUDE, PARTS, REAL
from agents.sources.c37118.configuration import (
    MAX_RATE_HZ,
    WORD_BITS,
    Channel,
    Configuration,
    Station,
)
from agents.sources.c37118.data import DataFormat
from agents.sources.c37118.frames import MAX_BODY_BYTES, PmuFrame, PmuFrameType
from launcher.files.errors import InputError

MAX_NAME_BYTES = 255
# Places past the end of a frame's readings, for the part of a phasor that no meter reads.
ZERO, ONE = -2, -1
Meters = dict[int, LiveMeter]  # by place among a frame's readings


class MeterError(Exception):
    def __init__(self, place: int, cause: str) -> None:
        super().__init__(cause)
        self.place = place


def data_rate(rate_hz: float) -> int:
    """As a configuration states it."""
    if rate_hz == round(rate_hz) and 1 <= rate_hz <= MAX_RATE_HZ:
        return round(rate_hz)
    if 1 / 0x7FFF < rate_hz < 1 and math.isclose(1 / rate_hz, round(1 / rate_hz)):
        return -round(1 / rate_hz)
    raise InputError(
        f"a PMU sends a whole number of frames a second, up to {MAX_RATE_HZ}, or one every whole"
        f" number of seconds; --rate {rate_hz:g} is neither"
    )


class Pmu:
    def __init__(self, idcode: int, meters: Meters, rate_hz: float, first: Floats) -> None:
        """`first` is the first frame's readings."""
        self.idcode = idcode
        self._parts: list[tuple[int, int, bool, float]] = []  # two places, whether polar, factor
        self._analogs: list[tuple[int, float]] = []
        self._bits: list[tuple[int, bool]] = []
        channels: dict[str, dict[str, Meters]] = defaultdict(lambda: defaultdict(dict))
        for place, meter in meters.items():
            if len(meter.channel.encode()) > MAX_NAME_BYTES:
                raise MeterError(place, f"a channel's name has at most {MAX_NAME_BYTES} bytes")
            station, _, name = meter.channel.rpartition("/")
            channels[station or f"PMU {idcode}"][name][place] = meter
        stations = tuple(
            self._station(name, (idcode + number) % 0x10000, own, first)
            for number, (name, own) in enumerate(channels.items())
        )
        self.configuration = Configuration(stations, data_rate(rate_hz))
        self._format = DataFormat(self.configuration)
        if self._format.body_bytes > MAX_BODY_BYTES:
            raise MeterError(next(iter(meters)), "this source has more channels than a frame holds")
        self._stats = np.zeros(len(stations), np.int64)
        self._phasor_columns = _columns(self._parts, int, int, bool, float)
        self._analog_columns = _columns(self._analogs, int, float)
        self._bit_columns = _columns(self._bits, int, bool)
        self._digitals = np.zeros(len(self._bits))
        self.has_memory = bool(self._bits)  # of breakers, so it must be given every frame

    def data_frames(self, instants_s: list[float], readings: Floats) -> list[bytes]:
        """`readings` has a row for each, which ends in a 0 and a 1."""
        firsts, seconds, polar, factors = self._phasor_columns
        first, second = readings[:, firsts], readings[:, seconds]
        phasors = first + 1j * second
        if polar.any():
            phasors = np.where(polar, first * np.exp(1j * np.radians(second)), phasors)
        places, scales = self._analog_columns
        analogs, digitals = readings[:, places] / scales, self._breakers(readings)
        bodies = self._format.pack(self._stats, phasors * factors, analogs, digitals)
        size, time_base, frames = self._format.body_bytes, self.configuration.time_base, []
        for place, instant_s in enumerate(instants_s):
            whole, fraction = divmod(round(instant_s * time_base), time_base)
            body = bodies[place * size : (place + 1) * size]
            frames.append(PmuFrame(PmuFrameType.DATA, self.idcode, whole, fraction, body).encode())
        return frames

    def _breakers(self, readings: Floats) -> Floats:
        """One with no reading stays as it was."""
        places, inverted = self._bit_columns
        digitals: Floats = readings.take(places, 1)
        for row in digitals if self._bits else ():
            is_status = np.isin(row, (0, 1))
            row[:] = self._digitals = np.where(is_status, row != inverted, self._digitals)
        return digitals

    def _station(
        self, name: str, idcode: int, channels: dict[str, Meters], first: Floats
    ) -> Station:
        phasors, analogs, digitals = [], [], []
        for channel, meters in channels.items():
            place, meter = next(iter(meters.items()))
            if meter.type in PARTS:
                self._parts.append(_phasor_parts(meters))
                phasors.append(Channel(channel, is_current=meter.type.startswith("i")))
            # A bit cannot say "unknown", so a breaker with no first reading goes as a number.
            elif meter.type == "status" and (first[place] in (0, 1) or is_inverted(meter)):
                self._bits.append((place, is_inverted(meter)))
                digitals.append(channel)
            else:
                self._analogs.append((place, meter.scale or 1.0))
                analogs.append(Channel(channel))
            if odd := [place for place, other in meters.items() if _sort(other) != _sort(meter)]:
                raise MeterError(odd[0], f"channel {channel!r} cannot also carry {meter.type}")
        spare = -len(digitals) % WORD_BITS
        self._bits += [(ZERO, False)] * spare
        return Station(name, idcode, tuple(phasors), tuple(analogs), (*digitals, *[""] * spare))


def _sort(meter: LiveMeter) -> str:
    return meter.type[0] if meter.type in PARTS else meter.type


def _phasor_parts(meters: Meters) -> tuple[int, int, bool, float]:
    places = {PARTS[meter.type]: place for place, meter in meters.items() if meter.type in PARTS}
    polar = not {REAL, IMAGINARY} <= set(places) and bool({MAGNITUDE, ANGLE} & set(places))
    if polar and len(places) == 2 and set(places) != {MAGNITUDE, ANGLE}:
        raise MeterError(max(meters), "a phasor is played from re and im, or magnitude and angle")
    if polar:
        first, second = places.get(MAGNITUDE, ONE), places.get(ANGLE, ZERO)
    else:
        first, second = places.get(REAL, ZERO), places.get(IMAGINARY, ZERO)
    meter = meters[place := first if first >= 0 else second]
    if meter.scale is None and meter.base is None:
        raise MeterError(place, "the grid gives its bus no base voltage, so it needs a scale")
    return first, second, polar, 1 / meter.scale if meter.scale else meter.base or 1.0


def _columns(rows: list[Any], *kinds: type) -> list[Any]:
    return [np.array([row[k] for row in rows], kind) for k, kind in enumerate(kinds)]
