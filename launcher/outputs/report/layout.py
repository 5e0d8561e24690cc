"""Positions for a graph that has none, such that distances on the page follow distances in hops.

Pivot MDS (Brandes and Pich) finds the overall shape, and a sparse stress model (after Ortmann,
Klimenta and Brandes) unfolds it. Both look only at the edges and at a few pivots, so the work
grows in proportion to the size of the graph.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from agents.arrays import Floats, Ints

# Pivots × vertices is held near the first limit, and that product × sweeps near the second.
MAX_TERMS, MAX_WORK = 400_000, 30_000_000
LEAST_PIVOTS, MOST_PIVOTS, MOST_SWEEPS = 12, 150, 150


def lay_out(size: int, edges: Ints) -> Floats:
    """An (x, y) row for each vertex, with the long side of the drawing along x."""
    if size < 3:
        return np.column_stack([np.arange(size, dtype=float), np.zeros(size)])
    graph = _connected(size, edges)
    pivots, hops = _pivots(graph, min(size, MOST_PIVOTS, max(MAX_TERMS // size, LEAST_PIVOTS)))
    points = _unfolded(_outline(hops), graph, pivots, hops)
    points -= points.mean(axis=0)
    return np.asarray(points @ np.linalg.eigh(points.T @ points)[1][:, ::-1])


def _connected(size: int, edges: Ints) -> sparse.csr_array:
    """Islands are tied to the first one by edges that are not drawn."""

    def graph(pairs: Ints) -> sparse.csr_array:
        ends = np.concatenate([pairs, pairs[:, ::-1]]).T
        return sparse.csr_array((np.ones(ends.shape[1]), (ends[0], ends[1])), (size, size))

    firsts = np.unique(csgraph.connected_components(graph(edges))[1], return_index=True)[1]
    ties = np.column_stack([np.zeros_like(firsts[1:]), firsts[1:]])
    return graph(np.concatenate([edges[edges[:, 0] != edges[:, 1]], ties]))


def _pivots(graph: sparse.csr_array, count: int) -> tuple[Ints, Floats]:
    """Vertices that lie far apart, and the hops from each of them to every vertex."""
    pivots, hops = np.zeros(count, np.int64), np.empty((count, graph.shape[0]))
    nearest = np.full(graph.shape[0], np.inf)
    for number in range(count):
        pivots[number] = nearest.argmax()
        hops[number] = csgraph.dijkstra(graph, indices=[pivots[number]], unweighted=True)
        nearest = np.minimum(nearest, hops[number])
    return pivots, hops


def _outline(hops: Floats) -> Floats:
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    points = centred.T @ np.linalg.eigh(centred @ centred.T)[1][:, -2:]
    points *= hops.max() / np.ptp(points, axis=0).max()
    # Leaves of one parent are equally far from everything, and would never part.
    return np.asarray(points + np.random.default_rng(0).normal(0, 0.3, points.shape))


def _unfolded(points: Floats, graph: sparse.csr_array, pivots: Ints, hops: Floats) -> Floats:
    """In each sweep, a vertex moves to the weighted mean of where the others would have it."""
    size = len(points)
    # A pivot stands for all the vertices that are nearest to it.
    followers = np.bincount(hops.argmin(axis=0), minlength=len(pivots))[:, None]
    weights = np.where(hops > 1, np.minimum(followers, hops) / np.maximum(hops, 1) ** 2, 0)
    reaches = (weights * hops).astype(np.float32)
    ones, others = graph.nonzero()
    totals = weights.sum(axis=0) + np.bincount(ones, minlength=size)
    z = points[:, 0] + 1j * points[:, 1]
    for _ in range(min(MOST_SWEEPS, MAX_WORK // hops.size)):
        rough = z.astype(np.complex64)
        away = rough - rough[pivots, None]
        wanted = z[pivots] @ weights + (away * (reaches / (np.abs(away) + 1e-9))).sum(axis=0)
        along = z[ones] - z[others]
        spots = z[others] + along / (np.abs(along) + 1e-9)
        wanted += np.bincount(ones, spots.real, size) + 1j * np.bincount(ones, spots.imag, size)
        z += 0.9 * (wanted / totals - z)  # a full step would let neighbours swap for ever
    return np.column_stack([z.real, z.imag])
