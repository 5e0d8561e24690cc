"""Refusing a run that would pass the limit on open files, before any of it starts."""

import os

from agents.runtime.open_files import raise_open_file_limit
from agents.runtime.sockets import MOST_THREADS
from launcher.files.errors import InputError
from launcher.job.tasks import Job

SPARE = 24
# A socket and a connection each way, and one more while a link is rebuilt.
PER_NEIGHBOUR = 4
PER_THREAD = 2
# The two pipes of an ssh process, the file of its complaints, and the handle that waits for it.
PER_HOST = 4


def require_room_for_local_run(job: Job) -> None:
    """The monitor has a connection to every agent, and an agent several to each neighbour."""
    busiest = max(map(len, job.routes.neighbours.values()))
    _require(job, max(_open_now() + len(job.tasks), PER_NEIGHBOUR * busiest))


def require_room_for_monitor(job: Job, hosts: int = 0) -> None:
    threads = min(len(job.tasks), MOST_THREADS)
    _require(job, _open_now() + len(job.tasks) + PER_THREAD * threads + PER_HOST * hosts)


def _open_now() -> int:
    return len(os.listdir("/dev/fd"))  # noqa: PTH208


def _require(job: Job, files: int) -> None:
    needed, limit = files + SPARE, raise_open_file_limit()
    if needed > limit:
        raise InputError(
            f"{len(job.tasks)} areas need about {needed} open files in one process, and the limit "
            f"is {limit}. Raise the hard limit (`ulimit -Hn`; `nofile` in "
            "/etc/security/limits.conf, or a service's LimitNOFILE), or use fewer --areas"
        )
