"""The kinds of container in the Compose file: `python -m launcher.deploy.container ROLE`.

Volumes outlive a run, and Compose orders its services only under `up`. So a monitor uses its plan
up, and an agent or monitor whose file is replaced under it starts afresh.
"""

import contextlib
import os
import shlex
import sys
import threading
import time
from pathlib import Path

import typer

from agents.cli import agent, limit_blas_threads, new_app
from launcher.cli.options import Flags, with_flags
from launcher.cli.terminal import say
from launcher.deploy import image, wheel
from launcher.files.errors import InputError

POLL_S = 0.2
TIMEOUT_S = 60.0
NOBODY = 65534


@with_flags
def plan(flags: Flags) -> None:
    from launcher.deploy.targets import plan_in_container

    _require_current_image()
    plan_in_container(job := flags.job(), _owner_of_results())
    say(f"planned run {job.run} for {len(job.tasks)} areas")


def area() -> None:
    _follow(image.BUNDLE)
    agent(image.BUNDLE)


def pmus() -> None:
    from launcher.cli.replay import emulate

    _follow(image.EMULATION)
    emulate(image.EMULATION)


def monitor(dashboard: str | None = None, publish: str | None = None) -> None:
    from launcher.cli.monitor import monitor as watch
    from launcher.deploy.plan import PLAN_FILE, read_plan

    path = image.PLAN / PLAN_FILE
    _follow(path)
    if os.getuid() == 0:
        owner = path.stat()
        with contextlib.suppress(PermissionError):  # a rootless engine may forbid it
            os.setgroups([])
        os.setgid(owner.st_gid)
        os.setuid(owner.st_uid)
    os.chdir(image.RUNS.parent)
    try:
        watch(folder=image.PLAN, dashboard=dashboard, publish=publish)
    except typer.Exit:
        if not read_plan(image.PLAN).settings.get("live"):  # its agents go on, for the next monitor
            path.unlink()
        raise


def _require_current_image() -> None:
    """Compose 1 starts whatever image has the name, however old."""
    is_clone = all((image.PROJECT / package).is_dir() for package in wheel.PACKAGES)
    if is_clone and wheel.code_digest(image.PROJECT) != wheel.code_digest():
        raise InputError("the image was built from other code; run `docker compose up --build`")


def _owner_of_results() -> tuple[int, int]:
    project = image.PROJECT.stat()
    # Under a rootless engine, root in here is the user out there.
    root_is_root = Path("/proc/self/uid_map").read_text().split()[:2] == ["0", "0"]
    if project.st_uid == 0 and root_is_root:
        return NOBODY, NOBODY
    return project.st_uid, project.st_gid


def _follow(path: Path) -> None:
    """Wait for the file, and start this program again if it is ever replaced."""
    deadline_s = time.monotonic() + TIMEOUT_S
    while (first := _written_ns(path)) is None:
        if time.monotonic() > deadline_s:
            raise InputError("never came; `docker compose up` writes it", path)
        time.sleep(POLL_S)

    def watch() -> None:
        while _written_ns(path) in (first, None):
            time.sleep(POLL_S)
        os.execv(sys.executable, sys.orig_argv)

    threading.Thread(target=watch, daemon=True).start()


def _written_ns(path: Path) -> int | None:
    """When the file was written, once `plan` has handed it to its owner."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    reader = image.USER_ID if path in (image.BUNDLE, image.EMULATION) else path.parent.stat().st_uid
    return status.st_mtime_ns if status.st_uid == reader else None


def main() -> None:
    limit_blas_threads()
    try:
        try:
            more = shlex.split(os.environ.get("RBJ_FLAGS", ""))
        except ValueError as error:
            raise InputError(f"RBJ_FLAGS: {error}") from None
        new_app(plan, area, pmus, monitor)([*sys.argv[1:], *more], prog_name="rbj")
    except InputError as error:
        say(f"error: {error}")
        sys.exit(2)


if __name__ == "__main__":
    main()
