"""A series from any iterable of (time, {id: value}). It may be live, so nothing is read ahead."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.files.text import shown
from launcher.inputs.meters.meter_ids import MeterPlaces
from launcher.inputs.series.blocks import Block
from launcher.inputs.series.number_cells import BadNumberError, NumberCells
from launcher.inputs.series.times import Clock, time_text


def pair_blocks(pairs: Iterable[Any], meters: MeterPlaces, notes: list[str]) -> Iterator[Block]:
    clock = Clock(notes)
    last_names: list[Any] = []
    places = np.empty(0, np.int64)
    for number, pair in enumerate(pairs, 1):
        try:
            time, names, values = _unpacked(pair)
            seconds = clock.seconds(text := time_text(time).strip())
            if names != last_names:
                last_names, places = names, np.array(_places(names, meters), np.int64)
            readings = np.full((1, len(meters.ids)), np.nan)
            readings[0, places] = _numbers(names, values)
        except ValueError as error:
            raise InputError(str(error), f"the series, frame {number}") from None
        yield Block([text], np.array([seconds]), readings, [time])


def _unpacked(pair: Any) -> tuple[Any, list[Any], list[Any]]:
    try:
        time, readings = pair
        by_name = dict(readings.items())
    except (TypeError, ValueError, AttributeError):
        raise ValueError(f"expected (time, {{id: value}}), not {shown(str(pair))}") from None
    return time, list(by_name), list(by_name.values())


def _places(names: list[Any], meters: MeterPlaces) -> list[int]:
    places: dict[int, int] = {}
    for number, name in enumerate(map(str, names)):
        if places.setdefault(meters.find(name), number) != number:
            raise ValueError(f"{shown(name)} has a second reading")
    return list(places)


def _numbers(names: list[Any], values: list[Any]) -> Floats:
    try:
        return np.fromiter(values, np.float64, len(values))
    except (TypeError, ValueError, OverflowError):
        cells = list(map(time_text, values))
    try:
        return NumberCells().read(cells)
    except BadNumberError as error:
        name, cell = str(names[error.place]), cells[error.place]
        raise ValueError(f"{shown(cell)} for {shown(name)} {error}") from None
