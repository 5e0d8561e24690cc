"""Worker processes that end with the sweep, however it ends."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection

from launcher.files.errors import InputError
from launcher.lab.sweep.experiments import SweepPlan
from launcher.lab.sweep.journal import Journal
from launcher.lab.sweep.trial import TrialResult, play


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def play_missing(
    plan: SweepPlan, journal: Journal, workers: int, on_run: Callable[[], None]
) -> None:
    """Add to the journal each run that it lacks, in no fixed order."""
    points = plan.points()
    missing = [trial for trial in plan.trials() if trial not in journal.records]
    waiting = ((place, points[place], seed) for place, seed in missing)
    running: set[Future[TrialResult]] = set()
    with _pool(workers) as pool:
        while True:
            with _ctrl_c_held_back():
                room = 2 * workers - len(running)
                running |= {pool.submit(play, *each) for each in itertools.islice(waiting, room)}
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                journal.add(future.result())
                on_run()


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    """Workers watch a pipe that only this process holds open, so even SIGKILL ends them."""
    context = multiprocessing.get_context("spawn")
    watched, held = context.Pipe(duplex=False)
    with watched, held, ProcessPoolExecutor(workers, context, _watch, (watched,)) as pool:
        try:
            yield pool
        except BrokenProcessPool:
            raise InputError(
                "a worker was killed, perhaps for want of memory; run the same command again to "
                "resume, with fewer --jobs"
            ) from None
        finally:
            held.close()


def _watch(lifeline: Connection) -> None:
    def end_with_it() -> None:
        lifeline.poll(None)
        os._exit(0)

    threading.Thread(target=end_with_it, daemon=True).start()


@contextlib.contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A worker that starts in here inherits the mask, and so leaves Ctrl-C to its parent."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
