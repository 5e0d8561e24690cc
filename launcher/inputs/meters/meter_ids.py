"""The names by which a series finds its meters."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from launcher.files.names import name_key
from launcher.files.text import listed, shown, suggestion
from launcher.grid.model import Grid, Meter
from launcher.inputs.meters.meter_table import meter_error, places
from launcher.inputs.meters.readings import Readings


def with_ids(meters: Sequence[Meter], path: Path | None = None) -> list[Meter]:
    """Name each meter that has no id: `vm:4`, `vm:4.a`, `p:4-5`, `p:4-5/2`, and a twin `vm:4#2`."""
    taken: dict[str, Meter] = {}
    for meter in meters:
        if meter.id and taken.setdefault(meter.id, meter) is not meter:
            earlier = places([taken[meter.id].place])
            raise meter_error(meter, f"the id {shown(meter.id)} is already on {earlier}", path)
    named, copies = [], dict.fromkeys(taken, 1)
    for meter in meters:
        name = stem = meter.id or _described(meter)
        while not meter.id and name in copies:
            copies[stem] += 1
            name = f"{stem}#{copies[stem]}"
        copies.setdefault(name, 1)
        named.append(replace(meter, id=name))
    return named


def _described(meter: Meter) -> str:
    marked = zip(".-/", (meter.phase.lower(), meter.to_bus, meter.circuit), strict=True)
    return f"{meter.type.lower()}:{meter.bus}" + "".join(m + text for m, text in marked if text)


def as_meters(grid: Grid, readings: Readings) -> list[Meter]:
    """Synthetic readings as the rows of a meter table, with their ids."""
    table = readings.table(grid)
    rows = [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]
    return with_ids([Meter(**row) for row in rows])


class MeterPlaces:
    """The place of each id in the meter table. Case and padding count only to tell two apart."""

    def __init__(self, ids: Sequence[str]) -> None:
        self.ids = ids
        self._exactly = {name: place for place, name in enumerate(ids)}
        self._loosely: dict[str, int | None] = {}
        for place, key in enumerate(map(name_key, ids)):
            self._loosely[key] = None if key in self._loosely else place

    def __contains__(self, name: object) -> bool:
        return name in self._exactly

    def find(self, name: str) -> int:
        """The ValueError for an unknown id is a whole message."""
        place = self._exactly.get(name, self._loosely.get(name_key(name)))
        if place is not None:
            return place
        if not name:
            raise ValueError("the id is empty")
        hint = suggestion(name, self.ids) or f"; the meter table has {listed(self.ids, 3)}"
        raise ValueError(f"unknown id {shown(name)}{hint}")
