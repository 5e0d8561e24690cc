"""The network as the report and the dashboard draw it: its vertices, edges and their places."""

import numpy as np
from numpy.typing import ArrayLike

from agents.arrays import Floats
from launcher.problems.parts import Sketch

# A conductor below this is a neutral or is dead, and would flatten a picture of voltages.
LEAST_LIVE_PU = 0.3


def vertices_of(sketch: Sketch) -> list[int]:
    """For each row of an estimate, a number that the phases of a bus share."""
    by_label: dict[str, int] = {}
    return [by_label.setdefault(label, len(by_label)) for label in sketch.labels]


def edges_of(sketch: Sketch, vertices: list[int]) -> list[tuple[int, int]]:
    pairs = {(vertices[one], vertices[other]) for one, other in sketch.edges}
    return sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})


def positions_of(
    vertices: list[int],
    edges: list[tuple[int, int]],
    known: ArrayLike | None = None,
    side: float = 1000,
    decimals: int = 2,
) -> tuple[Floats, bool]:
    """A point for each vertex, within 0 to `side`, and whether they were laid out automatically.

    `known` has a point for each row, and is used if all are finite and some differ.
    """
    firsts = np.unique(vertices, return_index=True)[1]
    points = np.array([(0.0, 0.0)] if known is None else known)
    if is_automatic := not (np.isfinite(points).all() and (points != points[0]).any()):
        from launcher.outputs.report.layout import lay_out  # scipy is slow to import

        points = lay_out(len(firsts), np.array(edges, np.int64).reshape(-1, 2))
    else:
        points = points[firsts]
    points = points / (np.abs(points).max() or 1.0)
    points -= points.min(axis=0)
    return np.round(side * points / (points.max() or 1.0), decimals), is_automatic
