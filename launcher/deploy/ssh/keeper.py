"""Keeps a lab host's agents running, with or without the launcher, and ends when they have.

It runs in the folder that holds the bundles, and its arguments are the areas' ids. A crashed agent
is restarted with a back-off. `ending-N.txt` says why an area will not come back. With `--live` it
forgets old crashes, and runs any emulated PMUs that the folder describes.
"""

import contextlib
import multiprocessing
import os
import sys
import time
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from agents.runtime.atomic import replace_file
from agents.runtime.loop import run_bundle
from launcher.run.backend import Crashes, backoff_s, why_lost


def keep(areas: list[str], is_live: bool = False) -> None:
    crashes = Crashes(is_live)
    running = {area: _start(area, 0.0) for area in areas}
    while running:
        wait([process.sentinel for process in running.values()])
        for area, process in list(running.items()):
            if process.exitcode is None:
                continue
            count = crashes.add(area, time.monotonic())
            if ending := _ending(area, process.exitcode, count):
                del running[area]
                _bundle(area).unlink(missing_ok=True)  # its key has served
                replace_file(Path(f"ending-{area}.txt"), ending.encode())
            else:
                running[area] = _start(area, backoff_s(count))


def _start(area: str, delay_s: float) -> BaseProcess:
    process = multiprocessing.get_context("fork").Process(target=_be_agent, args=(area, delay_s))
    process.start()
    return process


def _be_agent(area: str, delay_s: float) -> None:
    log = os.open(_log(area), os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    for stream in (1, 2):
        os.dup2(log, stream)
    time.sleep(delay_s)
    sys.exit(run_bundle(_bundle(area)))


def _ending(area: str, status: int, crashes: int) -> str | None:
    if status == 0:
        return "ended before it had converged"  # said only if its result bears that out
    return why_lost(status, crashes, _log(area))


def _bundle(area: str) -> Path:
    return Path(f"bundle-{area}.json")


def _log(area: str) -> Path:
    return Path(f"area-{area}.log")


def main(arguments: list[str]) -> None:
    is_live = "--live" in arguments
    with contextlib.ExitStack() as stack:
        if is_live:
            from launcher.lab.replay.emulation import EMULATION_FILE, LocalEmulator

            if (path := Path(EMULATION_FILE)).exists():
                stack.callback(LocalEmulator(path.read_bytes()).close)
        keep([area for area in arguments if area != "--live"], is_live)


if __name__ == "__main__":
    main(sys.argv[1:])
