"""The rows of a bundle of format 2 that the `islands` stage and the masks have since replaced."""

import msgspec

from agents.arrays import Flags, Floats, Ints
from agents.equations.patterns import any_in_group
from agents.equations.switching import Topology


class Format2Rows(msgspec.Struct, frozen=True, eq=False):
    # All the rows with no meter.
    rows: Ints
    values: Floats
    # These hold the angle of an island's reference, unless one of the `angle_rows` is in it.
    reference_rows: Ints
    angle_rows: Ints
    # These marked dead nodes, and are never used.
    parked_rows: Ints

    def choose(self, present: Flags, nodes: Ints, topology: Topology) -> None:
        angles = self.angle_rows
        metered = any_in_group(topology.islands, nodes[angles], present[:, angles])
        adrift = topology.is_reference & ~topology.anchored & ~metered
        present[:, self.reference_rows] &= adrift[:, nodes[self.reference_rows]]
        present[:, self.parked_rows] = False
