"""The stages of an estimate, as a task lists them. `agents/estimation/` has the code of each."""

from typing import Literal

from msgspec import Struct

from agents.numerics.penalties import LEAST_SQUARES, Penalty, warm_up_penalty

StageName = Literal[
    "islands",
    "common_turn",
    "observability",
    "screening",
    "dc_start",
    "linear_start",
    "warm_up",
    "newton",
    "bad_data",
    "linear_estimate",
]
# These need to know what the rows and the variables stand for.
ON_A_GRID = "islands", "common_turn", "observability"


class Stage(Struct, frozen=True, omit_defaults=True):
    name: StageName
    # That of its Newton steps, if it takes any.
    penalty: Penalty = LEAST_SQUARES


def estimation_stages(
    penalty: Penalty,
    *,
    is_linear: bool,
    is_polar: bool,
    has_residuals: bool,
    dc_start: bool,
    tests_meters: bool,
    rejects_outliers: bool,
) -> tuple[Stage, ...]:
    """From the start to the flags. The arguments hold for the whole problem."""
    stages = []
    if is_polar:
        if rejects_outliers:
            stages.append(Stage("screening"))
            # Least squares may have no minimum while a wild reading is in.
            penalty = Penalty("l1") if penalty.name == "wls" else penalty
        gentle = warm_up_penalty(is_polar, penalty)
        stages += [*[Stage("dc_start", gentle)] * dc_start, Stage("warm_up", gentle)]
    elif penalty.name != "wls" and has_residuals:
        stages.append(Stage("linear_start" if is_linear else "warm_up"))
    return (*stages, Stage("newton", penalty), *[Stage("bad_data")] * tests_meters)


def for_frames(
    stages: tuple[Stage, ...], is_linear: bool, chooses_earthing: bool
) -> tuple[Stage, ...]:
    """The launcher plays a snapshot's first stages itself. In tracking, the agents do."""
    if not is_linear:
        return Stage("islands"), Stage("observability"), *stages
    if stages[0].name == "newton":
        stages = (Stage("linear_estimate"),)  # all frames of a batch can share one factorisation
    return *[Stage("islands")] * chooses_earthing, *stages
