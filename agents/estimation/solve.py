"""The whole program for one batch of frames: the stages that the task lists, in turn."""

from agents.estimation.bad_data import assess_estimate, find_bad_data, screen
from agents.estimation.estimate import Estimate
from agents.estimation.islands import find_islands, turn_together
from agents.estimation.observability import analyse_observability
from agents.estimation.steps import converge, start
from agents.messages.task import Task
from agents.tree.conversation import Program


def solve(estimate: Estimate, task: Task) -> Program[None]:
    passes = task.passes
    assert passes is not None
    is_tested, is_short_of_areas = passes.outlier_threshold is not None, estimate.talk.place.absent
    for stage in passes.stages:
        match stage.name:
            case "islands":
                yield from find_islands(estimate, passes.angles)
            case "common_turn":
                yield from turn_together(estimate, passes.angles)
            case "observability":
                yield from analyse_observability(estimate, passes.angles)
            case "screening":
                yield from screen(estimate, passes)
            case "dc_start" | "linear_start" | "warm_up":
                yield from start(estimate, task, stage)
            case "newton":
                is_followed = is_tested or bool(is_short_of_areas)
                yield from converge(estimate, task, stage.penalty, estimate.frames, is_followed)
            case "bad_data" | "linear_estimate":
                yield from find_bad_data(estimate, task, stage.name == "linear_estimate")
    if is_short_of_areas and not is_tested and len(estimate.frames):
        yield from assess_estimate(estimate, task, estimate.frames)  # for what is undetermined
