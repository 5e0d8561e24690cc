"""The numerical side of a bundle: one area's share of the problem, and the method to use."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from agents.arrays import Floats, Ints, require_indices, require_same_length
from agents.equations.metering import Metering
from agents.messages.stages import ON_A_GRID, Stage
from agents.models.blocks import StoredModel
from agents.numerics.penalties import Curvature, Penalty, Positive
from agents.sources.addresses import LiveSources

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


class AreaMap(Struct, frozen=True, cache_hash=True):
    """Every area and link, best first: as the root of a tree, and as one of its links."""

    areas: tuple[AreaId, ...]
    links: tuple[tuple[AreaId, AreaId], ...]


class Passes(Struct, frozen=True, eq=False, kw_only=True):
    """What `schur` needs to work in passes. The arrays run along the model's variables."""

    # If false, the areas exchange freely, and turn to passes only when a link dies.
    at_once: bool = True
    map: AreaMap
    neighbours: tuple[AreaId, ...]
    # A neighbour that is silent for this long is done without.
    patience_s: Positive
    # While all is well, a link outside the tree has this many times the patience, and is quieter.
    spare_patience: Annotated[float, Meta(ge=1, le=100)] = 1.0
    tol: Positive
    # Each variable's number in the whole problem, and how many areas' costs touch it.
    names: Ints
    counts: Ints
    # The first of the variables of its phasor, or else itself.
    leaders: Ints
    angles: Ints  # those that are angles
    # These hold for the whole problem, so that all areas go through the same passes.
    stages: tuple[Stage, ...]
    # In σ. With none, the meters are not tested. A frame has its own, for the rows that it has.
    outlier_threshold: Positive | None = None
    rejects_outliers: bool = False
    first_row: Count = 0  # the number of the model's first row in the whole problem

    def check(self, area: int, size: int) -> None:
        require_same_length(names=self.names, counts=self.counts, leaders=self.leaders)
        require_indices("leaders", self.leaders, size)
        require_indices("angles", self.angles, size)
        if len(set(self.names.tolist())) != size or len(self.names) != size:
            raise ValueError("`names` must name each of the model's variables once")
        ends = {end for link in self.map.links for end in link}
        near = {end for link in self.map.links if area in link for end in link}
        if not {area, *ends} <= set(self.map.areas) or near - {area} != set(self.neighbours):
            raise ValueError("the map does not fit the areas and neighbours")


class Tracking(Struct, frozen=True, eq=False, kw_only=True):
    """Frames come from the monitor, or else from the area's own `sources`."""

    metering: Metering
    sources: LiveSources | None = None
    # The rest is for live frames. With no rate, that of the fastest PMU holds.
    rate_hz: Annotated[float, Meta(gt=0, le=1e4)] | None = None
    gathering_s: Annotated[float, Meta(ge=0, le=1)] = 0.0  # the frames of this long are one batch


class Task(Struct, frozen=True, eq=False, omit_defaults=True):
    """z holds the area's `own` variables, its copies of others', and any that it only passes on."""

    id: AreaId
    own: Count
    start: Floats
    model: StoredModel
    neighbours: tuple[Neighbour, ...]
    # The most hops from here to any area that news can reach.
    reach: Count
    method: Method
    passes: Passes | None = None
    tracking: Tracking | None = None

    @property
    def linked(self) -> tuple[int, ...]:
        """The areas that it has sockets to."""
        return self.passes.neighbours if self.passes else tuple(n.id for n in self.neighbours)

    @property
    def is_live(self) -> bool:
        return self.tracking is not None and self.tracking.sources is not None

    def __post_init__(self) -> None:
        if self.passes is not None:
            self.passes.check(self.id, self.model.size)
        if self.tracking is not None and self.passes is None:
            raise ValueError("tracking needs `passes`")
        metering = self.tracking and self.tracking.metering
        for stage in self.passes.stages if self.passes else ():
            if stage.name in ON_A_GRID and not (
                metering and (metering.variables or metering.format_2)
            ):
                raise ValueError(f"the stage `{stage.name}` needs `tracking`")
        if not {other.id for other in self.neighbours} <= set(self.linked):
            raise ValueError("a neighbour is missing from `passes`")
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
