"""Agents that something else has started from a plan: Compose, Swarm, systemd or a person."""

from pathlib import Path

from agents.messages.telemetry import Report
from agents.runtime.storage import load_result
from launcher.deploy.plan import Plan, area_folder
from launcher.job.tasks import Job
from launcher.run.monitor import Monitor


class PlannedBackend:
    def __init__(self, plan: Plan, folder: Path) -> None:
        self.lost: dict[int, str] = {}
        self._plan, self._folder = plan, folder
        # Opened now, so that a second monitor is refused before it makes a run folder.
        self._monitor = plan.open_monitor()
        self._timeout_s = 0.0

    async def start(self, job: Job) -> Monitor:
        self._timeout_s = job.settings.timeout_s
        return self._monitor

    def saved_reports(self) -> list[Report]:
        saved = (load_result(area_folder(self._folder, a), a) for a in self._plan.area_keys)
        reports = [last for last in saved if last is not None and last.run == self._plan.run]
        # Any other agent that has ended may be on its way back.
        self.lost = {
            last.id: "ran out of time"
            for last in reports
            if last.final and last.state == "running" and last.clock_s > self._timeout_s
        }
        return reports

    async def stop(self, logs: Path | None) -> None:
        self._monitor.close()
