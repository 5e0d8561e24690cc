"""What a frame's `status` readings make of the network around an area.

A *pole* is a set of a branch's ends that open together. A *section* is a piece of the network that
no metered switch can cut. A *gate* is true while some poles of a branch are in a given state.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import msgspec
import numpy as np

from agents.arrays import Flags, Floats, Ints, joined, require_indices
from agents.equations.patterns import distinct, remembered

# The gate that is always true.
ALWAYS = 0
# Sources are ranked from 0, and the lowest in an island is its reference.
NO_SOURCE = 2**31
OPEN, CLOSED, UNREAD = 0, 1, 2


class Switch(msgspec.Struct, frozen=True):
    """A branch with `status` meters. Its state has a bit for each pole, set if that is closed."""

    filed: int
    # For each meter: its place, the poles that it closes, and those that it opens.
    meters: list[tuple[int, int, int]]
    # A state, and two sections that the branch joins in that state.
    links: list[tuple[int, int, int]]
    # For a switch with no impedance: a state, and two of the area's nodes that it then makes one.
    couplings: list[tuple[int, int, int]]

    def state(self, statuses: dict[int, int]) -> int:
        closed, opened = self.filed, 0
        for meter, closes, opens in self.meters:
            closed |= closes if statuses[meter] != UNREAD else 0
            opened |= opens if statuses[meter] == OPEN else 0
        return closed & ~opened


@dataclass(frozen=True, eq=False)
class Topology:
    gates: Flags
    # For each section, the first of its island.
    sections: Ints
    # The rest are for each of the area's nodes. A group is named by its first node.
    live: Flags
    busbars: Ints
    islands: Ints
    # Whether it is the best source of its island, and whether other areas meter an angle there.
    is_reference: Flags
    anchored: Flags


class Switching(msgspec.Struct, frozen=True, dict=True, eq=False):
    switches: list[Switch]
    # After ALWAYS, each gate is a switch, some poles, and the state that those must have.
    gates: list[tuple[int, int, int]]
    # The section of each of the area's nodes, and its rank as a source.
    node_sections: Ints
    node_ranks: Ints
    # The best source of each section, and the sections in which other areas meter an angle.
    ranks: Ints
    anchored: Ints
    # Sections of one bus whose source is idle unless a branch leads away.
    lonely: Ints
    # Sections that hold phases of one bus. They are in one island, though one may be dead.
    mates: list[tuple[int, int]]

    def __post_init__(self) -> None:
        require_indices("node_sections", self.node_sections, len(self.ranks))

    @cached_property
    def meters(self) -> list[int]:
        return sorted({meter for switch in self.switches for meter, _, _ in switch.meters})

    def topology(self, readings: Floats) -> Topology:
        if not self.switches:
            return self._recall(b"")
        statuses = readings[:, self.meters]
        patterns, which = distinct(np.where((statuses == 0) | (statuses == 1), statuses, UNREAD))
        found = [self._recall(pattern) for pattern in patterns]
        parts = ([getattr(one, field.name) for one in found] for field in fields(Topology))
        return Topology(*(np.concatenate(part)[which] for part in parts))

    @cached_property
    def _recall(self) -> Callable[[bytes], Topology]:
        return remembered(self._topology)

    def _topology(self, statuses: Ints) -> Topology:
        read = dict(zip(self.meters, statuses.tolist(), strict=True))
        states = [switch.state(read) for switch in self.switches]
        links, couplings = [], []
        for switch, state in zip(self.switches, states, strict=True):
            links += [(one, other) for when, one, other in switch.links if when == state]
            couplings += [(one, other) for when, one, other in switch.couplings if when == state]
        ranks = self.ranks.copy()
        ranks[np.setdiff1d(self.lonely, links).astype(np.int64)] = NO_SOURCE
        pieces, islands = joined(len(ranks), links), joined(len(ranks), links + self.mates)
        best = np.full(len(ranks), NO_SOURCE)
        np.minimum.at(best, islands, ranks)
        own = islands[self.node_sections]
        _, firsts, inverse = np.unique(own, return_index=True, return_inverse=True)
        gates = [True] + [states[switch] & poles == state for switch, poles, state in self.gates]
        return Topology(
            gates=np.array([gates]),
            sections=islands[None],
            live=np.isin(pieces[self.node_sections], pieces[ranks != NO_SOURCE])[None],
            busbars=joined(len(own), couplings)[None],
            islands=firsts[inverse][None],
            is_reference=((best[own] == self.node_ranks) & (best[own] != NO_SOURCE))[None],
            anchored=np.isin(own, islands[self.anchored])[None],
        )
