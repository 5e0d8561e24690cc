"""From the channels of a data frame to the readings of meters."""

from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np

from agents.arrays import Floats, Ints
from agents.sources.addresses import LiveMeter, is_inverted, quoted
from agents.sources.c37118.configuration import Configuration
from agents.sources.c37118.data import DataFormat

REAL, IMAGINARY, MAGNITUDE, ANGLE = range(4)
PARTS = {"v_re": REAL, "v_im": IMAGINARY, "vm": MAGNITUDE, "va": ANGLE}
PARTS |= {"i_re": REAL, "i_im": IMAGINARY, "im": MAGNITUDE, "ia": ANGLE}
Group = Literal["phasors", "analogs", "digitals"]
GROUPS: tuple[Group, ...] = ("phasors", "analogs", "digitals")


class ChannelEntry(NamedTuple):
    group: Group
    number: int  # within its group, over all stations
    station: int
    name: str  # in full


class ChannelMap:
    """A meter whose channel cannot be used is named in `errors`, and always reads NaN."""

    def __init__(self, configuration: Configuration, meters: list[LiveMeter]) -> None:
        self.format = DataFormat(configuration)
        self.errors: list[str] = []
        directory, places = _Directory(configuration), {}
        self._scales = np.ones(len(meters))
        self.stations = np.full(len(meters), -1)
        for column, meter in enumerate(meters):
            try:
                place = directory.find(meter)
                self._scales[column] = _scale(meter, place)
                places[column], self.stations[column] = place, place.station
            except LookupError as error:
                self.errors.append(f"meter {meter.id!r}: {error}")
        self._groups: dict[Group, tuple[Ints, Ints]] = {}
        for group in GROUPS:
            if found := {c: place.number for c, place in places.items() if place.group == group}:
                self._groups[group] = np.array(list(found)), np.array(list(found.values()))
        parts = [PARTS[meters[c].type] for c, place in places.items() if place.group == "phasors"]
        self._is_rectangular = set(parts) <= {REAL, IMAGINARY}
        self._picks = np.array(parts, np.int64) * len(parts) + np.arange(len(parts))
        self._offsets = np.array([float(is_inverted(meter)) for meter in meters])
        self._blank = np.full(len(meters), np.nan)

    def read(self, raw: Floats) -> Floats:
        values = self._blank.copy()
        for group, (columns, numbers) in self._groups.items():
            scaled = getattr(self.format, group)(raw)[numbers] * self._scales[columns]
            if group != "phasors":
                values[columns] = scaled + self._offsets[columns]
                continue
            parts = [scaled.real, scaled.imag]
            if not self._is_rectangular:
                parts += [abs(scaled), np.where(scaled == 0, np.nan, np.angle(scaled, deg=True))]
            values[columns] = np.concatenate(parts)[self._picks]
        return values


def _scale(meter: LiveMeter, place: ChannelEntry) -> float:
    """A phasor is scaled before its part is taken, so a scale of -1 turns it round."""
    if meter.scale is not None:
        return meter.scale
    if place.group != "phasors" or PARTS[meter.type] == ANGLE:
        return 1.0
    if meter.base is None:
        raise LookupError("the grid gives its bus no base voltage, so the meter needs a scale")
    return 1 / meter.base


class _Directory:
    def __init__(self, configuration: Configuration) -> None:
        self._names: list[str] = []
        self._exact: dict[str, list[ChannelEntry]] = defaultdict(list)
        self._loose: dict[str, list[ChannelEntry]] = defaultdict(list)
        self._by_idcode: dict[str, list[ChannelEntry]] = defaultdict(list)
        counts = dict.fromkeys(GROUPS, 0)
        for number, station in enumerate(configuration.stations):
            phasors, analogs = ([c.name for c in cs] for cs in (station.phasors, station.analogs))
            for group, names in zip(GROUPS, (phasors, analogs, station.digitals), strict=True):
                for index, name in enumerate(names, counts[group]):
                    place = ChannelEntry(group, index, number, f"{station.name}/{name}")
                    if name:
                        self._names.append(place.name if configuration.stations[1:] else name)
                        self._by_idcode[f"{station.idcode}/{name}".casefold()].append(place)
                        for key in (name, place.name):
                            self._exact[key].append(place)
                            self._loose[key.casefold()].append(place)
                counts[group] += len(names)

    def find(self, meter: LiveMeter) -> ChannelEntry:
        name, folded = meter.channel, meter.channel.casefold()
        places = self._exact.get(name) or self._loose.get(folded) or self._by_idcode.get(folded)
        if not places:
            raise LookupError(f"there is no channel {name!r}; there are {quoted(self._names)}")
        places = [place for place in places if place.group != "phasors" or meter.type in PARTS]
        if not places:
            raise LookupError(f"channel {name!r} is a phasor, which has no {meter.type}")
        if len(places) > 1:
            names = quoted([place.name for place in places])
            raise LookupError(f"{len(places)} channels are named {name!r}; say which: {names}")
        return places[0]
