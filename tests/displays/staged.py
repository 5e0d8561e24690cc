"""Jobs, frames and reports made by hand, for displays to show."""

import functools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import rbj
from agents.messages.telemetry import LinkReport, Report
from agents.sources.health import SourceReport
from launcher.job.settings import Settings
from launcher.job.tracking import job_for
from launcher.outputs.results.frames import FrameBlock, Outliers
from launcher.outputs.results.roster import Roster
from launcher.problems.parts import Sketch

EPOCH_S = 1_800_000_000


@functools.cache
def feeder_job():
    return job_for(rbj.load("ieee123"), Settings(live=True))


def job_drawn_as(labels, phases=None, **names):
    """The feeder's areas, with these buses in a row in place of its own."""
    job = feeder_job()
    edges = [(row, row + 1) for row in range(len(labels) - 1)]
    sketch = Sketch("grid", labels, [1] * len(labels), edges, phases)
    subject = SimpleNamespace(sketch=lambda: sketch)
    return replace(job, problem=replace(job.problem, subject=subject, **names))


def block(voltages, first=0, status="converged", latency_ms=40.0, flagged=()):
    """`voltages` is frames × rows, complex. Each id in `flagged` is bad in every frame."""
    voltages = np.asarray(voltages, complex)
    count = len(voltages)
    seconds = EPOCH_S + (first + np.arange(count)) / 10
    times = np.datetime_as_string((1000 * seconds).astype("datetime64[ms]"), timezone="UTC")
    points = np.stack([voltages.real, np.where(np.isnan(voltages), np.nan, voltages.imag)], 2)
    frames = np.repeat(np.arange(count), len(flagged))
    numbers = (np.full(len(frames), value) for value in (1.25, 1.0, -25.0))
    outliers = Outliers(frames, list(flagged) * count, *numbers)
    ones = np.ones(count, np.int64)
    latencies_ms = np.broadcast_to(np.nan if status == "skipped" else latency_ms, count)
    return FrameBlock(
        times.tolist(),
        seconds,
        [status] * count,
        latencies_ms,
        ones,
        2.5 * ones,
        3 * ones,
        points,
        outliers,
    )


def roster_of(job, now_s, dead=(), cut=(), sources=None):
    """All is well, but for areas that have been `dead` and links that have been `cut` for 9 s."""
    roster = Roster(job)
    for area, task in job.tasks.items():
        links = {
            other: LinkReport(70, 30, 0, 0, {}, 9.0 * (other in dead or {area, other} in cut))
            for other in task.linked
        }
        usual = (SourceReport(f"c37118://pmu/{area}", "ok", lag_ms=4.0),)
        counts = dict.fromkeys(["incarnation", "clock_s", "updates", "sent", "sent_bytes"], 0)
        report = Report(
            **counts,
            **dict.fromkeys(["pid", "unrest", "cost"]),
            run=job.run,
            id=area,
            host="",
            state="running",
            reason="",
            still=False,
            links=links,
            x=np.zeros(task.own),
            sources=(sources or {}).get(area, usual),
        )
        assert roster.post(report, now_s - 9.0 * (area in dead))
    return roster
