"""rbj's commands, each in a real process, but forked from one that has done the imports.

Importing takes most of the time of a short command, and the tests run hundreds.
"""

import asyncio
import contextlib
import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from importlib import metadata
from pathlib import Path

ENTRY_POINTS = {each.name: each for each in metadata.distribution("rbj").entry_points}
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        __name__,
        "agents.runtime.loop",
        "launcher.cli.launch",
        "launcher.cli.main",
        "launcher.cli.present",
        "launcher.deploy.targets",
        "launcher.inputs.formats.opendss.engine",
        "launcher.outputs.report.page",
        "rbj",
        "typer.rich_utils",
    ]
)


class WarmProcess:
    """A command, or a module as with `python -m`. It acts like an `asyncio.subprocess.Process`."""

    def __init__(self, name, arguments, cwd=None):
        self._folder = tempfile.TemporaryDirectory(prefix="rbj-test-")
        self._streams = [Path(self._folder.name, stream) for stream in ("stdout", "stderr")]
        for path in self._streams:
            path.touch()
        setting = name, [*map(str, arguments)], cwd or ".", dict(os.environ), self._streams
        self._process = _CONTEXT.Process(target=_become, args=setting)
        self._process.start()
        self.pid, self._output = self._process.pid, None

    @property
    def returncode(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    async def wait(self):
        while self.returncode is None:
            await asyncio.sleep(0.01)
        return self.returncode

    async def communicate(self):
        await self.wait()
        return self.finish(0)

    def finish(self, patience_s):
        """Wait for the end, and return the standard output and error."""
        try:
            self._process.join(patience_s)
            assert self.returncode is not None, f"it did not end: {self._streams[1].read_text()}"
        finally:
            self.kill()
        if self._output is None:
            with self._folder:
                self._output = tuple(path.read_bytes() for path in self._streams)
        return self._output


def _become(name, arguments, cwd, environment, streams):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, path in enumerate(streams, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    tempfile.tempdir = None
    sys.argv = [name, *arguments]
    if name in ENTRY_POINTS:
        sys.exit(ENTRY_POINTS[name].load()())
    sys.modules.pop(name, None)  # what it imports stays loaded
    runpy.run_module(name, run_name="__main__")
