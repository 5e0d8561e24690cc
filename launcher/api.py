"""Running a problem from Python: from a script, or from a notebook whose event loop is running."""

import asyncio
import contextlib
import os
import threading
import warnings
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Callable,
    Generator,
    Iterator,
)
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from launcher.deploy.local import LocalBackend
from launcher.files.errors import InputError
from launcher.job.settings import Settings
from launcher.job.tasks import Job
from launcher.job.tracking import job_for
from launcher.outputs.displays.outlets import Outlets, open_displays
from launcher.outputs.results.result import Result
from launcher.problems.loading.problems import reloaded
from launcher.problems.parts import Problem
from launcher.run import simulator
from launcher.run.frame_stream import Frame, FrameStream
from launcher.run.supervision import run
from launcher.run.tracker import Audience


def launch(
    problem: Problem, *, out: Path | str | None = None, report: bool = True, **options: Any
) -> Result:
    """Solve in one process for each area, and wait for the result.

    `options` are the flags of `rbj-launch`: `algorithm`, `exchange`, `reject_outliers`, `cost`,
    `nu`, `delta`, `unweighted`,
    `step`, `curvature`, `preset`, `loss`, `burst`, `delay_ms`, `jitter_ms`, `netem`, `seed`, `tol`,
    `timeout_s` and `verify`. A run folder is written only if `out` names one, and it holds
    `report.html` unless `report` is false.
    """
    outlets = _outlets(options)
    job, interrupted = _job(problem, options), threading.Event()
    # A thread of its own has an event loop of its own, whatever the caller's is doing.
    with contextlib.closing(LocalBackend()) as backend, ThreadPoolExecutor(1) as pool:
        try:
            running = _shown_run(job, backend, _path(out), outlets, interrupted.is_set)
            result = pool.submit(asyncio.run, running).result()
        finally:
            interrupted.set()
    return _reported(result, report)


async def launch_async(
    problem: Problem, *, out: Path | str | None = None, report: bool = True, **options: Any
) -> Result:
    """`launch`, to be awaited. Cancelling it ends the agents."""
    outlets = _outlets(options)
    job = _job(problem, options)
    with contextlib.closing(LocalBackend()) as backend:
        result = await _shown_run(job, backend, _path(out), outlets)
    return await asyncio.to_thread(_reported, result, report)


def simulate(
    problem: Problem,
    *,
    rounds: int | None = None,
    wake_spread: float = 1.0,
    out: Path | str | None = None,
    report: bool = True,
    **options: Any,
) -> Result:
    """Solve in this process, on virtual time. It takes the same `options` as `launch`."""
    outlets = _outlets(options)
    job = _job(problem, options)
    with open_displays(job, outlets, _warn) as displays:
        audience = Audience(displays.frame_observers)
        result = simulator.simulate(
            job, rounds, wake_spread, _path(out), displays.observers, audience=audience
        )
    return _reported(result, report)


def track(
    problem: Problem,
    series: Any = None,
    *,
    out: Path | str | None = None,
    report: bool = True,
    **options: Any,
) -> Generator[Frame, None, None]:
    """Follow a grid through a series, and yield each frame in order as it ends.

    `series` is a path, a DataFrame in the wide shape, or an iterable of `(time, {id: value})`;
    or give `live=True`. The `options` are those of `launch`, and `rate_hz`, `frames`, `hold_s`,
    `wait_ms`, `record_every`, `dashboard`, `publish` and `metrics`. Closing the iterator ends
    the agents.
    """
    outlets = _outlets(options)
    job = _tracking_job(problem, series, options)

    def frames() -> Generator[Frame, None, None]:
        with _stream(job, _path(out), report, outlets) as stream:
            while (block := stream.next_frames()) is not None:
                yield from block

    return frames()


async def track_async(
    problem: Problem,
    series: Any = None,
    *,
    out: Path | str | None = None,
    report: bool = True,
    **options: Any,
) -> AsyncGenerator[Frame, None]:
    """`track`, for `async for`. Its `series` may be an asynchronous iterable too."""
    if isinstance(series, AsyncIterable):
        series = _awaited(aiter(series), asyncio.get_running_loop())
    stack = contextlib.ExitStack()
    try:
        outlets = _outlets(options)
        job = _tracking_job(problem, series, options)
        stream = stack.enter_context(_stream(job, _path(out), report, outlets))
        while (block := await asyncio.to_thread(stream.next_frames)) is not None:
            for frame in block:
                yield frame
    finally:
        await asyncio.to_thread(stack.close)


def _awaited(items: AsyncIterator[Any], loop: asyncio.AbstractEventLoop) -> Iterator[Any]:
    """For another thread to read."""

    async def following() -> Any:
        return await anext(items, loop)

    while (item := asyncio.run_coroutine_threadsafe(following(), loop).result()) is not loop:
        yield item


def _tracking_job(problem: Problem, series: Any, options: dict[str, Any]) -> Job:
    if series is None and not options.get("live"):
        raise InputError("give a series to track, or live=True")
    return _job(problem, options | {"series": series})


@contextlib.contextmanager
def _stream(job: Job, out: Path | None, report: bool, outlets: Outlets) -> Iterator[FrameStream]:
    async def running(audience: Audience, is_stopped: Callable[[], bool]) -> Result:
        with contextlib.closing(LocalBackend()) as backend:
            result = await _shown_run(job, backend, out, outlets, is_stopped, audience)
        _reported(result, report)
        if result.is_cut_short and not is_stopped():
            raise RuntimeError(f"tracking ended early: {result.reason}")
        return result

    with contextlib.closing(FrameStream(running)) as stream:
        yield stream


async def _shown_run(
    job: Job,
    backend: LocalBackend,
    out: Path | None,
    outlets: Outlets,
    is_stopped: Callable[[], bool] = lambda: False,
    audience: Audience | None = None,
) -> Result:
    audience = audience or Audience()
    with contextlib.ExitStack() as stack:
        displays = stack.enter_context(open_displays(job, outlets, _warn))
        audience = Audience([*displays.frame_observers, *audience.observers], audience.is_full)
        result = await run(job, backend, out, displays.observers, is_stopped, audience)
        await asyncio.to_thread(stack.pop_all().close)  # a broker may take some seconds
    return result


def _outlets(options: dict[str, Any]) -> Outlets:
    """Taken out of the options. A port may be a number."""
    given = {name: options.pop(name, None) for name in ("dashboard", "publish", "metrics")}
    return Outlets(**{name: str(value) for name, value in given.items() if value is not None})


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=2)


def _reported(result: Result, wanted: bool) -> Result:
    """A report that cannot be written is no reason to lose the result."""
    if wanted and result.folder is not None:
        try:
            from launcher.outputs.report import write_report

            write_report(result.folder)
        except Exception as error:
            warnings.warn(f"no report was written: {error}", RuntimeWarning, stacklevel=3)
    return result


def _job(problem: Problem, options: dict[str, Any]) -> Job:
    if not isinstance(problem, Problem):
        kind = type(problem).__name__
        raise InputError(f"the problem is a {kind}; make one with rbj.load or rbj.custom_problem")
    problem = reloaded(problem, options.pop("partial", None), options.pop("pseudo", None))
    series = options.pop("series", None)
    path = Path(series) if isinstance(series, str | os.PathLike) else None
    return job_for(problem, Settings.of(problem.built_in, series=path, **options), series=series)


def _path(out: Path | str | None) -> Path | None:
    return None if out is None else Path(out)
