"""Cut a graph into connected, balanced areas with few tie lines.

METIS promises neither connected nor non-empty parts, and complains on standard output when asked
for many. So it is only ever asked for two. Each half is made connected, and is then given as many
areas as its weight deserves, which keeps the count exact. On a machine for which METIS has no
wheel, a spectral cut takes its place.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from agents.arrays import Flags, Floats, Ints, group
from launcher.files.extras import is_installed

MAX_DEFAULT_AREAS = 32
# An edge this many times stiffer than the median is a switch or a jumper, not a line.
STIFF_RATIO = 300
# How far from the mean size, as a fraction, a half or an area may be before we look for better.
HALF_TOLERANCE = 0.1
AREA_TOLERANCE = 0.3
MAX_REBALANCES = 200


def has_metis() -> bool:
    return is_installed("pymetis")


def default_area_count(size: int) -> int:
    """About ¾√size, which weighs the work inside an area against the talk between areas."""
    return 1 if size < 10 else min(round(0.75 * size**0.5), size // 5, MAX_DEFAULT_AREAS)


def partition(
    size: int, edges: Ints, count: int, seed: int, stiffness: Floats | None = None
) -> Ints:
    """An area from 1 to `count` for each vertex, numbered in the order of their first vertices.

    Every area is connected, unless the graph has more islands than there are areas.
    """
    if not 1 <= count <= size:
        raise ValueError(f"cannot cut {size} vertices into {count} areas")
    edges = np.asarray(edges, np.int64).reshape(-1, 2)
    clusters = _stiff_clusters(size, edges, count, stiffness)
    graph = _Graph.of(np.bincount(clusters), clusters[edges])
    if graph.pieces().max() >= count:
        # Made-up edges chain the islands together.
        _, firsts = np.unique(graph.pieces(), return_index=True)
        graph = _Graph.of(graph.weights, np.vstack([clusters[edges], list(pairwise(firsts))]))
    random = np.random.default_rng(seed % 2**64)
    areas = np.empty(graph.size, np.int64)
    islands = list(group(graph.pieces()).values())
    first = 0
    for island, share in zip(islands, _shares(graph, islands, count).tolist(), strict=True):
        part = graph.within(island)
        areas[island] = first + _rebalance(part, _divide(part, share, random), random)
        first += share
    _, firsts = np.unique(areas[clusters], return_index=True)
    return np.argsort(np.argsort(firsts))[areas[clusters]] + 1


@dataclass(frozen=True, eq=False)
class _Graph:
    """`weights` counts the vertices that each node stands for, and `links` the edges."""

    weights: Ints
    links: "sparse.csr_array[np.int64]"

    @classmethod
    def of(cls, weights: Ints, edges: Ints) -> Self:
        starts, ends = np.vstack([edges, edges[:, ::-1]]).T
        proper = starts != ends
        ones = np.ones(proper.sum(), np.int64)
        shape = len(weights), len(weights)
        return cls(weights, sparse.csr_array((ones, (starts[proper], ends[proper])), shape))

    @property
    def size(self) -> int:
        return len(self.weights)

    def within(self, nodes: Ints) -> Self:
        return type(self)(self.weights[nodes], self.links[nodes][:, nodes])

    def edges(self) -> tuple[Ints, Ints]:
        starts = np.repeat(np.arange(self.size), np.diff(self.links.indptr))
        return starts, self.links.indices.astype(np.int64)

    def pieces(self, sides: Flags | None = None) -> Ints:
        """The connected piece of each node, once the edges between the two sides are cut."""
        links = self.links
        if sides is not None:
            starts, ends = self.edges()
            links = links.copy()
            links.data[sides[starts] != sides[ends]] = 0
            links.eliminate_zeros()
        return csgraph.connected_components(links, connection="strong")[1].astype(np.int64)


def _stiff_clusters(size: int, edges: Ints, count: int, stiffness: Floats | None) -> Ints:
    """Join the ends of very stiff edges, stiffest first, while `count` areas remain possible."""
    if stiffness is None or not (usable := np.isfinite(stiffness) & (stiffness > 0)).any():
        return np.arange(size)
    stiff = np.flatnonzero(stiffness > STIFF_RATIO * np.median(stiffness[usable]))
    clusters, members = np.arange(size), dict[int, list[int]]()
    largest, spare = max(8, 1.5 * size / count), size - count
    for edge in stiff[np.argsort(-stiffness[stiff], kind="stable")]:
        one, other = clusters[edges[edge]].tolist()
        joined = members.get(one, [one]) + members.get(other, [other])
        if spare and one != other and len(joined) <= largest:
            clusters[members.pop(other, [other])] = one
            members[one] = joined
            spare -= 1
    return np.unique(clusters, return_inverse=True)[1]


def _shares(graph: _Graph, islands: list[Ints], count: int) -> Ints:
    """One area for each island, and each further one to the island whose areas are largest."""
    weights = np.array([graph.weights[island].sum() for island in islands])
    sizes = np.array([len(island) for island in islands])
    shares = np.ones(len(islands), np.int64)
    for _ in range(count - len(islands)):
        shares[np.argmax(np.where(shares < sizes, weights / shares, 0))] += 1
    return shares


def _divide(graph: _Graph, count: int, random: np.random.Generator) -> Ints:
    """Areas 0 to count − 1 of a connected graph."""
    areas = np.zeros(graph.size, np.int64)
    pending = [(np.arange(graph.size), 0, count)]
    while pending:
        nodes, first, share = pending.pop()
        if share in (1, len(nodes)):
            areas[nodes] = first + np.arange(len(nodes)) % share
            continue
        side, taken = _bisect(graph if share == count else graph.within(nodes), share, random)
        pending += [(nodes[side], first, taken), (nodes[~side], first + taken, share - taken)]
    return areas


def _bisect(graph: _Graph, count: int, random: np.random.Generator) -> tuple[Flags, int]:
    """One of two connected halves, and how many of the `count` areas it should get."""
    options = []
    for cut in _mesh_cut, _tree_cut:
        side = cut(graph, count, random)
        if side.any() and not side.all():
            weight, size = graph.weights[side].sum(keepdims=True), side.sum(keepdims=True)
            taken, imbalance = _allot(graph, count, weight, size)
            options.append((float(imbalance[0]), side, int(taken[0])))
            if imbalance[0] <= HALF_TOLERANCE:
                break
    return min(options, key=lambda option: option[0])[1:]


def _allot(graph: _Graph, count: int, weights: Ints, sizes: Ints) -> tuple[Ints, Floats]:
    """For halves of these weights and sizes: their shares of the areas, and the imbalance left."""
    mean = graph.weights.sum() / count
    fewest, most = np.maximum(1, count - (graph.size - sizes)), np.minimum(count - 1, sizes)
    taken = np.clip(np.rint(weights / mean).astype(np.int64), fewest, most)
    return taken, np.abs(weights / mean - taken) / np.minimum(taken, count - taken)


def _mesh_cut(graph: _Graph, count: int, random: np.random.Generator) -> Flags:
    fraction = count // 2 / count
    if has_metis():
        side = _metis_cut(graph, fraction, random)
    else:
        from launcher.problems.spectral_cut import spectral_cut

        side = spectral_cut(graph.links, graph.weights, fraction, random)
    # Each side in turn keeps its heaviest piece and hands over the rest: then both are connected.
    for _ in range(2):
        pieces = graph.pieces(side)
        side = pieces != np.bincount(pieces, graph.weights * side).argmax()
    return side


def _metis_cut(graph: _Graph, fraction: float, random: np.random.Generator) -> Flags:
    import pymetis

    halves = pymetis.part_graph(
        2,
        pymetis.CSRAdjacency(graph.links.indptr, graph.links.indices),
        vweights=graph.weights,
        eweights=graph.links.data,
        tpwgts=[fraction, 1 - fraction],
        options=pymetis.Options(seed=int(random.integers(2**31)), ncuts=4, ufactor=50),
    )
    side: Flags = np.asarray(halves.vertex_part) == 0
    return side


def _tree_cut(graph: _Graph, count: int, random: np.random.Generator) -> Flags:
    """The best branch of a spanning tree. On a radial feeder this is the best cut there is."""
    order, parents = csgraph.breadth_first_order(graph.links, int(random.integers(graph.size)))
    weights, sizes, above = graph.weights.tolist(), [1] * graph.size, parents.tolist()
    for node in order[:0:-1].tolist():
        weights[above[node]] += weights[node]
        sizes[above[node]] += sizes[node]
    branches = order[1:]
    taken, imbalance = _allot(graph, count, np.array(weights)[branches], np.array(sizes)[branches])
    # Among the cuts that are balanced enough, the one nearest the middle leaves the least to do.
    best = np.lexsort([np.abs(2 * taken - count), np.maximum(imbalance, HALF_TOLERANCE)])[0]
    side = np.zeros(graph.size, np.bool_)
    side[branches[best]] = True
    for node in branches[best + 1 :].tolist():
        side[node] = side[above[node]]
    return side


def _rebalance(graph: _Graph, areas: Ints, random: np.random.Generator) -> Ints:
    """Divide the surroundings of an ill-sized area afresh, and keep the result if it is evener."""
    count = int(areas.max()) + 1
    mean = graph.weights.sum() / count
    starts, ends = graph.edges()
    failures = np.zeros(count)
    for _ in range(min(2 * count, MAX_REBALANCES)):
        loads = np.bincount(areas, graph.weights)
        excess = np.abs(loads - mean) - max(AREA_TOLERANCE * mean, 1)
        if excess.max() <= 0:
            break
        worst = (excess / (1 + failures)).argmax()
        near = np.array([worst])
        for _ in range(1 + min(int(failures[worst]), 1)):
            near = np.union1d(near, areas[ends[np.isin(areas[starts], near)]])
        nodes = np.flatnonzero(np.isin(areas, near))
        fresh = _divide(graph.within(nodes), len(near), random)
        if (np.bincount(fresh, graph.weights[nodes]) ** 2).sum() < (loads[near] ** 2).sum():
            areas[nodes] = near[fresh]
        else:
            failures[worst] += 1
    return areas
