"""Rows and readings from the grid file, which stand in where a frame's meters are silent."""

import msgspec
import numpy as np

from agents.arrays import Flags, Floats, Ints
from agents.equations.patterns import any_in_group
from agents.equations.switching import Topology

# An injection is known from p and q, from i_re and i_im, or from im and ia.
PARTS_OF_INJECTIONS = 6


class Injections(msgspec.Struct, frozen=True, eq=False):
    """The rows that can read a node's whole injection. Parts 0 and 1 make a pair, and so on."""

    rows: Ints
    nodes: Ints
    parts: Ints

    def covered(self, given: Flags, topology: Topology) -> Flags:
        """For each node, whether the rows that are `given` hold both parts of its injection."""
        read = [
            any_in_group(topology.busbars, self.nodes[chosen], given[:, self.rows[chosen]])
            for chosen in self.parts == np.arange(PARTS_OF_INJECTIONS)[:, None]
        ]
        return np.asarray((np.array(read[0::2]) & np.array(read[1::2])).any(axis=0))


class Pseudo(msgspec.Struct, frozen=True, eq=False):
    """Readings that follow the area's own, each used where its node's injection is not covered."""

    values: Floats
    nodes: Ints
    # Pairs of one of these and a real meter of the same thing, which takes its place.
    yielding: Ints
    meters: Ints

    def wanted(self, present: Flags, covered: Flags, topology: Topology) -> Flags:
        everyone = np.arange(topology.live.shape[1])
        spared = covered | any_in_group(topology.busbars, everyone, topology.is_reference)
        unwanted = spared[:, self.nodes] | np.zeros((len(present), 1), bool)
        _set_where(unwanted, self.yielding, present[:, self.meters])
        return ~unwanted


class Assumptions(msgspec.Struct, frozen=True, eq=False):
    """Rows with no meter read 0. Each is present while its node is live, unless listed here."""

    # These need one of their nodes to be uncovered, or else one of their companions to be present.
    filling_rows: Ints
    gap_nodes: Ints
    helping_rows: Ints
    companions: Ints
    # Zero injections, which speak for a whole busbar unless one of its nodes is busy.
    idle_rows: Ints
    busy_nodes: Ints

    def choose(
        self, present: Flags, nodes: Ints, covered: Flags | None, topology: Topology
    ) -> None:
        """Correct `present`, which has a row for each frame. `nodes` holds each row's."""
        if covered is not None:
            needed = np.ones(present.shape, bool)
            needed[:, self.filling_rows] = needed[:, self.helping_rows] = False
            _set_where(needed, self.filling_rows, ~covered[:, self.gap_nodes])
            _set_where(needed, self.helping_rows, present[:, self.companions])
            present &= needed
        if len(self.idle_rows):
            own, flags = nodes[self.idle_rows], np.ones((1, len(self.busy_nodes)), bool)
            busy = any_in_group(topology.busbars, self.busy_nodes, flags)
            present[:, self.idle_rows] &= (topology.busbars[:, own] == own) & ~busy[:, own]


def _set_where(flags: Flags, columns: Ints, reasons: Flags) -> None:
    frames, items = np.nonzero(np.broadcast_to(reasons, (len(flags), len(columns))))
    flags[frames, columns[items]] = True
