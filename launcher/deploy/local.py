"""Agents as processes of this machine, talking over sockets in a private folder."""

from __future__ import annotations

import asyncio
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING

from agents import ONE_BLAS_THREAD
from agents.runtime.open_files import raise_open_file_limit
from launcher.files.errors import InputError
from launcher.run.backend import Crashes, backoff_s, why_lost

if TYPE_CHECKING:
    from agents.messages.telemetry import Report
    from launcher.job.tasks import Job
    from launcher.lab.replay.emulation import LocalEmulator
    from launcher.run.monitor import Monitor

MAX_AREAS = 500
# A Unix socket's whole path may have about 100 bytes.
MAX_TEMP_PATH_BYTES = 60
INSIDE_AGENT = "RBJ_INSIDE_AGENT"


class LocalBackend:
    """Making one starts the fork server, which imports while the launcher reads the problem."""

    def __init__(self) -> None:
        if INSIDE_AGENT in os.environ:
            raise InputError(
                "importing the cost's module started another run; put the call to "
                '`rbj.launch` under `if __name__ == "__main__":`'
            )
        raise_open_file_limit()  # now, for the agents to inherit
        self.lost: dict[int, str] = {}
        self._areas: list[int] = []
        self._crashes = Crashes()
        self._emulator: LocalEmulator | None = None
        self._restarts: list[asyncio.TimerHandle] = []
        self._monitor: Monitor | None = None
        self._unread = b""
        short = len(os.fsencode(tempfile.gettempdir())) <= MAX_TEMP_PATH_BYTES
        self._folder = Path(tempfile.mkdtemp(prefix="rbj-", dir=None if short else "/tmp"))
        # In a session of their own, agents do not get the terminal's Ctrl-C before we have
        # their estimates. -P keeps a user's own `agents` folder from standing in for ours.
        self._server = subprocess.Popen(
            [sys.executable, "-P", "-m", "agents.forkserver", self._folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=os.environ | ONE_BLAS_THREAD | {INSIDE_AGENT: "1"},
            start_new_session=True,
        )
        assert self._server.stdin is not None and self._server.stdout is not None
        self._requests, self._exits = self._server.stdin, self._server.stdout

    async def start(self, job: Job) -> Monitor:
        from agents.runtime import bundle
        from launcher.deploy.capacity import require_room_for_local_run
        from launcher.files.atomic import write_atomically
        from launcher.run.monitor import Monitor

        if len(job.tasks) > MAX_AREAS:
            raise InputError(
                f"one machine runs at most {MAX_AREAS} areas, not {len(job.tasks)}; "
                "use fewer --areas, --hosts, or `rbj simulate`"
            )
        require_room_for_local_run(job)
        if job.settings.live:
            job, self._crashes = self._with_any_emulator(job), Crashes(is_live=True)
        self._areas = list(job.tasks)
        self._monitor = Monitor(job.run, self._address("monitor"))
        for area, others in job.routes.neighbours.items():
            wiring = bundle.Connections(
                publish=self._address(area),
                neighbours={other: bundle.Endpoint(self._address(other)) for other in others},
                monitor=bundle.Endpoint(self._monitor.address),
                state_dir=".",
                linger_s=1e9,  # a launcher stopped with Ctrl-Z still finds its agents later
            )
            write_atomically(self._folder / f"{area}.json", bundle.encode(job.bundle(area, wiring)))
        asyncio.get_running_loop().add_reader(self._exits, self._read_exits)
        for area in self._areas:
            self._request(area)
        return self._monitor

    def saved_reports(self) -> list[Report]:
        return []

    async def stop(self, logs: Path | None) -> None:
        if not self._exits.closed:
            asyncio.get_running_loop().remove_reader(self._exits)
        for restart in self._restarts:
            restart.cancel()
        with contextlib.suppress(OSError):  # logs are no reason to lose a result
            for log in self._folder.glob("*.log"):
                if logs is not None and log.stat().st_size:
                    logs.mkdir(exist_ok=True)
                    shutil.copyfile(log, logs / f"area-{log.name}")
        self.close()

    def close(self) -> None:
        """End the fork server, and with it every agent."""
        if self._monitor is not None:
            self._monitor.close()
        self._requests.close()
        if not self._areas:
            self._server.kill()  # it has no agents, and may still be importing
        self._server.wait()
        self._exits.close()
        if self._emulator is not None:
            self._emulator.close()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _with_any_emulator(self, job: Job) -> Job:
        from launcher.lab.replay.emulation import LocalEmulator, emulation_of, with_pmus_on_loopback
        from launcher.problems.grids.emulated_sources import is_emulated

        if not is_emulated(job.tracked):
            return job
        self._emulator = LocalEmulator(emulation_of(job, "127.0.0.1", 0))
        return with_pmus_on_loopback(job, self._emulator.port)

    def _address(self, name: int | str) -> str:
        return f"ipc://{self._folder}/{name}.sock"

    def _request(self, area: int) -> None:
        with contextlib.suppress(BrokenPipeError):  # `_read_exits` will find the server gone
            self._requests.write(b"%d\n" % area)

    def _read_exits(self) -> None:
        data = self._exits.read(65536)
        if not data:
            asyncio.get_running_loop().remove_reader(self._exits)
            self.lost |= dict.fromkeys(self._areas, "ended with the process that started it")
        *lines, self._unread = (self._unread + data).split(b"\n")
        for line in lines:
            area, status = map(int, line.split())
            self._on_exit(area, status)

    def _on_exit(self, area: int, status: int) -> None:
        if self._monitor is None or self._monitor.is_stopping:
            return
        crashes = self._crashes.add(area, time.monotonic())
        if cause := why_lost(status, crashes, self._folder / f"{area}.log"):
            self.lost[area] = cause
        else:
            loop = asyncio.get_running_loop()
            self._restarts.append(loop.call_later(backoff_s(crashes), self._request, area))
