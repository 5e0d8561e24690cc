"""Passes over one snapshot: the readings are the model's own, and the result goes in reports."""

import math

import numpy as np

from agents.arrays import if_finite, largest
from agents.estimation.estimate import Estimate
from agents.messages.task import Task
from agents.messages.telemetry import Assessment, Report, State
from agents.models.costs import local_cost
from agents.models.custom import CostError
from agents.passes.peer import PassPeer
from netem.schedule import Schedule

FRAME = 0


class SnapshotPeer(PassPeer):
    def __init__(
        self, task: Task, run: str, schedule: Schedule, seed: int, incarnation: int, now_s: float
    ) -> None:
        super().__init__(task, run, schedule, seed, incarnation, now_s)
        self._batches.open(FRAME)
        # A solve of the whole problem stands, whatever befalls the tree afterwards.
        self._whole: Estimate | None = None
        self._estimate = self._batches.estimate_of(FRAME)
        self._is_finished = False

    @property
    def state(self) -> State:
        return "converged" if self._whole and not self._ending else super().state

    @property
    def unrest(self) -> float:
        estimate = self._whole or self._estimate
        if estimate is None or not estimate.state.steps[0]:
            return math.inf
        return float(estimate.state.lengths[0])

    @property
    def is_needed(self) -> bool:
        return self.state == "running" or any(link.is_waiting for link in self._links.values())

    def advance(self) -> bool:
        self._estimate = self._batches.estimate_of(FRAME) or self._estimate
        worked = super().advance()
        if worked and self._estimate is not None:
            self.x = (self._whole or self._estimate).state.accepted[0, : self.task.own].copy()
        return worked

    def report(self, now_s: float, pid: int | None, host: str) -> Report:
        estimate = self._whole or self._estimate
        cost = None if estimate is None else self._own_cost(estimate)
        steps = 0 if self._estimate is None else int(self._estimate.state.steps[0])
        return self._report(
            now_s,
            pid,
            host,
            updates=self.updates + steps,
            still=self._is_finished or self._whole is not None,
            unrest=if_finite(self.unrest),
            cost=cost,
            floor=None if self._whole is None else float(self._whole.state.floors[0]) or None,
            undetermined=self._is_undetermined,
            assessment=None if self._whole is None else assessment_of(self._whole),
        )

    @property
    def _is_undetermined(self) -> bool:
        """Whether x is in doubt for want of the areas that are out of reach."""
        if self._whole is not None or not self.tree.place.absent:
            return False
        estimate = self._estimate
        return not self._is_finished or estimate is None or bool(estimate.too_weak.any())

    def _finish(self, frame: int, estimate: Estimate) -> None:
        self._is_finished, state, bound = True, estimate.state, self.task.method.bound
        if self.tree.place.absent:
            estimate.too_weak |= state.failed[0]
        elif not largest(state.accepted[0] - self.task.start[: self.task.model.size]) <= bound:
            self._ending = "diverged", f"its state moved more than {bound:g} from the start"
        elif state.failed[0]:
            self._ending = "failed", f"Newton's method found no minimum in {state.steps[0]} steps"
        else:
            self._whole = estimate

    def _began_again(self) -> None:
        if self._estimate is not None:
            self.updates += int(self._estimate.state.steps[0])
        self._estimate, self._is_finished = None, False

    def _own_cost(self, estimate: Estimate) -> float | None:
        cost = local_cost(self.task.model, self.task.method.penalty)
        try:
            with np.errstate(all="ignore"):
                return if_finite(cost.value(estimate.state.accepted[0]))
        except CostError as error:
            self._ending = "failed", str(error)
            return None


def assessment_of(estimate: Estimate) -> Assessment | None:
    if (fit := estimate.fit) is None or not estimate.thresholds[0]:
        return None
    flagged, variances = estimate.flagged[0], fit.residual_variances[0]
    return Assessment(
        variances=estimate.variances[0],
        covariances=estimate.covariances[0],
        redundancies=np.clip(np.where(flagged, 1 / np.maximum(variances, 1), variances), 0, 1),
        scores=np.sign(fit.residuals[0]) * np.sqrt(fit.scores[0]),
        flagged=np.flatnonzero(flagged),
        rivals=estimate.rivals[:, 1:].ravel(),
    )
