"""All that a run folder says of its run, checked so that the figures can rely on it."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec.structs import asdict
from numpy.typing import ArrayLike

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.outputs.report.positions import edges_of, positions_of, vertices_of
from launcher.outputs.report.stored import (
    NOT_WRITTEN,
    Columns,
    LinkTraffic,
    Sample,
    StoredResult,
    StoredSetup,
    read_columns,
    read_stored,
    read_telemetry,
)
from launcher.problems.findings import PSEUDO_PREFIX, UNCHECKED_SIGMAS
from launcher.problems.parts import Sketch

ESTIMATE_COLUMNS = {"grid": ("vm", "va"), "sensors": ("x", "y"), "custom": ("value",)}
RESIDUAL_COLUMNS = {
    "grid": ("type", "bus", "value", "sigma", "estimate", "residual", "outlier"),
    "sensors": ("sensor", "axis", "value", "sigma", "estimate", "residual", "outlier"),
    "custom": ("residual",),
}
OPTIONAL_COLUMNS = {
    "cost": ("cost",),
    "uncertainty": ("vm_sigma", "va_sigma"),
    "checks": ("normalised", "hidden"),
    "branches": ("bus", "to_bus", "circuit", "p", "q"),
}
NOUNS = {"grid": "bus", "sensors": "sensor", "custom": "variable"}


@dataclass(frozen=True, eq=False)
class Record:
    """A run that was killed has only its set-up and its samples."""

    setup: StoredSetup
    samples: list[Sample]
    outcome: StoredResult | None = None
    estimate: Columns = NOT_WRITTEN
    residuals: Columns = NOT_WRITTEN
    cost: Columns = NOT_WRITTEN
    # Only a converged grid has these, and not if rbj 0.1 ran it.
    uncertainty: Columns = NOT_WRITTEN
    checks: Columns = NOT_WRITTEN
    branches: Columns = NOT_WRITTEN

    @property
    def sketch(self) -> Sketch:
        return self.setup.sketch

    @property
    def noun(self) -> str:
        return NOUNS[self.sketch.kind]

    @property
    def converged(self) -> bool:
        return self.outcome is not None and self.outcome.status == "converged"

    @property
    def degraded_areas(self) -> list[int]:
        return [] if self.outcome is None else self.outcome.degraded_areas

    def area_name(self, area: int) -> str:
        return self.setup.area_names.get(area, str(area))

    def estimated(self, column: str) -> Floats:
        """A column of the estimate; NaN where there is no value."""
        if not self.estimate:
            return np.full(len(self.sketch.labels), np.nan)
        return self.estimate.numbers(column)

    @cached_property
    def vertices(self) -> list[int]:
        return vertices_of(self.sketch)

    @cached_property
    def vertex_of(self) -> dict[str, int]:
        return dict(zip(self.sketch.labels, self.vertices, strict=True))

    @cached_property
    def edges(self) -> list[tuple[int, int]]:
        return edges_of(self.sketch, self.vertices)

    @cached_property
    def positions(self) -> tuple[Floats, bool]:
        """Sensors stand where they were estimated to be, unless that went wrong."""
        known: ArrayLike | None = self.sketch.coordinates
        if self.sketch.kind == "sensors" and self.converged:
            known = np.column_stack([self.estimated("x"), self.estimated("y")])
        return positions_of(self.vertices, self.edges, known)

    @cached_property
    def unobserved(self) -> list[int]:
        """The rows of the estimate that the meters do not determine."""
        statuses = self.estimate.texts("status")
        return [row for row, status in enumerate(statuses) if status == "unobserved"]

    @cached_property
    def unchecked(self) -> list[int]:
        """The rows of the residuals whose meter could be far off and not be flagged."""
        blind = ~(self.checks.numbers("hidden") <= UNCHECKED_SIGMAS)
        blind &= ~np.isnan(self.checks.numbers("normalised"))
        kinds, flags = self.residuals.texts("type"), self.residuals.texts("outlier")
        rows = np.flatnonzero(blind).tolist()
        return [r for r in rows if flags[r] != "true" and not kinds[r].startswith(PSEUDO_PREFIX)]

    @cached_property
    def truth(self) -> Floats | None:
        points = self.sketch.truth or []
        width = max((len(point) for point in points if point), default=0)
        return np.array([point or [np.nan] * width for point in points]) if width else None

    @cached_property
    def suspects(self) -> list[int]:
        """The rows of the residuals that are flagged, the worst first."""
        if not self.converged:
            return []
        flags, sizes = self.residuals.texts("outlier"), np.abs(self.residuals.numbers("residual"))
        return [row for row in np.argsort(-sizes, kind="stable").tolist() if flags[row] == "true"]

    @cached_property
    def meter_rows(self) -> list[int | None]:
        """For each measurement, the row of the estimate at which its meter sits."""
        labels, phases = self.sketch.labels, self.sketch.phases
        names = zip(labels, phases or [""] * len(labels), strict=True)
        rows = {name: row for row, name in enumerate(names)}
        meters = zip(self.residuals.texts(self.noun), self.residuals.texts("phase"), strict=True)
        # A meter between conductors, such as `an`, sits at the first.
        return [
            rows.get((label, phase if phases else ""), rows.get((label, phase[:1])))
            for label, phase in meters
        ]

    @cached_property
    def lives(self) -> dict[int, list[list[Sample]]]:
        """Each area's samples, parted at its restarts."""
        lives: dict[int, list[list[Sample]]] = defaultdict(list)
        for sample in self.samples:
            own = lives[sample.id]
            if not own or own[-1][-1].incarnation != sample.incarnation:
                own.append([])
            own[-1].append(sample)
        return dict(sorted(lives.items()))

    @cached_property
    def links(self) -> list[LinkTraffic]:
        """The counts of the directed links, over all the lives of their receivers."""
        links = self._links_last_heard_of() if self.outcome is None else self.outcome.links
        return sorted(links, key=lambda link: (sorted((link.sender, link.receiver)), link.sender))

    @property
    def dropped(self) -> int:
        return sum(link.dropped for link in self.links)

    @property
    def offered(self) -> int:
        return self.dropped + sum(link.received for link in self.links)

    def _links_last_heard_of(self) -> list[LinkTraffic]:
        counts: dict[tuple[int, int], Counter[str]] = defaultdict(Counter)
        for receiver, lives in self.lives.items():
            for life in lives:
                for sender, link in life[-1].links.items():
                    counts[sender, receiver].update(asdict(link))
        return [LinkTraffic(**sums, sender=a, receiver=b) for (a, b), sums in counts.items()]


def read_record(folder: Path) -> Record:
    if not folder.is_dir():
        raise InputError("is not a folder" if folder.exists() else "no such folder", folder)
    if not (folder / "setup.json").exists():
        raise InputError("is not a run folder: it has no setup.json", folder)
    setup = read_stored(folder / "setup.json", StoredSetup)
    if flaw := _flaw(setup):
        raise InputError(f"is damaged: {flaw}", folder / "setup.json")
    samples = read_telemetry(folder / "telemetry.jsonl")
    # result.json is written last, so without it no table is known to be of a finished run.
    if not (folder / "result.json").exists():
        return Record(setup, samples)
    outcome, kind = read_stored(folder / "result.json", StoredResult), setup.sketch.kind
    if is_tracked(folder):
        return Record(setup, samples, outcome)
    size, residuals = len(setup.sketch.labels), NOT_WRITTEN
    estimate = read_columns(folder / "estimate.csv", ESTIMATE_COLUMNS[kind], size)
    if outcome.outliers or (folder / "residuals.csv").exists():
        residuals = read_columns(folder / "residuals.csv", RESIDUAL_COLUMNS[kind])
    counts = {"uncertainty": size, "checks": len(residuals)}
    others = {
        name: read_columns(path, columns, counts.get(name))
        for name, columns in OPTIONAL_COLUMNS.items()
        if (path := folder / f"{name}.csv").exists()
    }
    return Record(setup, samples, outcome, estimate, residuals, **others)


def is_tracked(folder: Path) -> bool:
    return (folder / "frames.csv").exists()


def _flaw(setup: StoredSetup) -> str | None:
    sketch, size = setup.sketch, len(setup.sketch.labels)
    lists = (sketch.areas, sketch.phases, sketch.coordinates, sketch.truth)
    if not size or any(each is not None and len(each) != size for each in lists):
        return "the lists of its sketch are empty or differ in length"
    if any(not 0 <= end < size for edge in sketch.edges for end in edge):
        return "an edge of its sketch leads nowhere"
    widths = {len(point) for point in sketch.truth or [] if point is not None}
    if widths not in (set(), {2}, {3}):
        return "the true points of its sketch do not all have two numbers, or all three"
    named = {*sketch.areas, *(end for link in setup.links for end in link)} - {None}
    if not setup.area_names or not named <= setup.area_names.keys():
        return "it does not name all its areas"
    return None
