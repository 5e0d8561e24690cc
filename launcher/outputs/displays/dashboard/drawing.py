"""The grid as the page draws it: a vertex for each bus, with all its phases."""

import numpy as np
from msgspec import Struct

from agents.arrays import Floats
from launcher.outputs.report.layout import lay_out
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
        by_name: dict[str, int] = {}
        # The bus of each row of a frame.
        self.buses = np.array([by_name.setdefault(name, len(by_name)) for name in sketch.labels])
        pairs = np.sort(self.buses[np.array(sketch.edges, np.int64).reshape(-1, 2)])
        edges = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
        areas: list[int | None] = [None] * len(by_name)
        for bus, area in zip(self.buses.tolist(), sketch.areas, strict=True):
            areas[bus] = areas[bus] if area is None else area
        places = np.array(sketch.coordinates or [(0.0, 0.0)])
        if np.isfinite(places).all() and (places != places[0]).any():
            places = places[np.unique(self.buses, return_index=True)[1]]
        else:
            places = lay_out(len(by_name), edges)
        places = places / (np.abs(places).max() or 1.0)
        places -= places.min(axis=0)
        x, y = np.round(places / (places.max() or 1.0), 6).T.tolist()
        self.outline = Outline(list(by_name), areas, x, y, [(a, b) for a, b in edges.tolist()])

    def worst(self, magnitudes: Floats) -> Floats:
        """For each bus, the magnitude of its phase that is furthest from 1 pu; NaN if none."""
        lowest, highest = np.full((2, len(self.outline.names)), np.nan)
        np.fmin.at(lowest, self.buses, np.where(magnitudes < LEAST_LIVE_PU, np.nan, magnitudes))
        np.fmax.at(highest, self.buses, magnitudes)
        return np.asarray(np.where(1 - lowest > highest - 1, lowest, highest))
