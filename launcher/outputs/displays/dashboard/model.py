"""All that the page shows. The monitor's loop writes it, and the server's thread reads it."""

import threading
import time
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from agents.arrays import Floats
from launcher.job.tasks import Job
from launcher.outputs.displays.dashboard.history import FLAG_FRAMES, History, flagged_meters
from launcher.outputs.displays.health import health_of
from launcher.outputs.displays.throughput import ThroughputWindow
from launcher.outputs.report.positions import LEAST_LIVE_PU, edges_of, positions_of, vertices_of
from launcher.outputs.results.frames import FrameBlock
from launcher.outputs.results.roster import Roster
from launcher.problems.parts import Sketch

MAX_FLAGGED_SHOWN = 50
ROSTER_REFRESH_S = 0.2


class PageModel:
    def __init__(self, job: Job, meter_rows: Mapping[str, int]) -> None:
        """`meter_rows` gives, for each meter's id, the row of a frame at which it sits."""
        sketch = job.problem.subject.sketch()
        self._run, self._phases = job.run, sketch.phases
        vertices = vertices_of(sketch)
        self._buses, self.bus_count = np.array(vertices), max(vertices) + 1  # of each row
        self._meter_buses = {meter: vertices[row] for meter, row in meter_rows.items()}
        self.grid = msgspec.json.encode(_grid(job, sketch, vertices))
        self._lock = threading.Lock()
        self._window, self._history = ThroughputWindow(), History(len(sketch.labels))
        # The last frame that was not skipped: its number, its block, and its place there.
        self._latest: tuple[int, FrameBlock, int] | None = None
        self._seen, self._due_s = (Roster(job), 0.0), 0.0

    def add(self, block: FrameBlock) -> None:
        with self._lock:
            if len(tried := np.flatnonzero(block.tried)):
                last = int(tried[-1])
                self._latest = self._history.count + last, block, last
            self._window.add(block, time.monotonic())
            self._history.add(block)

    def observe(self, roster: Roster, now_s: float) -> None:
        if now_s >= self._due_s:
            self._due_s = now_s + ROSTER_REFRESH_S
            self._seen = Roster(roster.job, dict(roster.latest), dict(roster.heard_s)), now_s

    def state(self, bus: int, as_angle: bool = False) -> bytes:
        """JSON, in which null stands for NaN."""
        rows = np.flatnonzero(self._buses == bus).tolist()
        names = ["" if self._phases is None else self._phases[row] for row in rows]
        with self._lock:
            latest, throughput = self._latest, self._window.measure(time.monotonic())
            latency = self._history.latency()
            curves = [
                self._history.voltage(name, row, as_angle)
                for name, row in zip(names, rows, strict=True)
            ]
            count, outliers = self._history.count, tuple(self._history.outliers)
        flagged = flagged_meters(outliers, count - FLAG_FRAMES)
        shown = flagged[:MAX_FLAGGED_SHOWN]
        return msgspec.json.encode(
            {
                "run": self._run,
                "beat": throughput,
                "health": health_of(*self._seen),
                "frame": None if latest is None else self._frame(*latest, rows),
                "latency": latency,
                "curves": curves,
                "flagged_count": len(flagged),
                "flagged": [each | {"bus": self._meter_buses.get(each["id"])} for each in shown],
            }
        )

    def _frame(self, number: int, block: FrameBlock, place: int, rows: list[int]) -> dict[str, Any]:
        real, imaginary = block.points[place].T
        magnitudes = np.hypot(real, imaginary)
        return {
            "number": number,
            "time": block.times[place],
            "status": block.statuses[place],
            "missing": int(block.missing[place]),
            "voltages": self._worst(magnitudes).round(4).tolist(),
            "vm": magnitudes[rows].tolist(),
            "va": np.degrees(np.arctan2(imaginary[rows], real[rows])).tolist(),
        }

    def _worst(self, magnitudes: Floats) -> Floats:
        """For each bus, the magnitude of its phase that is furthest from 1 pu; NaN if none."""
        lowest, highest = np.full((2, self.bus_count), np.nan)
        np.fmin.at(lowest, self._buses, np.where(magnitudes < LEAST_LIVE_PU, np.nan, magnitudes))
        np.fmax.at(highest, self._buses, magnitudes)
        return np.asarray(np.where(1 - lowest > highest - 1, lowest, highest))


def _grid(job: Job, sketch: Sketch, vertices: list[int]) -> dict[str, Any]:
    """What never changes in a run. Each list but `edges` runs along the buses."""
    names, edges = list(dict.fromkeys(sketch.labels)), edges_of(sketch, vertices)
    areas = {bus: a for bus, a in zip(vertices, sketch.areas, strict=True) if a is not None}
    x, y = positions_of(vertices, edges, sketch.coordinates, side=1, decimals=6)[0].T.tolist()
    return {
        "run": job.run,
        "name": job.problem.name,
        "phases": sketch.phases is not None,
        "flag_frames": FLAG_FRAMES,
        "names": names,
        "areas": [areas.get(bus) for bus in range(len(names))],
        "x": x,
        "y": y,
        "edges": edges,
    }
