"""Data frames. A configuration fixes their layout, so all of one is read or written at once."""

import struct

import numpy as np

from agents.arrays import Complexes, Floats, Ints
from agents.sources.c37118.configuration import WORD_BITS, Configuration, Station
from agents.sources.c37118.frames import ENVELOPE_BYTES, BadPmuFrameError

# Bits of a station's STAT word.
BAD_DATA, OUT_OF_SYNC, CONFIGURATION_CHANGES = 0xC000, 0x2000, 0x0400
ABSENT = -0x8000
ANGLE_STEP = 1e-4  # radians
LARGEST_FLOAT = float(np.finfo(np.float32).max)


class DataFormat:
    """`unpack` gives a body's raw fields, and other methods their meaning, with NaN for absent.

    The channels of all stations are numbered together, in the order of the configuration.
    """

    def __init__(self, configuration: Configuration) -> None:
        stations = configuration.stations
        codes, roles = map("".join, zip(*map(_fields, stations), strict=True))
        self._struct = struct.Struct(">" + codes)
        self.body_bytes = self._struct.size
        self._is_float = np.array([code == "f" for code in codes])
        self._is_in_float = np.repeat(self._is_float, 1 + self._is_float)  # for each 16 bits
        at = {role: np.flatnonzero(np.array(list(roles)) == role) for role in "spfad"}
        self._stats, self._firsts, self._frequencies, self._analogs, self._words = at.values()
        self._seconds = self._firsts + 1

        phasors = [(station, phasor) for station in stations for phasor in station.phasors]
        self._polar = np.array([station.polar for station, _ in phasors], bool)
        self._integer = np.array([not station.float_phasors for station, _ in phasors], bool)
        self._has_polar, self._has_integers = bool(self._polar.any()), bool(self._integer.any())
        self._angle_steps = np.where(self._integer, ANGLE_STEP, 1.0)
        with np.errstate(all="ignore"):
            steps = [phasor.step * np.exp(-1j * phasor.offset) for _, phasor in phasors]
        self._phasor_steps = np.where(self._integer, steps, 1.0)

        analogs = [(station, analog) for station in stations for analog in station.analogs]
        self._counted = np.array([not station.float_analogs for station, _ in analogs], bool)
        self._analog_steps = np.where(self._counted, [analog.step for _, analog in analogs], 1.0)
        self._offsets = np.where(self._counted, [analog.offset for _, analog in analogs], 0.0)
        # An integer frequency is the deviation from the nominal one.
        self._nominal = np.array([one.nominal_hz * one.float_frequency for one in stations], float)

    def unpack(self, body: bytes) -> Floats:
        if len(body) != self.body_bytes:
            raise BadPmuFrameError(
                f"a data frame has {len(body) + ENVELOPE_BYTES} bytes, and its configuration"
                f" says {self.body_bytes + ENVELOPE_BYTES}"
            )
        return np.array(self._struct.unpack(body), np.float64)

    def stats(self, raw: Floats) -> Ints:
        return raw[self._stats].astype(np.int64)

    def phasors(self, raw: Floats) -> Complexes:
        """In volts or amperes."""
        first, second = raw[self._firsts], raw[self._seconds]
        phasors: Complexes = first + 1j * second
        if self._has_polar:
            from_polar = first * np.exp(1j * self._angle_steps * second)
            phasors = np.where(self._polar, from_polar, phasors)
        if self._has_integers:
            phasors *= self._phasor_steps
            absent = self._integer & (second == ABSENT) & (self._polar | (first == ABSENT))
            phasors[absent] = np.nan
        phasors[~np.isfinite(phasors)] = complex(np.nan, np.nan)
        return phasors

    def analogs(self, raw: Floats) -> Floats:
        values = raw[self._analogs]
        absent = (self._counted & (values == ABSENT)) | np.isinf(values)
        return np.where(absent, np.nan, values * self._analog_steps + self._offsets)

    def digitals(self, raw: Floats) -> Floats:
        words = raw[self._words].astype("<u2")
        return np.unpackbits(words.view(np.uint8), bitorder="little").astype(np.float64)

    def pack(self, stats: Ints, phasors: Complexes, analogs: Floats, digitals: Floats) -> bytes:
        """The body of a frame at nominal frequency; or given a row for each, of several in turn.

        A value that does not fit is sent as absent.
        """
        frames = phasors.shape[:-1]
        raw = np.zeros((*frames, len(self._is_float)))
        raw[..., self._stats] = stats
        raw[..., self._frequencies] = self._nominal
        raw[..., self._firsts], raw[..., self._seconds] = self._phasor_fields(phasors)
        if analogs.size:
            values = (analogs - self._offsets) / self._analog_steps
            unfit = self._counted & ~(np.abs(values) <= 0x7FFF)
            raw[..., self._analogs] = np.where(unfit, ABSENT, values)
        if digitals.size:
            raw[..., self._words] = np.packbits(digitals == 1, -1, "little").view("<u2")
        raw[np.abs(raw) > LARGEST_FLOAT] = np.nan
        words = np.empty((*frames, len(self._is_in_float)), ">u2")
        words[..., self._is_in_float] = raw[..., self._is_float].astype(">f4", "C").view(">u2")
        words[..., ~self._is_in_float] = np.rint(raw[..., ~self._is_float]).astype(np.int64)
        return words.tobytes()

    def _phasor_fields(self, phasors: Complexes) -> tuple[Floats, Floats]:
        if not (self._has_polar or self._has_integers):
            return phasors.real, phasors.imag
        counts = phasors / self._phasor_steps
        first = np.where(self._polar, np.abs(counts), counts.real)
        second = np.where(self._polar, np.angle(counts) / self._angle_steps, counts.imag)
        fits = (np.abs(first) <= np.where(self._polar, 0xFFFF, 0x7FFF)) & (np.abs(second) <= 0x7FFF)
        absent = self._integer & ~fits
        return np.where(absent, ABSENT * ~self._polar, first), np.where(absent, ABSENT, second)


def _fields(station: Station) -> tuple[str, str]:
    """The `struct` code of each field of a station's block, and a letter for what it is."""
    phasors, analogs = len(station.phasors), len(station.analogs)
    words = len(station.digitals) // WORD_BITS
    phasor = "ff" if station.float_phasors else "Hh" if station.polar else "hh"
    frequency = "ff" if station.float_frequency else "hh"
    analog = "f" if station.float_analogs else "h"
    codes = "H" + phasor * phasors + frequency + analog * analogs + "H" * words
    return codes, "s" + "p-" * phasors + "f-" + "a" * analogs + "d" * words
