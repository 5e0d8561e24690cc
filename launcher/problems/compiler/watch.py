"""The switches that an area must watch: in its own rows, or between it and a source."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np

from agents.arrays import Ints
from agents.equations.switching import NO_SOURCE, Switch, Switching
from launcher.grid.model import DEAD
from launcher.problems.compiler.network import Network

# In place of a branch: the link is between phases of one bus.
MATES = -1
# An island's reference can depend on any switch. Past this many, areas watch only the file's.
MOST_SWITCHES_WATCHED = 500


class Sections:
    """The graph whose vertices are sections, and whose edges are metered switches."""

    def __init__(self, network: Network) -> None:
        self.network, self.of = network, network.sections
        self.ranks = np.full(self.of.max() + 1, NO_SOURCE)
        np.minimum.at(self.ranks, self.of, network.sources[0])
        self.sources = set(np.flatnonzero(self.ranks != NO_SOURCE).tolist())
        self.edges: dict[int, set[tuple[int, int]]] = defaultdict(set)
        self.links = {number: self._links(number) for number in network.switches}
        pairs = [(k, one, other) for k, links in self.links.items() for _, one, other in links]
        mates = np.unique(self.of[network.grid.bus_mates], axis=0).tolist()
        self.mates = [(one, other) for one, other in mates if one != other]
        for branch, one, other in pairs + [(MATES, *pair) for pair in self.mates]:
            self.edges[one].add((branch, other))
            self.edges[other].add((branch, one))

    def _links(self, number: int) -> list[tuple[int, int, int]]:
        branch, of = self.network.branches[number], self.of
        links = {(s, int(of[a]), int(of[b])) for s in branch.stamps for a, b in branch.links(s)}
        return sorted(link for link in links if link[1] != link[2])

    @cached_property
    def lonely(self) -> set[int]:
        grid = self.network.grid
        if grid.controls is None or grid.controls.lone_sources:
            return set()
        sizes = np.bincount(self.of[grid.terminals.nodes[grid.terminals.nodes != DEAD]])
        return self.sources.intersection(np.flatnonzero(sizes == 1).tolist())

    @cached_property
    def heads(self) -> Ints:
        """The nodes whose own area must know whether they are the reference of their island."""
        grid, heads = self.network.grid, self.network.heads
        if len(self.network.switches) <= MOST_SWITCHES_WATCHED:
            return heads
        filed = grid.filed or grid
        kept = grid.terminals.nodes[np.isin(filed.terminals.nodes, filed.references)]
        return np.intersect1d(heads, [*kept, *grid.references])

    def feeding(self, nodes: Ints) -> set[int]:
        """The branches that decide whether these nodes are live."""
        own = set(self.of[nodes].tolist())
        leading = {branch for section in own & self.lonely for branch, _ in self.edges[section]}
        return leading | self.between(own - self.sources, self.sources, self.sources)

    def outranking(self, node: int, anchored: set[int], metered: set[int]) -> set[int]:
        """The branches that decide whether a better source or an angle meter is in its island."""
        section = int(self.of[node])
        better = anchored.union(np.flatnonzero(self.ranks < self.ranks[section]).tolist())
        return self.between({section}, better, better | metered)

    def between(self, starts: set[int], ends: set[int], wanted: set[int]) -> set[int]:
        """The branches on the ways from `starts` to `wanted` that do not pass through `ends`."""
        reached, queue = set(starts), list(starts - ends)
        near: dict[int, set[int]] = defaultdict(set)
        for section in queue:
            for _, other in self.edges[section]:
                near[section].add(other)
                near[other].add(section)
                queue += [other] * (other not in reached and other not in ends)
                reached.add(other)
        if not (reached - starts) & wanted:
            return set()
        kept, leaves = starts | wanted, list(reached)
        for leaf in leaves:
            if leaf not in kept and len(near[leaf]) == 1:
                leaves.append(other := near[leaf].pop())
                near[other].remove(leaf)
        return {k for one in queue for k, other in self.edges[one] if other in near[one]}

    def known_to(self, branches: Collection[int], nodes: Ints) -> Ints:
        """The sections of an area with these switches and nodes."""
        linked = [section for k in branches for link in self.links[k] for section in link[1:]]
        mated = [section for pair in self.mates for section in pair]
        return np.union1d(self.of[nodes], linked + mated).astype(np.int64)

    def switching(
        self,
        branches: Collection[int],
        gates: Iterable[tuple[int, int, int]],
        nodes: Ints,
        sections: Ints,
        anchored: set[int],
        place_of: dict[int, int],
    ) -> Switching:
        """For an area with these nodes. `place_of` gives each meter's place among its readings."""
        own = {node: place for place, node in enumerate(nodes.tolist())}
        local = {section: place for place, section in enumerate(sections.tolist())}
        switches, number_of = [], {k: place for place, k in enumerate(branches)}
        for k in branches:
            branch = self.network.branches[k]
            coupled = [pair for pair in branch.couplings if own.keys() >= set(pair)]
            switches.append(
                Switch(
                    filed=branch.filed,
                    meters=[(place_of[k], closes, opens) for k, closes, opens in branch.meters],
                    links=[(state, local[a], local[b]) for state, a, b in self.links[k]],
                    couplings=[(branch.closed, own[a], own[b]) for a, b in coupled],
                )
            )
        return Switching(
            switches=switches,
            gates=[(number_of[k], poles, state) for k, poles, state in gates],
            node_sections=np.searchsorted(sections, self.of[nodes]),
            node_ranks=np.where(
                np.isin(nodes, self.heads), self.network.sources[0][nodes], NO_SOURCE
            ),
            ranks=self.ranks[sections],
            anchored=np.flatnonzero(np.isin(sections, list(anchored))),
            lonely=np.flatnonzero(np.isin(sections, list(self.lonely))),
            mates=[(local[one], local[other]) for one, other in self.mates],
        )
