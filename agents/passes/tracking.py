"""Passes over frame after frame: readings come in batches, and each batch's result goes out."""

import math

import numpy as np

from agents.arrays import Floats
from agents.estimation.solve import Solve
from agents.messages.task import Task
from agents.messages.telemetry import Finished, Order, Report, State
from agents.passes.peer import PassPeer
from netem.schedule import Schedule


class TrackingPeer(PassPeer):
    """A batch of a series is kept until the monitor has settled it, in case the tree changes."""

    unrest = math.inf

    def __init__(
        self,
        task: Task,
        run: str,
        schedule: Schedule,
        seed: int,
        incarnation: int = 0,
        now_s: float = 0.0,
    ) -> None:
        super().__init__(task, run, schedule, seed, incarnation, now_s)
        assert task.tracking is not None
        self._model, self._metering = task.model, task.tracking.metering
        self._readings: dict[int, Floats] = {}
        self._results: dict[int, Finished] = {}
        self._unsent: list[Finished] = []
        self._settled = 0

    @property
    def state(self) -> State:
        return "running" if self._ending is None else self._ending[0]

    @property
    def is_needed(self) -> bool:
        return bool(self._readings)

    def obey(self, order: Order) -> None:
        if order.settled > self._settled:
            self._forget_before(order.settled)
        batch = order.batch
        if batch is None or batch.frame < self._settled:
            return
        if batch.frame in self._results:
            self._unsent.append(self._results[batch.frame])  # the monitor has missed it
        shape = batch.count, self._metering.count
        if batch.frame not in self._readings and len(batch.readings) == 8 * math.prod(shape):
            self._open(batch.frame, np.frombuffer(batch.readings, "<f8").reshape(shape))

    def take_finished(self) -> list[Finished]:
        finished, self._unsent = self._unsent, []
        return finished

    def report(self, now_s: float, pid: int | None, host: str) -> Report:
        return self._report(
            now_s,
            pid,
            host,
            state=self.state,
            updates=self.updates,
            still=False,
            unrest=None,
            cost=None,
        )

    def _open(self, frame: int, readings: Floats) -> None:
        self._readings[frame] = readings
        self._batches.open(frame, self._metering.rows(self._model, readings))

    def _forget_before(self, frame: int) -> None:
        self._settled = frame
        self._batches.forget_before(frame)
        self._readings = {key: kept for key, kept in self._readings.items() if key >= frame}
        self._results = {key: kept for key, kept in self._results.items() if key >= frame}

    def _began_again(self) -> None:
        self._results.clear()

    def _finish(self, frame: int, solve: Solve) -> None:
        self._results[frame] = self._result(frame, solve)
        self._unsent.append(self._results[frame])

    def _result(self, frame: int, solve: Solve, rate_hz: float = 0.0) -> Finished:
        state, readings, own = solve.state, self._readings[frame], self.task.own
        r, sigmas = solve.residuals(), np.broadcast_to(solve.rows.sigmas, solve.flagged.shape)
        counted = np.isfinite(sigmas) & ~(solve.flagged & self.passes.rejects_outliers)
        costs = (self.task.method.penalty.terms(r) * counted).sum(axis=1)
        strays = ~(np.abs(state.z[:, :own] - self.task.start[:own]) <= self.task.method.bound)
        failed = state.failed | (strays & ~solve.undetermined).any(axis=1)
        frames, rows = np.nonzero(solve.flagged)
        errors = r[frames, rows] * sigmas[frames, rows]
        outliers = self._metering.explain(readings, frames, rows, errors) if len(rows) else ()
        self.updates += int(state.steps.sum())
        return Finished(
            self.run,
            self.task.id,
            frame,
            self.tree.place.absent,
            x=_bytes(np.where(solve.undetermined, np.nan, state.z[:, :own])),
            tallies=_bytes(
                np.array([failed, state.steps, costs, self._metering.missing(readings)]).T
            ),
            outliers=_bytes(np.array(outliers).T),
            rate_hz=rate_hz,
        )


def _bytes(array: np.ndarray) -> bytes:
    return array.astype("<f8", copy=False).tobytes()
