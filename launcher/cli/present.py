"""What surrounds any run at the command line: Ctrl-C, progress, the summary, the exit status."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn

import typer

from launcher.cli.options import OutputFlags
from launcher.cli.terminal import printable, say
from launcher.cli.views.live_view import live_view
from launcher.cli.views.progress import frame_progress, progress_view
from launcher.cli.views.summary import summary
from launcher.files.atomic import claim_folder, release_folder
from launcher.job.tasks import Job
from launcher.outputs.displays.opening import open_displays
from launcher.outputs.results.result import Result
from launcher.outputs.results.roster import Observer
from launcher.outputs.results.run_folder import new_folder
from launcher.run.tracker import Audience

# Takes the run folder, the observers, a function that says whether to stop early, and who
# is told of finished frames.
Runner = Callable[[Path, Sequence[Observer], Callable[[], bool], Audience], Result]


def present(job: Job, runner: Runner, outputs: OutputFlags, metrics: str | None = None) -> NoReturn:
    with contextlib.ExitStack() as stack:
        opening = open_displays(job, _warn, outputs.dashboard, outputs.publish, metrics)
        displays = stack.enter_context(opening)
        observers, frame_observers = displays.observers, displays.frame_observers
        require_unused(outputs.out)
        out = outputs.out or new_folder()
        say(_opening(job))
        if displays.dashboard_url is not None:
            say(f"dashboard: {displays.dashboard_url}")
        if job.tracked is None:
            observers.append(stack.enter_context(progress_view()))
        elif job.settings.live:
            observe, add = stack.enter_context(live_view())
            observers.append(observe)
            frame_observers.append(add)
        else:
            frame_observers.append(stack.enter_context(frame_progress(lambda: _frames_due(job))))
        is_interrupted = stack.enter_context(_interruption())
        result = runner(out, observers, is_interrupted, Audience(frame_observers))
    if outputs.as_json:
        say(summary(result))
        sys.stdout.buffer.write(result.to_json())
    else:
        print(printable(summary(result)))
    sys.stdout.flush()
    if not outputs.no_report:
        _write_report(out)
    raise typer.Exit(0 if result.converged else 1)


def _warn(text: str) -> None:
    say(f"warning: {text}")


def _frames_due(job: Job) -> int | None:
    known = job.settings.frames, job.series.frames_expected if job.series else None
    return min((count for count in known if count is not None), default=None)


def require_unused(out: Path | None) -> None:
    """Refuse a folder that holds anything, before any talk of a run that will not happen."""
    if out is not None:
        claim_folder(out)
        release_folder(out)


def _write_report(folder: Path) -> None:
    """The result is already safe, so nothing that happens here may change the exit status."""
    try:
        from launcher.outputs.report import write_report

        write_report(folder)
    except (Exception, KeyboardInterrupt) as error:
        say(f"warning: no report was written: {str(error) or type(error).__name__}")


def _opening(job: Job) -> str:
    links = len(job.routes.shared)
    areas = f"{len(job.tasks)} area{'s' * (len(job.tasks) > 1)}, {links} link{'s' * (links != 1)}"
    faults = [f"{100 * job.settings.loss:g}% loss"]
    if job.settings.netem is not None:
        faults = [*faults * (job.settings.loss > 0), f"faults from {job.settings.netem}"]
    headline = ", ".join([f"{job.problem.name}: {areas}", *faults])
    return "\n".join([headline, *(f"note: {note}" for note in job.problem.notes)])


@contextlib.contextmanager
def _interruption() -> Iterator[Callable[[], bool]]:
    """The first Ctrl-C or SIGTERM ends the run and keeps its estimate; a second ends it at once."""
    interrupted = threading.Event()

    def interrupt(*_: object) -> None:
        interrupted.set()
        handlers.close()

    with contextlib.ExitStack() as handlers:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # Respect nohup.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                handlers.callback(signal.signal, number, signal.signal(number, interrupt))
        yield interrupted.is_set
