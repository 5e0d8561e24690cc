"""`rbj report`."""

from pathlib import Path
from typing import Annotated

import typer

from launcher.cli.terminal import printable


def report(
    folder: Annotated[
        Path, typer.Argument(help="A run folder.", metavar="DIR", rich_help_panel="Run")
    ],
) -> None:
    """Make a run's report.html again, even if the run was interrupted or killed.

    Example: rbj report runs/20260131-094500
    """
    from launcher.outputs.report import write_report

    print(printable(write_report(folder)))
