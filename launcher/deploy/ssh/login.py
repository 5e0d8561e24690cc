"""One login to a lab host through the system's `ssh`, with `remote_script.py` at the far end."""

import asyncio
import contextlib
import json
import os
import re
import shlex
import tempfile
from collections.abc import Awaitable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from launcher.deploy.hosts import Host
from launcher.deploy.ssh import remote_script
from launcher.files.errors import InputError

T = TypeVar("T")

CONNECT_TIMEOUT_S = 15
LOGIN_TIMEOUT_S = 22.0
ANSWER_TIMEOUT_S = 60.0
MAX_ANSWER_BYTES = 256 * 2**20
SSH_FAILED = 255
# A gate such as sshd's MaxStartups, on a jump host, turns away more logins than this at once.
LOGINS_AT_ONCE = 8
OPTIONS = (
    "BatchMode=yes",
    f"ConnectTimeout={CONNECT_TIMEOUT_S}",
    "ServerAliveInterval=5",
    "ServerAliveCountMax=4",
    "RemoteCommand=none",
    # A forwarding in the user's config fails whenever another login holds its port. That must not
    # end ours, so we read of our own tunnel's fate in ssh's messages.
    "ExitOnForwardFailure=no",
    "LogLevel=INFO",
)
# Like `python -`, but the program takes only the first line of the input, and requests follow.
LOADER = "import json,sys;exec(json.loads(sys.stdin.readline()))"
# What ssh says, and what we make of it.
DIAGNOSES = {
    "Host key verification failed": (
        "has a host key that is unknown or has changed",
        "Run `ssh {name}` once, and check the key",
    ),
    "Permission denied": (
        "refused the login",
        "Make `ssh {name}` work with no password: use ssh-copy-id, or load your key with ssh-add",
    ),
}
NO_TUNNEL = (
    "refused the tunnel to the monitor",
    "Set AllowTcpForwarding in its sshd_config, or use `rbj plan --for systemd`",
)
ABOUT_FORWARDING = re.compile(r"forwarding|^bind |cannot listen to|cannot bind to")
UNREACHABLE = "cannot be reached", "Check its name, and that `ssh {name}` works"
NO_PYTHON = (
    "could not run Python",
    "Install Python 3.11 or later there, and set `python` if it is not python3",
)


def host_error(host: Host, cause: str) -> InputError:
    return InputError(f"host {host.name} {cause}")


class Session:
    """All that varies goes over standard input, so no shell sees more than the Python's path."""

    def __init__(self, host: Host, gate: asyncio.Semaphore) -> None:
        self.host, self._gate = host, gate
        self._process: asyncio.subprocess.Process | None = None
        self._unanswered = 0
        self._complaints = tempfile.TemporaryFile()  # noqa: SIM115 (until `close`)

    async def open(self, *tunnel: str) -> None:
        """`tunnel` is ssh's options for one."""
        # ClearAllForwardings would clear our tunnel along with the user's.
        options = [f"-oClearAllForwardings={'no' if tunnel else 'yes'}", *tunnel]
        async with self._gate:
            try:
                self._process = await asyncio.create_subprocess_exec(
                    *ssh_command(self.host, options),
                    stdin=asyncio.subprocess.PIPE,
                    stdout=asyncio.subprocess.PIPE,
                    stderr=self._complaints,
                    limit=MAX_ANSWER_BYTES,
                    start_new_session=True,  # after Ctrl-C it is still needed to clean up
                )
            except FileNotFoundError:
                raise InputError("--hosts needs the `ssh` command; install OpenSSH") from None
            await self._exchange(Path(remote_script.__file__).read_text("utf-8"), LOGIN_TIMEOUT_S)

    def require_tunnel(self, port: int) -> None:
        """sshd answers requests in order, so ssh has spoken of a refusal before `open` returns."""
        for line in self._complaint_lines():
            if line.endswith(f"forwarding failed for listen port {port}"):
                raise self._diagnosed(line, *NO_TUNNEL)

    async def ask(self, verb: str, timeout_s: float = ANSWER_TIMEOUT_S, **arguments: Any) -> Any:
        answer = await self._exchange([verb, arguments], timeout_s)
        if "error" in answer:
            raise host_error(self.host, f"failed: {answer['error']}")
        return answer["value"]

    async def close(self) -> None:
        if (process := self._process) is not None and process.stdin is not None:
            process.stdin.close()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), 1.0)
            with contextlib.suppress(ProcessLookupError):
                process.terminate()
            await process.wait()
        self._complaints.close()

    async def _exchange(self, request: object, timeout_s: float) -> Any:
        process, mark = self._process, remote_script.MARK.encode()
        assert process is not None and process.stdin is not None and process.stdout is not None
        process.stdin.write(json.dumps(request).encode() + b"\n")
        self._unanswered += 1  # more than one, if an earlier request was cancelled
        try:
            async with asyncio.timeout(timeout_s):
                while line := await process.stdout.readline():
                    self._unanswered -= line.startswith(mark)
                    if not self._unanswered:
                        return json.loads(line.removeprefix(mark))
                status = await process.wait()
        except TimeoutError:
            raise self._failure(SSH_FAILED, f"no answer in {timeout_s:g} s") from None
        except ValueError:
            raise host_error(self.host, "gave an answer that cannot be read") from None
        raise self._failure(status, f"exit status {status}")

    def _failure(self, status: int, otherwise: str) -> InputError:
        lines = [line for line in self._complaint_lines() if not ABOUT_FORWARDING.search(line)]
        said, (cause, remedy) = lines[-1] if lines else otherwise, NO_PYTHON
        if status == SSH_FAILED:
            known = ((line, why) for line in lines for key, why in DIAGNOSES.items() if key in line)
            said, (cause, remedy) = next(known, (said, UNREACHABLE))
        return self._diagnosed(said, cause, remedy)

    def _complaint_lines(self) -> list[str]:
        text = os.pread(self._complaints.fileno(), 2**16, 0).decode(errors="replace")
        return [line.strip() for line in text.splitlines() if line.strip()]

    def _diagnosed(self, said: str, cause: str, remedy: str) -> InputError:
        remedy = remedy.format(name=self.host.name)
        return host_error(self.host, f"{cause} ({said[:300]}). {remedy}")


def ssh_command(host: Host, options: Sequence[str] = ()) -> list[str]:
    # Logins start in the home folder. With ./ in front, a path is never taken for an option.
    python = host.python.replace("~/", "./", 1) if host.python.startswith("~/") else host.python
    python = f"./{python}" if python.startswith("-") else python
    remote = shlex.join(["exec", python, "-I", "-c", LOADER])
    return ["ssh", "-T", *(f"-o{option}" for option in OPTIONS), *options, "--", host.name, remote]


async def all_or_first_error(steps: Iterable[Awaitable[T]]) -> list[T]:
    """Run the steps at once. The first to fail ends the others."""
    tasks = [asyncio.ensure_future(step) for step in steps]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
