"""Passes over live frames. Nobody waits for a frame that is lost, and the root sheds overload."""

import math

import numpy as np

from agents.arrays import Floats
from agents.estimation.estimate import Estimate
from agents.messages.task import Task
from agents.messages.telemetry import Finished, Order
from agents.passes.finished import finished_of
from agents.passes.shedding import Shedding
from agents.passes.tracking import TrackingPeer
from agents.tree.wire import TreePacket
from netem.schedule import Schedule

DEFAULT_RATE_HZ = 1.0
EXPIRED_S = 30.0


class LivePeer(TrackingPeer):
    """Frame n is the instant n / rate. A batch is a run of frames that begins at a multiple of its
    length, so all areas cut alike."""

    def __init__(
        self, task: Task, run: str, schedule: Schedule, seed: int, incarnation: int, now_s: float
    ) -> None:
        super().__init__(task, run, schedule, seed, incarnation, now_s)
        assert task.tracking is not None
        self._tracking = task.tracking
        self.rate_hz = task.tracking.rate_hz or 0.0
        # After a restart the others go on without this area, until it has readings to bring.
        self._is_mute = incarnation > 0
        self._gathered: list[Floats] = []
        self._opened_s: dict[int, float] = {}
        self._shedding, self._now_s = Shedding(self.passes.patience_s, now_s), now_s

    @property
    def is_needed(self) -> bool:
        return self._ending is None

    @property
    def frame_rate_hz(self) -> float:
        return self.rate_hz or DEFAULT_RATE_HZ

    @property
    def batch_frames(self) -> int:
        return max(1, round(self.frame_rate_hz * self._tracking.gathering_s))

    @property
    def due_s(self) -> float:
        return math.inf if self._is_mute else super().due_s

    def packets(self, now_s: float) -> list[tuple[int, bytes, int]]:
        return [] if self._is_mute else super().packets(now_s)

    def receive(self, now_s: float) -> None:
        self._now_s = now_s
        super().receive(now_s)

    def fail(self, reason: str) -> None:
        self._ending = "failed", reason

    def obey(self, order: Order) -> None:
        """The monitor has no say in live frames."""

    def propose_rate(self, rate_hz: float) -> None:
        """Unless the user chose a rate, the highest that any area knows of holds."""
        if rate_hz > self.rate_hz and self._tracking.rate_hz is None:
            self.rate_hz, self._gathered = rate_hz, []
            for frame in list(self._opened_s):
                self._drop(frame)
            self._forget_before(0)
            self.tree.begin_again()
            self._follow_tree()

    def feed(self, frames: list[tuple[int, Floats]], now_s: float) -> None:
        for number, readings in frames:
            self._is_mute = False
            place = number % self.batch_frames
            is_next = place <= len(self._gathered)
            self._gathered = [*self._gathered[:place], readings] if is_next else []
            if len(self._gathered) == self.batch_frames and self._admits(number - place):
                self._opened_s[number - place] = now_s
                self._batches.open(number - place, np.array(self._gathered))
        for frame in [
            key for key, opened_s in self._opened_s.items() if self._is_lost(key, now_s - opened_s)
        ]:
            self._drop(frame)
        if frames:
            newest = frames[-1][0] + 1 - self.batch_frames
            self._batches.forget_before(min(self._opened_s, default=newest))
            if self.tree.place.parent is None:
                self._shed_load(now_s)

    def take_finished(self) -> list[Finished]:
        """In order, so that the monitor can tell a frame that is skipped from one that is slow."""
        finished = []
        for frame in list(self._opened_s):
            if frame not in self._results:
                break
            finished.append(self._results[frame])
            self._drop(frame)
        return finished

    def _admits(self, frame: int) -> bool:
        return frame // self.batch_frames % self.stride == 0

    def _is_lost(self, frame: int, age_s: float) -> bool:
        if frame in self._results:
            return False
        return age_s > EXPIRED_S or not self._admits(frame) or self._batches.is_passed_over(frame)

    def _drop(self, frame: int) -> None:
        self._batches.drop(frame)
        for held in (self._opened_s, self._results):
            held.pop(frame, None)

    def _finish(self, frame: int, estimate: Estimate) -> None:
        self._results[frame] = finished_of(self.task, self.run, estimate, self.frame_rate_hz)
        self.updates += int(estimate.state.steps.sum())
        self._batches.drop(frame)
        is_whole = not self.tree.place.absent
        self._shedding.finished(self._opened_s[frame], self._now_s, len(self._opened_s), is_whole)

    def _began_again(self) -> None:
        """What is finished stays so."""
        self._shedding.tree_changed(self._now_s)

    def _heard(self, sender: int, packet: TreePacket) -> None:
        self.propose_rate(packet.rate)
        if sender == self.tree.place.parent:
            self._set_stride(packet.stride)

    def _shed_load(self, now_s: float) -> None:
        period_s, in_hand = self.batch_frames / self.frame_rate_hz, self._opened_s.values()
        self._set_stride(self._shedding.stride(self.stride, period_s, in_hand, now_s))

    def _set_stride(self, stride: int) -> None:
        if stride != self.stride:
            self.stride = stride
            for child in self.tree.place.children:
                self._links[child].post_tree()
