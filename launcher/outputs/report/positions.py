"""Where each bus or sensor stands in a picture of the network."""

import functools

import numpy as np

from agents.arrays import Floats
from launcher.outputs.report.record import Record


@functools.lru_cache(maxsize=1)  # two figures need it, and a large layout takes a second
def positions(record: Record) -> tuple[Floats, bool]:
    """A point for each of the record's vertices, and whether they were laid out automatically."""
    firsts = np.unique(record.vertices, return_index=True)[1]
    if (known := _known_points(record)) is not None:
        return _fitted(known[firsts]), False
    return laid_out(len(firsts), record.edges), True


def laid_out(count: int, edges: list[tuple[int, int]]) -> Floats:
    from launcher.outputs.report.layout import lay_out  # scipy is slow to import

    return _fitted(lay_out(count, np.array(edges, np.int64).reshape(-1, 2)))


def _known_points(record: Record) -> Floats | None:
    """Sensors stand where they were estimated to be, unless that went wrong."""
    if record.sketch.kind == "sensors" and record.converged:
        points = np.column_stack([record.estimated("x"), record.estimated("y")])
    else:
        points = np.array(record.sketch.coordinates or [(0.0, 0.0)])
    return points if np.isfinite(points).all() and (points != points[0]).any() else None


def _fitted(points: Floats) -> Floats:
    """Moved and scaled to lie within 0 to 1000, so that two decimals place a point well."""
    points = points / (np.abs(points).max() or 1.0)
    points -= points.min(axis=0)
    return np.asarray(np.round(1000 * points / (points.max() or 1.0), 2))
