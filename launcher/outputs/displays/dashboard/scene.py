"""All that the page shows. The monitor's loop writes it, and the server's thread reads it."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from agents.arrays import Floats
from launcher.job.tasks import Job
from launcher.outputs.displays.dashboard.drawing import Drawing
from launcher.outputs.displays.dashboard.history import FLAG_FRAMES, History
from launcher.outputs.displays.health import health_of
from launcher.outputs.displays.throughput import ThroughputWindow
from launcher.outputs.results.frames import FrameBlock
from launcher.outputs.results.roster import Roster

MAX_FLAGGED_SHOWN = 50
ROSTER_REFRESH_S = 0.2


@dataclass(frozen=True, eq=False)
class _Latest:
    """The last frame that was not skipped."""

    number: int
    time: str
    status: str
    missing: int
    points: Floats


class Scene:
    def __init__(self, job: Job, meter_rows: Mapping[str, int]) -> None:
        """`meter_rows` gives, for each meter's id, the row of a frame at which it sits."""
        sketch = job.problem.subject.sketch()
        self._run, self._phases, self._meter_rows = job.run, sketch.phases, meter_rows
        self._drawing = Drawing(sketch)
        self.bus_count = len(self._drawing.outline.names)
        self.grid = msgspec.json.encode(
            {
                "run": job.run,
                "name": job.problem.name,
                "phases": sketch.phases is not None,
                "flag_frames": FLAG_FRAMES,
                **msgspec.structs.asdict(self._drawing.outline),
            }
        )
        self._lock = threading.Lock()
        self._window, self._history = ThroughputWindow(), History(len(sketch.labels))
        self._latest: _Latest | None = None
        self._seen, self._due_s = (Roster(job), 0.0), 0.0

    def add(self, block: FrameBlock) -> None:
        with self._lock:
            if len(tried := np.flatnonzero(block.tried)):
                last = int(tried[-1])
                self._latest = _Latest(
                    self._history.count + last,
                    block.times[last],
                    block.statuses[last],
                    int(block.missing[last]),
                    block.points[last],
                )
            self._window.add(block, time.monotonic())
            self._history.add(block)

    def observe(self, roster: Roster, now_s: float) -> None:
        if now_s >= self._due_s:
            self._due_s = now_s + ROSTER_REFRESH_S
            self._seen = Roster(roster.job, dict(roster.latest), dict(roster.heard_s)), now_s

    def state(self, bus: int, as_angle: bool = False) -> bytes:
        """JSON, in which null stands for NaN."""
        rows = np.flatnonzero(self._drawing.buses == bus).tolist()
        names = ["" if self._phases is None else self._phases[row] for row in rows]
        with self._lock:
            latest, throughput = self._latest, self._window.measure(time.monotonic())
            latency = self._history.latency()
            curves = [
                self._history.voltage(name, row, as_angle)
                for name, row in zip(names, rows, strict=True)
            ]
            outliers = self._history.outliers()
        flagged = outliers.ranked()
        return msgspec.json.encode(
            {
                "run": self._run,
                "beat": throughput,
                "health": health_of(*self._seen),
                "frame": None if latest is None else self._frame(latest, rows),
                "latency": latency,
                "curves": curves,
                "flagged_count": len(flagged),
                "flagged": [
                    msgspec.structs.asdict(meter) | {"bus": self._bus_of(meter.id)}
                    for meter in flagged[:MAX_FLAGGED_SHOWN]
                ],
            }
        )

    def _frame(self, latest: _Latest, rows: list[int]) -> dict[str, Any]:
        real, imaginary = latest.points.T
        magnitudes = np.hypot(real, imaginary)
        return {
            "number": latest.number,
            "time": latest.time,
            "status": latest.status,
            "missing": latest.missing,
            "voltages": self._drawing.worst(magnitudes).round(4).tolist(),
            "vm": magnitudes[rows].tolist(),
            "va": np.degrees(np.arctan2(imaginary[rows], real[rows])).tolist(),
        }

    def _bus_of(self, meter: str) -> int | None:
        row = self._meter_rows.get(meter)
        return None if row is None else int(self._drawing.buses[row])
