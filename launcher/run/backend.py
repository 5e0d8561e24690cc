"""Back ends only place, start and stop agents. Each has a file, and all keep this contract."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from agents import BAD_BUNDLE, DOWN_FOR_GOOD

if TYPE_CHECKING:  # a back end may be made before the slow imports, so as to overlap them
    from agents.messages.telemetry import Report
    from launcher.job.tasks import Job
    from launcher.run.monitor import Monitor

MAX_RESTARTS = 5
FIRST_BACKOFF_S = 0.05
# A live run has no end, so there only crashes that follow each other closely add up.
CRASHES_APART_S = 10.0


class Crashes:
    def __init__(self, is_live: bool = False) -> None:
        self._apart_s = CRASHES_APART_S if is_live else math.inf
        self._records: dict[object, tuple[int, float]] = {}

    def add(self, area: object, now_s: float) -> int:
        """How many count against the area, with this one."""
        count, last_s = self._records.get(area, (0, now_s))
        count = 1 if now_s - last_s > self._apart_s else count + 1
        self._records[area] = count, now_s
        return count


def backoff_s(crashes: int) -> float:
    return FIRST_BACKOFF_S * 2.0 ** (crashes - 1)


def why_lost(status: int, crashes: int, log: Path) -> str | None:
    """Why an agent that has exited is not to be restarted, or None if it is."""
    if status == DOWN_FOR_GOOD:
        return "crashed for good, as scheduled"
    if status != BAD_BUNDLE and crashes <= MAX_RESTARTS:
        return None
    cause = "could not start" if status == BAD_BUNDLE else f"crashed {crashes} times"
    try:
        return f"{cause} ({log.read_text(errors='replace').splitlines()[-1][:300]})"
    except (OSError, IndexError):  # it left no last words
        return cause


class Backend(Protocol):
    @property
    def lost(self) -> Mapping[int, str]:
        """The areas that will not come back, each with a phrase such as "crashed 6 times"."""

    async def start(self, job: Job) -> Monitor:
        """Open the monitor socket and start the agents. The back end closes it in `stop`."""

    def saved_reports(self) -> list[Report]:
        """The results that agents have left on disk, where the monitor could have missed them."""

    async def stop(self, logs: Path | None) -> None:
        """End every agent and keep any logs in a new folder. Called even if `start` failed."""
