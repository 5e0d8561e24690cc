"""What the launcher runs on a lab host. It is sent over ssh, and answers a request a line.

The host may have no rbj, or too old a Python, and must still be able to say so. So this file
imports only the standard library, and keeps to the syntax of Python 3.7.
"""

from __future__ import annotations

import base64
import contextlib
import errno
import fcntl
import hashlib
import importlib.util
import json
import os
import platform
import resource
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

# Starts each answer, to tell it from whatever a login script prints.
MARK = "rbj-answer "
REACH_TIMEOUT_S = 12.0
REACH_ATTEMPT_S = 1.5
STOP_GRACE_S = 3.0
MAX_LOG_BYTES = 2**20
OPEN_FILES = 10_240
# The code that runs on a host.
CODE = ("agents", "netem", "launcher")


class HostError(Exception):
    pass


def fingerprint() -> str | None:
    """A digest of the rbj that this Python would import."""
    spec = importlib.util.find_spec("netem")
    if spec is None or spec.origin is None:
        return None
    root, digest = Path(spec.origin).parents[1], hashlib.sha256()
    for path in sorted(path for package in CODE for path in (root / package).rglob("*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:12]


def describe() -> dict[str, Any]:
    code, version = fingerprint(), None
    with contextlib.suppress(Exception):  # any `agents` may be there, and in any state
        version = importlib.import_module("agents").__version__ if code else None
    # The address at which ssh came in, even from a jump host.
    connection = os.environ.get("SSH_CONNECTION", "").split()
    return {
        "python": sys.executable,
        "python_version": sys.version_info[:2],
        "code": code,
        "version": version,
        "address": connection[2] if len(connection) == 4 else None,
    }


def listen(interface: str, first: int, last: int, count: int, greeting: str) -> dict[str, Any]:
    """Hold free ports until the session ends, and greet whoever connects to them."""
    family = socket.AF_INET6 if ":" in interface else socket.AF_INET
    ports: list[int] = []
    for port in range(first, last + 1):
        server = socket.socket(family)
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            server.bind((interface, port))
            server.listen(128)
        except OSError as error:
            server.close()
            if error.errno != errno.EADDRINUSE:
                raise
            continue
        threading.Thread(target=_greet, args=(server, greeting), daemon=True).start()
        ports.append(port)
        if len(ports) == count:
            break
    with socket.socket() as monitor, socket.socket() as pmus:
        spares = {"monitor_port": monitor, "pmus_port": pmus}
        for spare in spares.values():
            spare.bind(("127.0.0.1", 0))
        return {"ports": ports, **{name: spare.getsockname()[1] for name, spare in spares.items()}}


def _greet(server: socket.socket, greeting: str) -> None:
    while True:
        with contextlib.suppress(OSError), server.accept()[0] as client:
            client.sendall(greeting.encode())


def reach(targets: list[tuple[str, int, str]]) -> list[str | None]:
    """For each address, port and greeting: why it cannot be reached, or None."""
    deadline_s = time.monotonic() + REACH_TIMEOUT_S

    def attempt(target: tuple[str, int, str]) -> str | None:
        address, port, greeting = target
        while True:
            try:
                with socket.create_connection((address, port), REACH_ATTEMPT_S) as client:
                    heard = client.recv(200)
                return None if heard == greeting.encode() else "something else answers there"
            except OSError as error:
                if time.monotonic() > deadline_s:
                    return error.strerror or "no answer"
                time.sleep(0.2)

    with ThreadPoolExecutor(200) as pool:
        return list(pool.map(attempt, targets))


def find(folder: str, code: str) -> str | None:
    """The Python of an environment that an earlier run made for this code."""
    home = _environment(folder, code)
    return str(home / "bin" / "python") if (home / "ready").exists() else None


def install(
    folder: str, code: str, name: str, wheel: str, libraries: list[str], wheelhouse: str | None
) -> str | None:
    home = _environment(folder, code)
    home.parent.mkdir(parents=True, exist_ok=True)
    # Hosts may share a home folder, and launchers a host.
    with (home.parent / "install.lock").open("w") as lock, tempfile.TemporaryDirectory() as scratch:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if find(folder, code) is None:
            (Path(scratch) / name).write_bytes(base64.b64decode(wheel))
            try:
                _fill(home, Path(scratch) / name, libraries, wheelhouse)
            except BaseException:
                shutil.rmtree(home, ignore_errors=True)
                raise
    return find(folder, code)


def _fill(home: Path, wheel: Path, libraries: list[str], wheelhouse: str | None) -> None:
    _call(
        [sys.executable, "-I", "-m", "venv", "--clear", str(home)],
        "Install Python's venv module there (python3-venv on Debian)",
    )
    pip = [str(home / "bin" / "python"), "-I", "-m", "pip", "--disable-pip-version-check"]
    pip += ["install", "--no-input", "--no-compile"]
    if wheelhouse is None:
        remedy = "If it has no package index, set `wheelhouse`"
    else:
        pip += ["--no-index", "--find-links", _path(wheelhouse).as_uri()]
        remedy = "Put wheels for its Python in the `wheelhouse`"
    _call([*pip, *libraries], remedy)
    _call([*pip, "--no-deps", str(wheel)], remedy)
    (home / "ready").touch()


def _call(command: list[str], remedy: str) -> None:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        lines = (done.stdout + done.stderr).decode(errors="replace").strip().splitlines()
        raise HostError(f"rbj could not be installed ({''.join(lines[-1:])[:300]}). {remedy}")


def _environment(folder: str, code: str) -> Path:
    python = ".".join(map(str, sys.version_info[:2]))
    return _path(folder) / f"venv-{code}-{python}-{platform.machine()}"


def _path(text: str) -> Path:
    return Path(text).expanduser().absolute()


def start(
    folder: str,
    python: str,
    bundles: dict[str, str],
    environment: dict[str, str],
    is_live: bool,
    emulation: str | None,
) -> None:
    """Leave the agents to a keeper that outlives this session."""
    home = _path(folder)
    home.mkdir(mode=0o700, parents=True)
    for area, bundle in bundles.items():
        (home / f"bundle-{area}.json").touch(mode=0o600)
        (home / f"bundle-{area}.json").write_text(bundle, encoding="utf-8")
    if emulation is not None:
        (home / "pmus.json").write_text(emulation, encoding="utf-8")
    # The keeper and its agents inherit the lock, so it is free only when all have ended.
    with (home / "pid").open("w") as lock, (home / "keeper.log").open("w") as log:
        fcntl.flock(lock, fcntl.LOCK_EX)
        keeper = subprocess.Popen(
            [python, "-I", "-m", "launcher.deploy.ssh.keeper", *bundles, *["--live"] * is_live],
            cwd=home,
            env={**os.environ, **environment},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[lock.fileno()],
            start_new_session=True,
        )
        lock.write(str(keeper.pid))
    threading.Thread(target=keeper.wait, daemon=True).start()


def status(folder: str) -> dict[str, Any]:
    home = _path(folder)
    # In this order, so that an agent that has ended is never seen without its result.
    return {
        "running": _is_running(home),
        "endings": _texts(home, "ending-*.txt"),
        "results": _texts(home, "result-*.json"),
        "keeper": _tail(home / "keeper.log") if home.exists() else "its folder is gone",
    }


def stop(folder: str) -> dict[str, str]:
    """End the agents, remove the run's folder, and return the logs that were in it."""
    home = _path(folder)
    for number in (signal.SIGTERM, signal.SIGKILL):
        if _is_running(home):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(int((home / "pid").read_text()), number)
        deadline_s = time.monotonic() + STOP_GRACE_S
        while _is_running(home) and time.monotonic() < deadline_s:
            time.sleep(0.02)
    logs = {path.name: _tail(path) for path in home.glob("*.log")}
    shutil.rmtree(home, ignore_errors=True)
    return logs


def _is_running(home: Path) -> bool:
    try:
        with contextlib.suppress(FileNotFoundError), (home / "pid").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _texts(home: Path, pattern: str) -> dict[str, str]:
    return {path.stem.split("-")[1]: path.read_text("utf-8") for path in home.glob(pattern)}


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - MAX_LOG_BYTES))
        return file.read().decode(errors="replace")


def _raise_open_file_limit() -> None:
    """For a port held for each area, and for the keeper and the agents, who inherit it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = OPEN_FILES if hard == resource.RLIM_INFINITY else min(OPEN_FILES, hard)
    if 0 <= soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def serve() -> None:
    _raise_open_file_limit()
    verbs: list[Any] = [describe, listen, reach, find, install, start, status, stop]
    by_name = {verb.__name__: verb for verb in verbs}
    print(f"\n{MARK}{{}}", flush=True)
    for line in sys.stdin:
        name, arguments = json.loads(line)
        try:
            answer = {"value": by_name[name](**arguments)}
        except HostError as error:
            answer = {"error": str(error)}
        except OSError as error:
            remedy = "Check its `folder` and `address` in the hosts file"
            if error.errno == errno.EMFILE:
                remedy = "Raise its hard limit (`ulimit -Hn`), or give it fewer areas"
            answer = {"error": f"{error}. {remedy}"}
        print(MARK + json.dumps(answer), flush=True)


if __name__ == "__main__":
    serve()
