"""The emulated PMUs of a job: what their process is told, and how to start it on this machine."""

import contextlib
import os
import subprocess
import sys
from dataclasses import replace
from typing import Literal

import msgspec
from msgspec import Struct

from agents import ONE_BLAS_THREAD
from agents.messages.task import Task
from agents.sources.addresses import LiveMeter
from launcher.files.errors import InputError
from launcher.job.tasks import Job
from launcher.lab.replay.pmu import data_rate
from launcher.problems.grids.emulated_sources import PLACE
from launcher.problems.grids.sources import live_meters

EMULATION_FILE = "pmus.json"
EMULATED_RATE_HZ = 30
READY = "listening on port "


class Emulation(Struct, frozen=True, kw_only=True):
    """The emulator makes the grid's synthetic meters again, from the seed."""

    format: Literal[1] = 1
    topology: str
    seed: int
    rate_hz: float
    meters: list[LiveMeter]
    interface: str
    port: int  # 0 for any
    ends_when_unread: bool = False


def emulation_of(job: Job, interface: str, port: int) -> bytes:
    assert job.tracked is not None
    data_rate(rate_hz := job.settings.rate_hz or EMULATED_RATE_HZ)
    emulation = Emulation(
        topology=str(job.problem.origin["topology"]),
        seed=int(job.settings.seed),
        rate_hz=float(rate_hz),
        meters=live_meters(job.tracked, range(len(job.tracked.meters))),
        interface=interface,
        port=port,
        ends_when_unread=job.settings.frames is not None,
    )
    return msgspec.json.encode(emulation)


def with_pmus_on_loopback(job: Job, port: int) -> Job:
    return replace(job, tasks={area: _moved(task, port) for area, task in job.tasks.items()})


def _moved(task: Task, port: int) -> Task:
    assert task.tracking is not None and task.tracking.sources is not None
    changed = msgspec.structs.replace
    meters = [
        changed(meter, source=meter.source.replace(PLACE, f"127.0.0.1:{port}"))
        for meter in task.tracking.sources.meters
    ]
    sources = changed(task.tracking.sources, meters=meters)
    return changed(task, tracking=changed(task.tracking, sources=sources))


class LocalEmulator:
    """Making one waits until the PMUs answer. They end with this process, however it ends."""

    def __init__(self, emulation: bytes) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "launcher.lab.replay.emulator"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_BLAS_THREAD,
            start_new_session=True,
        )
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            with contextlib.suppress(BrokenPipeError):
                self._process.stdin.write(emulation + b"\n")
                self._process.stdin.flush()
            answer = self._process.stdout.readline().decode(errors="replace").strip()
            if not answer.startswith(READY):
                raise InputError(f"the emulated PMUs cannot start: {answer or 'they crashed'}")
        except BaseException:
            self.close()
            raise
        self.port = int(answer.removeprefix(READY))

    def close(self) -> None:
        with contextlib.suppress(BrokenPipeError), self._process:
            self._process.kill()
