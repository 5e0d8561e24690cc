"""`rbj-agent BUNDLE`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from agents import ONE_BLAS_THREAD, __version__


def new_app() -> typer.Typer:
    return typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"rbj {__version__}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
]


def limit_blas_threads() -> None:
    """Call before numpy is imported."""
    for name, value in ONE_BLAS_THREAD.items():
        os.environ.setdefault(name, value)


def agent(
    bundle: Annotated[Path, typer.Argument(help="The area's bundle, as `rbj plan` writes it.")],
    version: Version = False,
) -> None:
    """Run one area, until the monitor stops it or it has finished and nobody needs it.

    Example: rbj-agent plan/area-3/bundle.json
    """
    limit_blas_threads()
    from agents.loop import run_bundle

    raise typer.Exit(run_bundle(bundle))


def main() -> None:
    app = new_app()
    app.command()(agent)
    app(prog_name="rbj-agent")
