"""The stages that move the estimate: the first steps from the start, and then Newton's method."""

from functools import partial

from agents.arrays import Ints
from agents.estimation.estimate import Estimate
from agents.estimation.newton import Decide, iterate
from agents.messages.stages import Stage
from agents.messages.task import Task
from agents.models.objective import Objective, objective, without
from agents.numerics.penalties import Penalty
from agents.numerics.step_control import Move, StepControl
from agents.tree.conversation import Program

# A live frame that needs more would hold up those behind it.
MOST_STEPS, MOST_LIVE_STEPS = 500, 200


def start(estimate: Estimate, task: Task, stage: Stage) -> Program[None]:
    """Steps that are least squares or nearly so: until they are modest, or just one."""
    masks, dc = None, estimate.model.dc_estimate
    if stage.name == "dc_start" and dc is not None:
        # A full step can overshoot a transmission grid's wide angles into another minimum.
        masks = dc.entries, dc.variables
    cost = _objective(estimate, task, stage.penalty, warming=True)
    control = partial(_control, estimate, task, None) if stage.name == "warm_up" else _one_step
    place = estimate.talk, estimate.plan
    yield from iterate(*place, cost, estimate.state, estimate.frames, control, masks)


def converge(
    estimate: Estimate, task: Task, penalty: Penalty, frames: Ints, is_followed: bool = False
) -> Program[None]:
    """If an assessment follows, that may be what checks the last step."""
    assert task.passes is not None
    estimate.penalty, cost = penalty, _objective(estimate, task, penalty)
    control = partial(_control, estimate, task, task.passes.tol, is_followed)
    yield from iterate(estimate.talk, estimate.plan, cost, estimate.state, frames, control)


def _objective(
    estimate: Estimate, task: Task, penalty: Penalty, warming: bool = False
) -> Objective:
    rejects = task.passes is not None and task.passes.rejects_outliers
    rows = without(estimate.rows, estimate.flagged) if rejects else estimate.rows
    return objective(estimate.model, rows, penalty, warming)


def _control(
    estimate: Estimate, task: Task, tol: float | None, is_followed: bool = False
) -> Decide:
    most_steps = MOST_LIVE_STEPS if task.is_live else MOST_STEPS
    is_partial = task.tracking is not None or bool(estimate.talk.place.absent)
    return StepControl(tol, most_steps, is_partial, estimate.model.is_polar, is_followed).decide


def _one_step() -> Decide:
    return lambda _: (Move.LAST_STEP, 1.0, 0.0)
