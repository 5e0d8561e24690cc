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
PATIENCE_S = 60.0
NOBODY = 65534

app = new_app()


@app.command()
@with_flags
def plan(flags: Flags) -> None:
    from launcher.deploy import compose
    from launcher.deploy.live import LiveNeeds, emulation_in_container
    from launcher.deploy.plan import (
        PLAN_FILE,
        area_folder,
        bundle_path,
        make_plan,
        write_bundles,
        write_plan,
    )
    from launcher.deploy.wiring import Keys
    from launcher.files.atomic import write_atomically

    _require_current_image()
    job = flags.job()
    if {area_folder(image.BUNDLES, area) for area in job.tasks} != set(image.BUNDLES.iterdir()):
        raise InputError("these flags change the areas; write a new file with `rbj plan`")
    if LiveNeeds.of(job).is_emulated:
        if not image.EMULATION.parent.is_dir():
            raise InputError(
                f"this file has no PMUs; run `docker compose -f {compose.LIVE_FILE} up`"
            )
        write_atomically(image.EMULATION, emulation_in_container(job))
        os.chown(image.EMULATION, image.USER_ID, image.USER_ID)
    keys, places = Keys.fresh(job.tasks), compose.container_places(job.tasks)
    write_bundles(image.BUNDLES, job, keys, places, compose.MONITOR, str(image.STATE))
    for area in job.tasks:
        os.chown(bundle_path(image.BUNDLES, area), image.USER_ID, image.USER_ID)
    owner = _owner_of_results()
    if image.RUNS.stat().st_uid == 0:  # the engine made it
        with contextlib.suppress(PermissionError):  # some shared folders have no owners
            os.chown(image.RUNS, *owner)
    os.chown(image.PLAN, *owner)
    write_plan(image.PLAN, make_plan(job, keys, compose.MONITOR.listen))
    os.chown(image.PLAN / PLAN_FILE, *owner)
    say(f"planned run {job.run} for {len(job.tasks)} areas")


@app.command()
def area() -> None:
    _follow(image.BUNDLE)
    agent(image.BUNDLE)


@app.command()
def pmus() -> None:
    from launcher.cli.replay import emulate

    _follow(image.EMULATION)
    emulate(image.EMULATION)


@app.command()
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
    deadline_s = time.monotonic() + PATIENCE_S
    while (first := _edition(path)) is None:
        if time.monotonic() > deadline_s:
            raise InputError("never came; `docker compose up` writes it", path)
        time.sleep(POLL_S)

    def watch() -> None:
        while _edition(path) in (first, None):
            time.sleep(POLL_S)
        os.execv(sys.executable, sys.orig_argv)

    threading.Thread(target=watch, daemon=True).start()


def _edition(path: Path) -> int | None:
    """When the file was written, once `plan` has handed it to its owner."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_mtime_ns if status.st_uid == _reader_of(path) else None


def _reader_of(path: Path) -> int:
    return image.USER_ID if path in (image.BUNDLE, image.EMULATION) else path.parent.stat().st_uid


def main() -> None:
    limit_blas_threads()
    try:
        try:
            more = shlex.split(os.environ.get("RBJ_FLAGS", ""))
        except ValueError as error:
            raise InputError(f"RBJ_FLAGS: {error}") from None
        app([*sys.argv[1:], *more], prog_name="rbj")
    except InputError as error:
        say(f"error: {error}")
        sys.exit(2)


if __name__ == "__main__":
    main()
