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
from launcher.outputs.displays.opening import open_displays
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
    request, interrupted = _Request(problem, out, report, options), threading.Event()
    # A thread of its own has an event loop of its own, whatever the caller's is doing.
    with ThreadPoolExecutor(1) as pool:
        try:
            result = pool.submit(asyncio.run, request.run(Audience(), interrupted.is_set)).result()
        finally:
            interrupted.set()
    return request.reported(result)


async def launch_async(
    problem: Problem, *, out: Path | str | None = None, report: bool = True, **options: Any
) -> Result:
    """`launch`, to be awaited. Cancelling it ends the agents."""
    request = _Request(problem, out, report, options)
    result = await request.run(Audience(), lambda: False)
    return await asyncio.to_thread(request.reported, result)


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
    request = _Request(problem, out, report, options)
    with open_displays(request.job, _warn, **request.flags) as displays:
        audience = Audience(displays.frame_observers)
        result = simulator.simulate(
            request.job, rounds, wake_spread, request.out, displays.observers, audience=audience
        )
    return request.reported(result)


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
    request = _Request(problem, out, report, _with_series(options, series))

    def frames() -> Generator[Frame, None, None]:
        with contextlib.closing(FrameStream(request.track)) as stream:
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
    stream = FrameStream(_Request(problem, out, report, _with_series(options, series)).track)
    try:
        while (block := await asyncio.to_thread(stream.next_frames)) is not None:
            for frame in block:
                yield frame
    finally:
        await asyncio.to_thread(stream.close)


def _awaited(items: AsyncIterator[Any], loop: asyncio.AbstractEventLoop) -> Iterator[Any]:
    """For another thread to read."""

    async def following() -> Any:
        return await anext(items, loop)

    while (item := asyncio.run_coroutine_threadsafe(following(), loop).result()) is not loop:
        yield item


def _with_series(options: dict[str, Any], series: Any) -> dict[str, Any]:
    if series is None and not options.get("live"):
        raise InputError("give a series to track, or live=True")
    return options | {"series": series}


class _Request:
    """A call's arguments, checked and made into a job."""

    def __init__(
        self, problem: Problem, out: Path | str | None, report: bool, options: dict[str, Any]
    ) -> None:
        given = {name: options.pop(name, None) for name in ("dashboard", "publish", "metrics")}
        # A port may be a number.
        self.flags = {name: str(x) for name, x in given.items() if x is not None}
        self.job = _job(problem, options)
        self.out, self._wants_report = None if out is None else Path(out), report

    async def run(self, audience: Audience, is_stopped: Callable[[], bool]) -> Result:
        with contextlib.closing(LocalBackend()) as backend, contextlib.ExitStack() as stack:
            shown = stack.enter_context(open_displays(self.job, _warn, **self.flags))
            audience = Audience([*shown.frame_observers, *audience.observers], audience.is_full)
            result = await run(self.job, backend, self.out, shown.observers, is_stopped, audience)
            await asyncio.to_thread(stack.pop_all().close)  # a broker may take some seconds
        return result

    async def track(self, audience: Audience, is_stopped: Callable[[], bool]) -> Result:
        result = self.reported(await self.run(audience, is_stopped))
        if result.is_cut_short and not is_stopped():
            raise RuntimeError(f"tracking ended early: {result.reason}")
        return result

    def reported(self, result: Result) -> Result:
        """A report that cannot be written is no reason to lose the result."""
        if self._wants_report and result.folder is not None:
            try:
                from launcher.outputs.report import write_report

                write_report(result.folder)
            except Exception as error:
                warnings.warn(f"no report was written: {error}", RuntimeWarning, stacklevel=3)
        return result


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=2)


def _job(problem: Problem, options: dict[str, Any]) -> Job:
    if not isinstance(problem, Problem):
        kind = type(problem).__name__
        raise InputError(f"the problem is a {kind}; make one with rbj.load or rbj.custom_problem")
    problem = reloaded(problem, options.pop("partial", None), options.pop("pseudo", None))
    series = options.pop("series", None)
    path = Path(series) if isinstance(series, str | os.PathLike) else None
    return job_for(problem, Settings.of(problem.built_in, series=path, **options), series=series)
