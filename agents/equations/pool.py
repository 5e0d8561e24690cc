"""Meters of one type at a busbar, whose equations depend on its couplers and on each other."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np

from agents.arrays import Flags, Floats, Ints, joined
from agents.equations.busbar import NONE, Busbar, Member, Sum, sums_of
from agents.equations.patterns import distinct, remembered


@dataclass(frozen=True, eq=False)
class Mix:
    """For each frame and each row of a pool. A row that is absent has no weights."""

    # Over the pool's meters, and over its buses.
    weights: Floats
    shares: Floats
    is_injection: Flags


class Pool(msgspec.Struct, frozen=True, dict=True, eq=False):
    """Each member has a row. A sum takes the row of its last member."""

    busbar: Busbar
    # For each coupler, the gate that is true while it is closed.
    gates: Ints
    members: list[Member]
    meters: Ints
    rows: Ints
    additive: bool

    @cached_property
    def sigmas(self) -> Floats:
        return np.array([member.sigma for member in self.members])

    def mix(self, present: Flags, gates: Flags) -> Mix:
        pattern = np.empty((max(len(present), len(gates)), len(self.meters) + len(self.gates)))
        pattern[:, : len(self.meters)] = present[:, self.meters]
        pattern[:, len(self.meters) :] = gates[:, self.gates]
        patterns, which = distinct(pattern)
        parts = zip(*map(self._recall, patterns), strict=True)
        return Mix(*(np.array(part)[which] for part in parts))

    @cached_property
    def _recall(self) -> Callable[[bytes], tuple[Floats, Floats, Flags]]:
        return remembered(self._mix)

    def _mix(self, pattern: Ints) -> tuple[Floats, Floats, Flags]:
        count, size = len(self.members), len(self.busbar.passive)
        present, closed = pattern[:count], np.flatnonzero(pattern[count:]).tolist()
        nodes = joined(size, [self.busbar.couplers[coupler] for coupler in closed])
        weights, shares = np.zeros((count, count)), np.zeros((count, size))
        is_injection = np.zeros(count, bool)
        usable = [
            place
            for place, member in enumerate(self.members)
            if present[place] and (member.coupler == NONE or member.coupler in closed)
        ]
        for node in {nodes[self.members[place].bus] for place in usable}:
            buses = np.flatnonzero(nodes == node).tolist()
            places = np.array([place for place in usable if self.members[place].bus in buses])
            for found in self._sums(buses, closed, places):
                row = places[found.members[-1]]
                weights[row, places[found.members]] = found.weights
                shares[row, buses], is_injection[row] = found.shares, found.is_injection
        return weights, shares, is_injection

    def _sums(self, buses: list[int], closed: list[int], places: Ints) -> list[Sum]:
        """Those of one node, as if it were the whole busbar."""
        whole, number = self.busbar, buses.index
        couplers = {k: whole.couplers[k] for k in closed if whole.couplers[k][0] in buses}
        busbar = Busbar(
            passive=[whole.passive[bus] for bus in buses],
            devices=[whole.devices[bus] for bus in buses],
            couplers=[(number(one), number(other)) for one, other in couplers.values()],
        )
        columns = {coupler: column for column, coupler in enumerate(couplers)} | {NONE: NONE}
        members = [
            Member(number(member.bus), member.sigma, columns[member.coupler], member.device)
            for member in (self.members[place] for place in places)
        ]
        return sums_of(busbar, members, self.additive)
