"""Starts the agents of a local run: it imports once, then forks a process for each bundle.

It never sees the problem, so each agent holds its own bundle and nothing more. The launcher
writes an area's id on a line of standard input; this answers `ID STATUS` when that agent has
ended. When standard input closes, however the launcher went, every agent is ended and the run's
private folder is removed.
"""

import contextlib
import gc
import os
import select
import shutil
import signal
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

GRACE_S = 1.0


class Server:
    def __init__(self, folder: Path, run_bundle: Callable[[Path, int], int]) -> None:
        self._folder, self._run_bundle = folder, run_bundle
        self._areas: dict[int, int] = {}  # by pid
        # Only this process keeps the writing end, so agents see it close if we are killed.
        self._lifeline, self._lifeline_end = os.pipe()
        self._wakeups, wakeups_end = os.pipe()
        os.set_blocking(wakeups_end, False)
        signal.set_wakeup_fd(wakeups_end)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    def serve(self) -> None:
        unfinished = b""
        while True:
            ready, _, _ = select.select([0, self._wakeups], [], [])
            if self._wakeups in ready:
                self._reap()
            if 0 in ready:
                data = os.read(0, 65536)
                if not data:
                    return
                *lines, unfinished = (unfinished + data).split(b"\n")
                for line in lines:
                    self._fork(int(line))

    def shut_down(self) -> None:
        """Ask, and after a moment insist."""
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        os.close(self._lifeline_end)
        deadline_s = time.monotonic() + GRACE_S
        while self._areas and (left_s := deadline_s - time.monotonic()) > 0:
            if select.select([self._wakeups], [], [], left_s)[0]:
                self._reap()
        for pid in self._areas:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
        shutil.rmtree(self._folder, ignore_errors=True)

    def _fork(self, area: int) -> None:
        pid = os.fork()
        if pid == 0:
            self._become_agent(area)
        self._areas[pid] = area

    def _become_agent(self, area: int) -> NoReturn:
        status = 1
        try:
            signal.set_wakeup_fd(-1)
            for number in (signal.SIGCHLD, signal.SIGTERM):
                signal.signal(number, signal.SIG_DFL)
            os.close(self._lifeline_end)
            log = os.open(self._folder / f"{area}.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
            for source, target in ((os.open(os.devnull, os.O_RDONLY), 0), (log, 1), (log, 2)):
                os.dup2(source, target)
            status = self._run_bundle(self._folder / f"{area}.json", self._lifeline)
        except BaseException:
            traceback.print_exc()
        finally:
            with contextlib.suppress(OSError):
                sys.stdout.flush()
            os._exit(status)

    def _reap(self) -> None:
        os.read(self._wakeups, 65536)
        while self._areas:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if pid == 0:
                return
            with contextlib.suppress(BrokenPipeError):
                os.write(1, b"%d %d\n" % (self._areas.pop(pid), os.waitstatus_to_exitcode(status)))


def main() -> NoReturn:
    gc.disable()  # the launcher is waiting, and imports leave little garbage
    from agents.runtime.loop import run_bundle
    from agents.runtime.rehearsal import rehearse

    rehearse()
    gc.freeze()  # or the collector would copy every page into every agent
    gc.enable()
    server = Server(Path(sys.argv[1]), run_bundle)
    try:
        server.serve()
    finally:
        server.shut_down()
    os._exit(0)  # the launcher is waiting, and there is nothing to tidy


if __name__ == "__main__":
    main()
