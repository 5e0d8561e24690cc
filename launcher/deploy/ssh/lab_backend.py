"""Agents on a lab's machines. They report through a reverse tunnel, and outlive the launcher."""

import asyncio
import contextlib
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgspec

from agents import ONE_BLAS_THREAD
from agents.arrays import from_plain
from agents.messages.telemetry import Report
from launcher.deploy.plan import PLAN_FILE, Plan, Posting, write_plan
from launcher.deploy.ssh.login import LOGINS_AT_ONCE, Session, all_or_first_error
from launcher.deploy.ssh.preparation import HostPayload
from launcher.files.errors import InputError
from launcher.job.tasks import Job
from launcher.run.monitor import Monitor

POLL_S = 1.0
RECONNECT_S = 3.0
STOP_TIMEOUT_S = 15.0


class SshBackend:
    """With `payload` it starts the agents; without, it takes up a run whose launcher was lost.

    The plan stays in `folder` for as long as any host may hold something of the run.
    """

    def __init__(
        self,
        plan: Plan,
        folder: Path,
        say: Callable[[str], None],
        payload: Sequence[HostPayload] = (),
    ) -> None:
        self._lost: dict[int, str] = {}
        self._is_tracking = False
        self._plan, self._folder, self._say, self._payload = plan, folder, say, payload
        self._monitor: Monitor | None = None
        self._hosts: list[_LabHost] = []
        self._watchers: list[asyncio.Task[None]] = []

    @property
    def lost(self) -> dict[int, str]:
        if self._is_tracking:  # frames are kept on no host, so there is nothing to wait for
            self.saved_reports()
        return self._lost

    async def start(self, job: Job) -> Monitor:
        self._is_tracking = job.tracked is not None
        self._monitor = self._plan.open_monitor()
        port, gate = self._monitor.address.rpartition(":")[2], asyncio.Semaphore(LOGINS_AT_ONCE)
        hosts = [_LabHost(posting, port, gate) for posting in self._plan.lab]
        try:
            await all_or_first_error(host.connect(bool(self._payload)) for host in hosts)
        except BaseException:
            await asyncio.gather(*(host.disconnect() for host in hosts))
            raise
        self._hosts = hosts
        if self._payload:
            write_plan(self._folder, self._plan)
            await all_or_first_error(map(_LabHost.start, hosts, self._payload))
        self._watchers = [asyncio.create_task(host.watch()) for host in hosts]
        return self._monitor

    def saved_reports(self) -> list[Report]:
        # `lost` changes only here, so that no verdict falls before the results have been seen.
        self._lost = {area: why for host in self._hosts for area, why in host.lost.items()}
        return [report for host in self._hosts for report in host.reports.values()]

    async def stop(self, logs: Path | None) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        await asyncio.gather(*self._watchers, return_exceptions=True)
        cleaned = await asyncio.gather(*(self._clean(host, logs) for host in self._hosts))
        if self._monitor is not None:
            self._monitor.close()
        if cleaned and all(cleaned):
            (self._folder / PLAN_FILE).unlink(missing_ok=True)

    async def _clean(self, host: "_LabHost", logs: Path | None) -> bool:
        try:
            texts = await host.stop()
        except InputError as error:
            self._say(
                f"warning: {error}. Its agents will end by themselves, and "
                f"`rbj monitor {shlex.quote(str(self._folder))}` will clean it up"
            )
            return False
        finally:
            await host.disconnect()
        with contextlib.suppress(OSError):  # logs are no reason to lose a result
            for name, text in texts.items():
                if logs is not None and text and re.fullmatch(r"(area-\d+|keeper)\.log", name):
                    logs.mkdir(exist_ok=True)
                    own_name = name.replace("keeper", host.posting.host.name)
                    (logs / own_name).write_text(text, encoding="utf-8")
        return True


class _LabHost:
    """The session with one host, opened again whenever it breaks, and what it last said."""

    def __init__(self, posting: Posting, monitor_port: str, gate: asyncio.Semaphore) -> None:
        self.posting = posting
        self.reports: dict[int, Report] = {}
        self.lost: dict[int, str] = {}
        # From a port on the host's loopback to the monitor's port on ours.
        self._tunnel = f"127.0.0.1:{posting.monitor_port}:127.0.0.1:{monitor_port}"
        self._gate = gate
        self._session: Session | None = None

    async def connect(self, needs_tunnel: bool = False) -> Session:
        """A dead session may still hold the tunnel's port; results then come by `watch` alone."""
        if self._session is None:
            self._session = Session(self.posting.host, self._gate)
            try:
                await self._session.open("-R", self._tunnel)
                if needs_tunnel:
                    self._session.require_tunnel(self.posting.monitor_port)
            except BaseException:
                await self.disconnect()
                raise
        return self._session

    async def disconnect(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    async def start(self, payload: HostPayload) -> None:
        await self._ask("start", **asdict(payload), environment=ONE_BLAS_THREAD)

    async def watch(self) -> None:
        while True:
            try:
                self._take(await self._ask("status"))
                await asyncio.sleep(POLL_S)
            except InputError:
                await self.disconnect()
                await asyncio.sleep(RECONNECT_S)

    async def stop(self) -> Any:
        """The host's logs, by name. A session that broke unnoticed gets one more try."""
        if self._session is not None:
            with contextlib.suppress(InputError):
                return await self._ask("stop", timeout_s=STOP_TIMEOUT_S)
            await self.disconnect()
        return await self._ask("stop", timeout_s=STOP_TIMEOUT_S)

    async def _ask(self, verb: str, **arguments: Any) -> Any:
        session = await self.connect()
        return await session.ask(verb, folder=self.posting.folder, **arguments)

    def _take(self, status: dict[str, Any]) -> None:
        last_words = "".join(status["keeper"].strip().splitlines()[-1:])[:300]
        abandoned = f"was ended from outside{f' ({last_words})' if last_words else ''}"
        for area in self.posting.areas:
            with contextlib.suppress(KeyError, ValueError, msgspec.DecodeError):
                text = status["results"][str(area)]
                report = msgspec.json.decode(text, type=Report, dec_hook=from_plain)
                if report.id == area:
                    self.reports[area] = report
            ending = status["endings"].get(str(area), None if status["running"] else abandoned)
            if ending and not (area in self.reports and self.reports[area].state == "converged"):
                self.lost[area] = f"on {self.posting.host.name} {ending}"
