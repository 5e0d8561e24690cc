"""Which area each bus or sensor belongs to: from a count, from the user's file, or by default."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from agents.arrays import Floats, Ints
from launcher.files.errors import InputError
from launcher.files.names import WHOLE_NUMBER, name_key
from launcher.files.tables import Row, read_table
from launcher.files.text import listed, plural, shown, suggestion
from launcher.problems.partition import default_area_count, partition

MAX_AREA_ID = 999_999
IGNORED = -1


def assign_areas(
    labels: Sequence[str],
    edges: Ints,
    areas: int | Path | None,
    seed: int,
    stiffness: Floats | None = None,
    aliases: Mapping[str, int] | None = None,
    ignored: Collection[str] = (),
    noun: str = "bus",
) -> tuple[Ints, dict[int, str]]:
    """An area id for each vertex, and the user's names for the ids if they are not numbers.

    A file may also name a vertex by one of its `aliases`, and may list the `ignored` labels.
    """
    if isinstance(areas, Path):
        vertices = dict.fromkeys(ignored, IGNORED) | dict(aliases or {})
        vertices |= {label: vertex for vertex, label in enumerate(labels)}
        return _number_areas(_read_areas(areas, labels, vertices, noun))
    count = default_area_count(len(labels)) if areas is None else areas
    if count < 1:
        raise InputError(f"the number of areas must be at least 1, not {count}")
    if count > len(labels):
        raise InputError(
            f"more areas than {plural(noun)}: {count} areas were asked for, and there are only"
            f" {len(labels)} {plural(noun)} to estimate"
        )
    return partition(len(labels), edges, count, seed, stiffness), {}


def _read_areas(
    path: Path, labels: Sequence[str], vertices: Mapping[str, int], noun: str
) -> list[str]:
    """The name of each vertex's area."""
    loosely: dict[str, set[int]] = {}
    for label, vertex in vertices.items():
        loosely.setdefault(name_key(label), set()).add(vertex)
    rows: dict[int, Row] = {}
    for row in read_table(path, [noun, "area"], synonyms={"bus": noun}):
        label = row.text(noun)
        matches = {vertices[label]} if label in vertices else loosely.get(name_key(label), set())
        if len(matches) != 1:
            raise row.error(f"unknown {noun} {shown(label)}{suggestion(label, vertices)}")
        if (vertex := min(matches)) == IGNORED:
            continue
        if not row.text("area"):
            raise row.error(f"{noun} {shown(label)} has no area")
        earlier = rows.setdefault(vertex, row)
        if name_key(earlier.text("area")) != name_key(row.text("area")):
            raise row.error(_conflict(row, earlier, noun))
    if missing := [label for vertex, label in enumerate(labels) if vertex not in rows]:
        raise InputError(f"gives no area for {plural(noun, len(missing))} {listed(missing)}", path)
    return [rows[vertex].text("area") for vertex in range(len(labels))]


def _conflict(row: Row, earlier: Row, noun: str) -> str:
    same = name_key(row.text(noun)) == name_key(earlier.text(noun))
    whom = "it" if same else f"{shown(earlier.text(noun))}, which cannot be parted from it,"
    return (
        f"{noun} {shown(row.text(noun))} is in area {shown(row.text('area'))} here, but line"
        f" {earlier.line} puts {whom} in area {shown(earlier.text('area'))}"
    )


def _number_areas(names: Sequence[str]) -> tuple[Ints, dict[int, str]]:
    keys = [name_key(name) for name in names]
    if all(WHOLE_NUMBER.fullmatch(key) and int(key) <= MAX_AREA_ID for key in set(keys)):
        return np.array([int(key) for key in keys], np.int64), {}
    ids: dict[str, int] = {}
    spellings: dict[int, str] = {}
    for key, name in zip(keys, names, strict=True):
        spellings.setdefault(ids.setdefault(key, len(ids) + 1), name)
    return np.array([ids[key] for key in keys], np.int64), spellings
