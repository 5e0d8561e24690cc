"""A problem cut into areas: the form that grids, sensor networks and custom costs all take."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Protocol, Self

import msgspec
import numpy as np

from agents.arrays import Flags, Floats, Ints, entries_of_rows, group, positions
from agents.models.blocks import BlockModel
from agents.models.protocol import Model
from launcher.files.errors import InputError
from launcher.files.tables import Cell, Table
from launcher.problems.findings import Findings
from launcher.problems.trust import Trust


class Sketch(msgspec.Struct, frozen=True):
    """What a picture of the problem needs. Each list runs along the rows of `estimate.csv`."""

    kind: Literal["grid", "sensors", "custom"]
    labels: list[str]
    areas: list[int | None]
    edges: list[tuple[int, int]]
    phases: list[str] | None = None
    coordinates: list[tuple[float, float]] | None = None
    # One point for each row, as `Subject.points` gives them; None for a row with no value.
    truth: list[list[float] | None] | None = None


@dataclass(frozen=True)
class Fit:
    """How well an estimate explains the measurements."""

    residuals: Table
    outliers: int = 0
    verdict: str = ""
    warnings: tuple[str, ...] = ()
    findings: Findings | None = None
    # The buses of each observable island, where the meters leave a part of the grid open.
    islands: list[list[str]] | None = None
    # Further files of the run folder, by their names less ".csv".
    tables: Mapping[str, Table] = field(default_factory=dict)


class Subject(Protocol):
    """What the variables of a problem mean to its user."""

    @property
    def unit(self) -> str:
        """The unit of distances between points, such as "pu"; empty if there is none."""

    @property
    def truth(self) -> Floats | None:
        """The true `points`, where they are known."""

    def points(self, x: Floats) -> Floats:
        """A row for each bus (v_re, v_im), sensor or variable; NaN where nothing is estimated."""

    def estimate(self, x: Floats) -> Table:
        """The columns of `estimate.csv`, with the rows of `points`."""

    def fit(self, x: Floats, trusted: bool, trust: Trust | None = None) -> Fit:
        """The columns of `residuals.csv`. Unless x is `trusted`, nothing is said of outliers."""

    def sketch(self) -> Sketch: ...


@dataclass(frozen=True, eq=False)
class Block:
    """Some residuals, and the keys of their model's variables."""

    keys: Ints
    model: Model
    # The area of each row; or one area, which gets the model uncut.
    areas: Ints | int


@dataclass(frozen=True, eq=False)
class Part:
    """One area's share. The model's variables are `columns`, of which the first `own` are its."""

    own: int
    columns: Ints
    model: Model
    # Its rows' numbers, counted through all the blocks.
    rows: Ints


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the sum of the areas' costs over x, beginning at `start`."""

    name: str
    keys: Ints
    start: Floats
    parts: Mapping[int, Part]
    subject: Subject
    # The user's own names for areas, where those are not numbers.
    area_names: Mapping[int, str] = field(default_factory=dict)
    # Things that the user should know, such as "the measurements are synthetic".
    notes: tuple[str, ...] = ()
    built_in: bool = False
    # The flags that load this problem again.
    origin: Mapping[str, Cell] = field(default_factory=dict)
    # A variable that strays further than this from its start has diverged.
    bound: float = 1e12
    # In σ, if the meters are tested for bad data.
    outlier_threshold: float | None = None
    # What it was loaded from, for tracking; and why no snapshot can be run, if it has no values.
    inputs: object = None
    refusal: InputError | None = None

    @cached_property
    def owners(self) -> Ints:
        """The area that owns each variable."""
        owners = np.empty(len(self.start), np.int64)
        for area, part in self.parts.items():
            owners[part.columns[: part.own]] = area
        return owners

    @cached_property
    def rows_by_area(self) -> Ints:
        """The whole model's rows in the order in which the areas number them."""
        return np.concatenate([part.rows for part in self.parts.values()])

    @property
    def is_linear(self) -> bool:
        return all(part.model.is_linear for part in self.parts.values())

    def assemble(self, pieces: Mapping[int, Floats]) -> Floats:
        """The whole x from the areas' own parts. An area that gave none keeps its start."""
        x = self.start.copy()
        for area, piece in pieces.items():
            part = self.parts[area]
            x[part.columns[: part.own]] = piece
        return x

    def distance(self, x: Floats, points: Floats) -> Floats:
        """How far each estimated point lies from one of these; 0 where there is no value."""
        return np.asarray(np.nan_to_num(np.linalg.norm(self.subject.points(x) - points, axis=1)))

    def area_name(self, area: int) -> str:
        return self.area_names.get(area, str(area))

    def without(self, flagged: Flags) -> Self:
        """The same problem less these rows of the whole model."""

        def less(part: Part) -> Part:
            kept = np.flatnonzero(~flagged[part.rows])
            model = part.model.take(kept, np.arange(part.model.size))
            return replace(part, model=model, rows=part.rows[kept])

        return replace(self, parts={area: less(part) for area, part in self.parts.items()})

    def in_one_area(self) -> Self:
        model = BlockModel(len(self.keys), tuple((p.model, p.columns) for p in self.parts.values()))
        return replace(self, parts={0: replace(whole_part(model), rows=self.rows_by_area)})

    def unweighted(self) -> Self:
        """The same problem with every σ taken as 1."""
        parts = {a: replace(part, model=part.model.unweighted()) for a, part in self.parts.items()}
        return replace(self, parts=parts)


def whole_part(model: Model) -> Part:
    return Part(model.size, np.arange(model.size), model, np.arange(model.count or 0))


def split(keys: Ints, owners: Ints, blocks: Sequence[Block]) -> dict[int, Part]:
    """Number the variables in the order of `keys`, and give each area its rows of the blocks.

    `owners` has the area of each key. Every area must own a variable.
    """
    pieces: dict[int, list[tuple[Model, Ints, Ints]]] = {}
    named = np.concatenate([block.keys for block in blocks])
    if not np.isin(named, keys).all():
        raise ValueError("a block names a key that is not a variable")
    numbers, first_row = positions(keys, named), 0
    for block in blocks:
        columns, numbers = np.split(numbers, [len(block.keys)])
        for area, model, places, rows in _cut(block, owners[columns]):
            pieces.setdefault(area, []).append((model, columns[places], first_row + rows))
        first_row += block.model.count or 0
    owned = group(owners)
    return {area: _part(owned[area], its) for area, its in pieces.items()}


def _cut(block: Block, owners: Ints) -> Iterator[tuple[int, Model, Ints, Ints]]:
    """For each area: its model, and which of the block's variables and rows that has."""
    model, none = block.model, np.empty(0, np.int64)
    if isinstance(block.areas, int):
        yield block.areas, model, np.arange(model.size), np.arange(model.count or 0)
        return
    owned, rows_of = group(owners), group(block.areas)
    for area in sorted(owned.keys() | rows_of.keys()):
        own, rows = owned.get(area, none), rows_of.get(area, none)
        touched = model.pattern[1][entries_of_rows(model.pattern[0], rows)[0]]
        places = np.concatenate([own, np.setdiff1d(touched, own)])
        yield area, model.take(rows, places), places, rows


def _part(own: Ints, pieces: list[tuple[Model, Ints, Ints]]) -> Part:
    models, columns, rows = zip(*pieces, strict=True)
    named = np.concatenate([own, *columns])
    local = named[np.sort(np.unique(named, return_index=True)[1])]
    if len(pieces) == 1 and np.array_equal(local, columns[0]):
        return Part(len(own), local, models[0], rows[0])
    blocks = tuple((model, positions(local, at)) for model, at, _ in pieces)
    return Part(len(own), local, BlockModel(len(local), blocks), np.concatenate(rows))
