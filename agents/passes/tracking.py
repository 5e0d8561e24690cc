"""Passes over frame after frame: readings come in batches, and each batch's result goes out."""

import math

import numpy as np

from agents.estimation.estimate import Estimate
from agents.messages.task import Task
from agents.messages.telemetry import Finished, Order, Report
from agents.passes.finished import finished_of
from agents.passes.peer import PassPeer
from netem.schedule import Schedule


class TrackingPeer(PassPeer):
    """A batch of a series is kept until the monitor has settled it, in case the tree changes."""

    unrest = math.inf

    def __init__(
        self, task: Task, run: str, schedule: Schedule, seed: int, incarnation: int, now_s: float
    ) -> None:
        super().__init__(task, run, schedule, seed, incarnation, now_s)
        assert task.tracking is not None
        self._meter_count = task.tracking.metering.count
        self._results: dict[int, Finished] = {}
        self._unsent: list[Finished] = []
        self._settled = 0

    @property
    def is_needed(self) -> bool:
        return bool(self._batches.readings)

    def obey(self, order: Order) -> None:
        if order.settled > self._settled:
            self._forget_before(order.settled)
        batch = order.batch
        if batch is None or batch.frame < self._settled:
            return
        if batch.frame in self._results:
            self._unsent.append(self._results[batch.frame])  # the monitor has missed it
        shape = batch.count, self._meter_count
        if batch.frame not in self._batches.readings and len(batch.readings) == 8 * math.prod(
            shape
        ):
            self._batches.open(batch.frame, np.frombuffer(batch.readings, "<f8").reshape(shape))

    def take_finished(self) -> list[Finished]:
        finished, self._unsent = self._unsent, []
        return finished

    def report(self, now_s: float, pid: int | None, host: str) -> Report:
        return self._report(
            now_s, pid, host, updates=self.updates, still=False, unrest=None, cost=None
        )

    def _forget_before(self, frame: int) -> None:
        self._settled = frame
        self._batches.forget_before(frame)
        self._results = {key: kept for key, kept in self._results.items() if key >= frame}

    def _began_again(self) -> None:
        self._results.clear()

    def _finish(self, frame: int, estimate: Estimate) -> None:
        self._results[frame] = finished_of(self.task, self.run, estimate)
        self._unsent.append(self._results[frame])
        self.updates += int(estimate.state.steps.sum())
