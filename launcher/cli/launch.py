"""`rbj-launch`."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from agents.cli import Version
from launcher.cli.options import Flags, Metrics, OutputFlags, option, with_flags
from launcher.cli.terminal import say
from launcher.deploy.local import LocalBackend
from launcher.run.backend import Backend

if TYPE_CHECKING:
    from launcher.job.tasks import Job


@with_flags
def launch(
    flags: Flags,
    hosts: Annotated[
        Path | None,
        option("Placement", "Lab machines to use over SSH.", metavar="FILE", default="this one"),
    ] = None,
    *,
    outputs: OutputFlags,
    metrics: Metrics = None,
    version: Version = False,
) -> None:
    """Estimate a grid's state with one process for each area, over lossy links.

    Exit status: 0 converged, 1 did not converge, 2 bad input or set-up.

    Example: rbj-launch --topology ieee123 --loss 0.5
    """
    with contextlib.ExitStack() as stack:
        backend_for: Callable[[Path], Backend]
        if hosts is None:
            local = stack.enter_context(contextlib.closing(LocalBackend()))
            job, backend_for = flags.job(), lambda _: local
        else:
            job = replace(flags.job(), staging={"hosts": str(hosts)})
            backend_for = _prepare_lab(job, hosts, outputs.out)

        from launcher.cli.present import present
        from launcher.run.supervision import run

        present(
            job,
            lambda folder, *args: asyncio.run(run(job, backend_for(folder), folder, *args)),
            outputs,
            metrics,
        )


def _prepare_lab(job: "Job", hosts: Path, out: Path | None) -> Callable[[Path], Backend]:
    from launcher.cli.present import require_unused
    from launcher.deploy.ssh.lab_backend import SshBackend
    from launcher.deploy.ssh.preparation import prepare

    require_unused(out)
    plan, payload = asyncio.run(prepare(job, hosts, say))
    return lambda folder: SshBackend(plan, folder, say, payload)
