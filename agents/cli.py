"""`rbj-agent BUNDLE`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from agents import ONE_BLAS_THREAD, __version__
from agents.runtime.open_files import raise_open_file_limit


def _with_bare_switches(parameters: list[Any]) -> list[Any]:
    """A switch takes no value, but typer's help would show `<bool>` after it."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_switches(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_switches(super().get_params(ctx))


def new_app(*commands: Callable[..., None]) -> typer.Typer:
    app = typer.Typer(
        cls=_Group,
        add_completion=False,
        pretty_exceptions_enable=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for command in commands:
        app.command(cls=_Command)(command)
    return app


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
    raise_open_file_limit()
    from agents.runtime.loop import run_bundle

    raise typer.Exit(run_bundle(bundle))


def main() -> None:
    new_app(agent)(prog_name="rbj-agent")
