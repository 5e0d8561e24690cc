"""The spanning tree. Every area works out the same one, from the links that are known to be dead.

Each area publishes the neighbours that it cannot hear, and passes on what the others publish. So
there is no election, and the root is just the first living area in a list that all of them have.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from agents.messages.task import AreaMap

# A version, and the neighbours that the area cannot hear.
Complaint = tuple[int, tuple[int, ...]]


@dataclass(frozen=True)
class TreePosition:
    """One area's place in a tree."""

    parent: int | None
    children: tuple[int, ...]
    # The same in every area that has the same tree.
    digest: int
    # The areas that the tree would join if every link worked.
    absent: tuple[int, ...]


class TreeKeeper:
    """`epoch` rises whenever the work along the tree must begin again, and the highest wins."""

    def __init__(self, area: int, area_map: AreaMap) -> None:
        self.epoch = 0
        self.complaints: dict[int, Complaint] = {}
        # Rises with every change that the neighbours must be told of.
        self.edition = 0
        self._area, self._map = area, area_map
        self.place = self._find_place()

    def complain(self, deaf_to: tuple[int, ...]) -> None:
        version, before = self.complaints.get(self._area, (0, ()))
        if deaf_to != before:
            self.complaints[self._area] = version + 1, deaf_to
            self._settle(self.epoch)

    def learn(self, epoch: int, complaints: Mapping[int, Complaint]) -> None:
        changed = False
        for area, theirs in complaints.items():
            ours = self.complaints.get(area, (0, ()))
            if theirs > ours and area in self._map.areas:
                # What this area said in an earlier life must give way to what it says now.
                self.complaints[area] = (theirs[0] + 1, ours[1]) if area == self._area else theirs
                changed = True
        if changed or epoch > self.epoch:
            self._settle(epoch)

    def begin_again(self) -> None:
        self._settle(self.epoch + 1)

    def _settle(self, least_epoch: int) -> None:
        place = self._find_place()
        self.epoch = max(least_epoch, self.epoch + (place != self.place))
        self.place = place
        self.edition += 1

    def _find_place(self) -> TreePosition:
        dead = frozenset(
            frozenset((area, other))
            for area, (_, deaf_to) in self.complaints.items()
            for other in deaf_to
        )
        parents, children, digest = _forest(self._map, dead)[self._area]
        whole = _forest(self._map, frozenset())[self._area][0]
        absent = tuple(sorted(whole.keys() - parents.keys())) if dead else ()
        return TreePosition(parents[self._area], tuple(children[self._area]), digest, absent)


_Tree = tuple[dict[int, int | None], dict[int, list[int]], int]


@lru_cache(maxsize=16)  # for the simulator, whose areas all ask the same
def _forest(area_map: AreaMap, dead: frozenset[frozenset[int]]) -> dict[int, _Tree]:
    """The tree of each area: Kruskal's, on the living links in the order of the map."""
    groups = {area: [area] for area in area_map.areas}
    joined: dict[int, list[int]] = {area: [] for area in area_map.areas}
    for a, b in area_map.links:
        if groups[a] is not groups[b] and frozenset((a, b)) not in dead:
            small, large = sorted((groups[a], groups[b]), key=len)
            large += small
            groups |= dict.fromkeys(small, large)
            joined[a].append(b)
            joined[b].append(a)
    trees: dict[int, _Tree] = {}
    for root in area_map.areas:
        if root not in trees:
            parents: dict[int, int | None] = {root: None}
            children, queue = {}, [root]
            for area in queue:
                children[area] = [other for other in joined[area] if other != parents[area]]
                parents |= dict.fromkeys(children[area], area)
                queue += children[area]
            ends = (n for area in sorted(queue[1:]) for n in (area, parents[area]))
            digest = zlib.crc32(" ".join(map(str, (root, *ends))).encode())
            trees |= dict.fromkeys(queue, (parents, children, digest))
    return trees
