"""`rbj-launch`."""

import asyncio
import contextlib
from pathlib import Path
from typing import Annotated

from agents.cli import Version
from launcher.backends import Backend
from launcher.backends.local import LocalBackend
from launcher.cli.options import Flags, Json, Metrics, NoReport, Out, option, with_flags


@with_flags
def launch(
    flags: Flags,
    hosts: Annotated[
        Path | None,
        option("Placement", "Lab machines to use over SSH.", metavar="FILE", default="this one"),
    ] = None,
    out: Out = None,
    as_json: Json = False,
    no_report: NoReport = False,
    metrics: Metrics = None,
    version: Version = False,
) -> None:
    """Estimate a grid's state with one process for each area, over lossy links.

    Exit status: 0 converged, 1 did not converge, 2 bad input or set-up.

    Example: rbj-launch --topology ieee123 --loss 0.5
    """
    with contextlib.ExitStack() as stack:
        backend: Backend = stack.enter_context(contextlib.closing(LocalBackend()))
        job = flags.job()

        from launcher.cli.present import present
        from launcher.run import run

        present(
            job,
            lambda *args: asyncio.run(run(job, backend, *args)),
            out,
            as_json,
            no_report,
            metrics,
        )
