"""What an area's variables and rows stand for in the grid, as far as the stages need to know."""

import msgspec

from agents.arrays import Floats, Ints


class GridVariables(msgspec.Struct, frozen=True, eq=False):
    """Sections are the area's own numbers, as in `Switching`."""

    # For each variable of the model: a number for its node in the whole grid, how many buses that
    # node has, and its section.
    nodes: Ints
    buses: Ints
    sections: Ints
    # Its start in the grid as filed, and how far from that a point with some current everywhere is.
    origins: Floats
    nudges: Floats
    # Each section's number in the whole grid, and the sections in which an angle is given.
    section_names: Ints
    fixed_sections: Ints
    # The angles of the best source of each section, its rank, and their values in the grid file.
    sources: Ints
    ranks: Ints
    source_angles: Floats
    # The rows that tie angles to a clock, and those that read a current.
    angle_rows: Ints
    current_rows: Ints


class Earthing(msgspec.Struct, frozen=True, eq=False):
    """The rows that decide whether a winding's voltage to the earth must be assumed."""

    rows: Ints
    # For each: a number for the conductors that metal joins, and one of the roles below.
    groups: Ints
    roles: Ints


# The assumption is needed where fewer than two meters read TO_EARTH, if the group is floating or
# has a meter BETWEEN_CONDUCTORS.
TO_EARTH, BETWEEN_CONDUCTORS, ASSUMED, ASSUMED_IF_FLOATING = range(4)
