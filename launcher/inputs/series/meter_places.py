"""Finding the meter that a series names."""

from collections.abc import Sequence

from launcher.files.names import name_key
from launcher.files.text import listed, shown, suggestion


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
