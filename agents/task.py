"""The numerical side of a bundle: one area's share of the problem, and the method to use."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from agents.arrays import Floats, Ints, require_indices, require_same_length
from agents.models import Model
from agents.penalties import Curvature, Penalty, Positive

AlgorithmName = Literal["schur", "rbj", "rwls", "rgd", "sync"]
AreaId = Annotated[int, Meta(ge=0, le=999_999)]
Count = Annotated[int, Meta(ge=0, le=2**31)]


class Method(Struct, frozen=True):
    algorithm: AlgorithmName
    penalty: Penalty
    # An area is still while it moves, and has cause to move, by less than this.
    threshold: Positive
    # A variable that strays this far from its start has diverged.
    bound: Positive
    # Whether the links between areas form no loop.
    on_tree: bool
    # Whether `schur` begins with a DC estimate of the angles.
    dc_start: bool
    # The rest serves the paper's algorithms.
    curvature: Curvature = "majorant"
    step: Positive = 1.0
    # How many updates an area may be ahead of what a neighbour has acknowledged.
    lead: Count = 3
    # How many times larger than a full step the remaining error may be.
    gain: Positive = 1.0


class Neighbour(Struct, frozen=True, eq=False):
    """What this area has in common with another. Both list common variables in the same order."""

    id: AreaId
    size: Count  # the length of its x
    max_bytes: Count  # the most that one of its packets can take
    ours: Ints  # where in z our variables are that its cost touches
    theirs: Ints  # where in z our copies of its variables are
    picks: Ints  # where in its x those variables are
    shared: Ints  # where in z the variables are that `schur` messages cover


class Task(Struct, frozen=True, eq=False):
    """z holds the area's `own` variables, its copies of others', and any that it only passes on."""

    id: AreaId
    own: Count
    start: Floats
    model: Model
    neighbours: tuple[Neighbour, ...]
    # The most hops from here to any area that news can reach.
    reach: Count
    method: Method

    def __post_init__(self) -> None:
        if not 0 < self.own <= self.model.size <= len(self.start):
            raise ValueError("`own`, the model's size and `start` do not fit together")
        if len({self.id, *(other.id for other in self.neighbours)}) <= len(self.neighbours):
            raise ValueError("an area is named twice")
        for other in self.neighbours:
            require_same_length(theirs=other.theirs, picks=other.picks)
            require_indices("ours", other.ours, self.own)
            require_indices("theirs", other.theirs, self.model.size)
            require_indices("picks", other.picks, other.size)
            require_indices("shared", other.shared, len(self.start))
