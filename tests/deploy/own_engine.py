"""`python -m tests.deploy.own_engine COMMAND…` gives the command a Docker engine of its own.

An engine can hang for good: Docker 20.10 has a deadlock when containers leave a network together
(moby/moby#46661). So this one is watched, and if it hangs the command starts again on another.
A command that fails on an engine that still answers is not tried again.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

ENGINES = 2
ANSWER_S, LOOK_EVERY_S = 60, 10
# The end of these namespaces is that of every container, mount and network in them.
APART = ["unshare", "--net", "--pid", "--mount-proc", "--kill-child"]
START = 'mount -t tmpfs run /run && ip link set lo up && exec dockerd "$@"'


class EngineHung(Exception):
    pass


def ask(environment, *words):
    try:
        return subprocess.run(
            ["docker", *words], env=environment, capture_output=True, timeout=ANSWER_S
        )
    except subprocess.TimeoutExpired:
        raise EngineHung(f"`docker {words[0]}` had no answer in {ANSWER_S} s") from None


def check_pulse(environment):
    """These take the lock of the networks, and that of each container."""
    ask(environment, "network", "ls")
    ask(environment, "inspect", *ask(environment, "ps", "--all", "--quiet").stdout.split())


@contextlib.contextmanager
def running(command, **options):
    """The process and its group end with the block, and the process with this one too."""
    tied = ["setpriv", "--pdeathsig", "KILL", *command]
    with subprocess.Popen(tied, stdin=subprocess.DEVNULL, process_group=0, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def engine(folder):
    """The environment in which `docker` speaks to a new engine."""
    host, config, log = f"unix://{folder}/socket", folder / "daemon.json", folder / "log"
    config.write_text("{}")
    flags = ["--config-file", config, "--data-root", folder / "data", "--host", host]
    environment = os.environ | {"DOCKER_HOST": host}
    with (
        log.open("w") as file,
        running([*APART, "sh", "-c", START, "sh", *flags], stdout=file, stderr=file) as daemon,
    ):
        while ask(environment, "version").returncode:
            if daemon.poll() is not None:
                sys.exit(f"The Docker engine did not start:\n{log.read_text()}")
            time.sleep(0.2)
        try:
            yield environment
        finally:
            for dockerd in psutil.Process(daemon.pid).children():
                dockerd.kill()
            daemon.wait()  # it outlasts all in its namespaces, so nothing writes to the folder now


def watched(command, environment):
    with running(command, env=environment) as process:
        while True:
            with contextlib.suppress(subprocess.TimeoutExpired):
                return process.wait(LOOK_EVERY_S)
            check_pulse(environment)


def run(command):
    for number in range(1, ENGINES + 1):
        try:
            with tempfile.TemporaryDirectory() as folder, engine(Path(folder)) as environment:
                return watched(command, environment)
        except EngineHung as hung:
            print(f"\nDocker engine {number} of {ENGINES} hung: {hung}", flush=True)
    return 1


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(run(sys.argv[1:]))
