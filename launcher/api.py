"""Running a problem from Python: from a script, or from a notebook whose event loop is running."""

import asyncio
import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from launcher import simulator
from launcher.backends.local import LocalBackend
from launcher.job import Job, make_job
from launcher.problem import Problem
from launcher.result import Result
from launcher.run import run
from launcher.settings import Settings


def launch(problem: Problem, *, out: Path | str | None = None, **options: Any) -> Result:
    """Solve in one process for each area, and wait for the result.

    `options` are the flags of `rbj-launch`: `algorithm`, `cost`, `nu`, `delta`, `unweighted`,
    `step`, `curvature`, `preset`, `loss`, `burst`, `delay_ms`, `jitter_ms`, `netem`, `seed`, `tol`,
    `timeout_s` and `verify`. A run folder is written only if `out` names one.
    """
    job, interrupted = _job(problem, options), threading.Event()
    # A thread of its own has an event loop of its own, whatever the caller's is doing.
    with contextlib.closing(LocalBackend()) as backend, ThreadPoolExecutor(1) as pool:
        try:
            running = run(job, backend, _path(out), is_interrupted=interrupted.is_set)
            return pool.submit(asyncio.run, running).result()
        finally:
            interrupted.set()


async def launch_async(
    problem: Problem, *, out: Path | str | None = None, **options: Any
) -> Result:
    """`launch`, to be awaited. Cancelling it ends the agents."""
    job = _job(problem, options)
    with contextlib.closing(LocalBackend()) as backend:
        return await run(job, backend, _path(out))


def simulate(
    problem: Problem,
    *,
    rounds: int | None = None,
    wake_spread: float = 1.0,
    out: Path | str | None = None,
    **options: Any,
) -> Result:
    """Solve in this process, on virtual time. It takes the same `options` as `launch`."""
    return simulator.simulate(_job(problem, options), rounds, wake_spread, _path(out))


def _job(problem: Problem, options: dict[str, Any]) -> Job:
    return make_job(problem, Settings.of(problem.built_in, **options))


def _path(out: Path | str | None) -> Path | None:
    return None if out is None else Path(out)
