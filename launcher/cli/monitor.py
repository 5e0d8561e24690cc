"""`rbj monitor`."""

import asyncio
import functools
from pathlib import Path
from typing import Annotated

import typer

from launcher.cli.options import Metrics, OutputFlags, with_flags
from launcher.cli.terminal import say
from launcher.run.backend import Backend


@with_flags
def monitor(
    folder: Annotated[
        Path,
        typer.Argument(
            help="A plan, or the run folder of a lab run that lost its launcher.", metavar="PLAN"
        ),
    ],
    outputs: OutputFlags,
    metrics: Metrics = None,
) -> None:
    """Watch a planned run, or collect one that has finished, and write its run folder.

    Exit status: 0 converged, 1 did not converge, 2 bad input or set-up.

    Example: rbj monitor plan
    """
    from launcher.cli.present import present
    from launcher.deploy.capacity import require_room_for_monitor
    from launcher.deploy.plan import job_of, read_plan
    from launcher.deploy.planned_backend import PlannedBackend
    from launcher.deploy.ssh.lab_backend import SshBackend
    from launcher.run.supervision import run

    plan = read_plan(folder)
    job = job_of(plan)
    require_room_for_monitor(job, len(plan.lab))
    backend: Backend = SshBackend(plan, folder, say) if plan.lab else PlannedBackend(plan, folder)
    # Whoever started live agents stops them, so that a monitor can be restarted.
    watch = functools.partial(run, job, backend, leaves_agents=job.settings.live and not plan.lab)
    present(job, lambda *args: asyncio.run(watch(*args)), outputs, metrics)
