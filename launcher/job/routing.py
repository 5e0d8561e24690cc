"""Which areas talk, and over which variables.

Areas are coupled where one's cost touches the other's variables. Where couplings form loops,
`schur` can use every link, or only a spanning tree that also carries the variables of the links
that it cuts. The tree is exact but has wider messages.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Ints, group
from launcher.problems.parts import Part, Problem

# Past this many variables on one link, a tree's dense updates cost more than they save.
MAX_TREE_WIDTH = 600
ROOTS_TRIED = 8
# An area is anchored if at least this share of its variables is measured directly.
ANCHORED_SHARE = 0.5

Pair = tuple[int, int]


@dataclass(frozen=True)
class Routes:
    areas: tuple[int, ...]
    # The variables that each link's messages cover, keyed by its two areas in rising order.
    shared: dict[Pair, Ints]

    @cached_property
    def neighbours(self) -> dict[int, list[int]]:
        neighbours: dict[int, list[int]] = {area: [] for area in self.areas}
        for a, b in sorted(self.shared):
            neighbours[a].append(b)
            neighbours[b].append(a)
        return neighbours

    @cached_property
    def reach(self) -> dict[int, int]:
        """The most hops from each area to any that it can reach."""
        return {area: max(self.hops_from([area]).values()) for area in self.areas}

    @property
    def has_loops(self) -> bool:
        return len(self.shared) > len(self.areas) - len(self.components())

    @property
    def width(self) -> int:
        return max(map(len, self.shared.values()), default=0)

    def between(self, a: int, b: int) -> Ints:
        return self.shared[_pair(a, b)]

    def hops_from(self, roots: Iterable[int]) -> dict[int, int]:
        """Hops to each area that the roots reach, nearest first."""
        hops = dict.fromkeys(roots, 0)
        queue = list(hops)
        for area in queue:
            for other in self.neighbours[area]:
                if other not in hops:
                    hops[other] = hops[area] + 1
                    queue.append(other)
        return hops

    def components(self) -> list[list[int]]:
        components: list[list[int]] = []
        placed: set[int] = set()
        for area in self.areas:
            if area not in placed:
                components.append(list(self.hops_from([area])))
                placed.update(components[-1])
        return components


def copied(problem: Problem) -> dict[Pair, Ints]:
    """For each (holder, owner), the owner's variables that the holder's cost touches."""
    copies = {}
    for holder, part in problem.parts.items():
        foreign = np.sort(part.columns[part.own :])
        for owner, places in group(problem.owners[foreign]).items():
            copies[holder, owner] = foreign[places]
    return copies


def every_link(problem: Problem) -> Routes:
    pieces = defaultdict(list)
    for (holder, owner), variables in copied(problem).items():
        pieces[_pair(holder, owner)].append(variables)
    return Routes(tuple(problem.parts), _merged(pieces))


def schur_routes(problem: Problem, mesh: Routes) -> Routes:
    """Every link if each area can stand on its own measurements, else a tree if one fits."""
    if not mesh.has_loops or all(map(_is_anchored, problem.parts.values())):
        return mesh
    tree = spanning_tree(mesh)
    return tree if tree.width <= MAX_TREE_WIDTH else mesh


def best_tree(mesh: Routes) -> Routes:
    """The tree that passes begin on."""
    return spanning_tree(mesh) if mesh.has_loops else mesh


def spanning_tree(mesh: Routes) -> Routes:
    """The cheapest of the breadth-first trees about the most central areas."""
    ranked = [sorted(areas, key=mesh.reach.__getitem__) for areas in mesh.components()]
    trees = (
        _tree_about(mesh, [areas[min(rank, len(areas) - 1)] for areas in ranked])
        for rank in range(ROOTS_TRIED)
    )
    return min(trees, key=_effort)


def _tree_about(mesh: Routes, roots: list[int]) -> Routes:
    depth = mesh.hops_from(roots)
    parent = {
        area: max(
            (other for other in mesh.neighbours[area] if depth[other] < depth[area]),
            key=lambda other: len(mesh.between(area, other)),
        )
        for area in mesh.areas
        if depth[area]
    }
    pieces = defaultdict(list)
    for (a, b), variables in mesh.shared.items():
        while a != b:
            a, b = (a, b) if depth[a] >= depth[b] else (b, a)
            pieces[_pair(a, parent[a])].append(variables)
            a = parent[a]
    return Routes(mesh.areas, _merged(pieces))


def _effort(tree: Routes) -> float:
    """Roughly the work for news to cross the tree."""
    work = sum((len(variables) + 30) ** 3 for variables in tree.shared.values())
    return work * max(tree.reach.values()) ** 2


def _is_anchored(part: Part) -> bool:
    if not part.model.is_linear:
        return False
    rows, columns = part.model.pattern
    direct = np.unique(columns[np.bincount(rows)[rows] == 1])
    return bool(np.count_nonzero(direct < part.own) >= ANCHORED_SHARE * part.own)


def _pair(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)


def _merged(pieces: dict[Pair, list[Ints]]) -> dict[Pair, Ints]:
    return {pair: np.unique(np.concatenate(variables)) for pair, variables in pieces.items()}
