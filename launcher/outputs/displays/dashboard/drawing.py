"""The grid as the page draws it: a vertex for each bus, with all its phases."""

import numpy as np
from msgspec import Struct

from agents.arrays import Floats
from launcher.outputs.report.positions import edges_of, positions_of, vertices_of
from launcher.problems.parts import Sketch

# A conductor below this is a neutral or is dead, and colours its bus only if all of them are.
LEAST_LIVE_PU = 0.3


class Outline(Struct, frozen=True):
    """What never changes in a run. Each list but `edges` runs along the buses."""

    names: list[str]
    areas: list[int | None]
    x: list[float]
    y: list[float]
    edges: list[tuple[int, int]]


class Drawing:
    def __init__(self, sketch: Sketch) -> None:
        vertices, names = vertices_of(sketch), list(dict.fromkeys(sketch.labels))
        self.buses = np.array(vertices)  # of each row of a frame
        edges = edges_of(sketch, vertices)
        areas: list[int | None] = [None] * len(names)
        for bus, area in zip(vertices, sketch.areas, strict=True):
            areas[bus] = areas[bus] if area is None else area
        x, y = positions_of(vertices, edges, sketch.coordinates, side=1, decimals=6)[0].T.tolist()
        self.outline = Outline(names, areas, x, y, edges)

    def worst(self, magnitudes: Floats) -> Floats:
        """For each bus, the magnitude of its phase that is furthest from 1 pu; NaN if none."""
        lowest, highest = np.full((2, len(self.outline.names)), np.nan)
        np.fmin.at(lowest, self.buses, np.where(magnitudes < LEAST_LIVE_PU, np.nan, magnitudes))
        np.fmax.at(highest, self.buses, magnitudes)
        return np.asarray(np.where(1 - lowest > highest - 1, lowest, highest))
