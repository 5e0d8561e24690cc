"""The entry points of `rbj-launch` and `rbj`."""

import sys

import typer

from agents.cli import Version, limit_blas_threads
from launcher.cli.terminal import say
from launcher.errors import InputError

BAD_INPUT = 2


def launch() -> None:
    from launcher.cli.launch import launch

    app = _new_app()
    app.command()(launch)
    _run(app, "rbj-launch")


def tools() -> None:
    from launcher.cli.monitor import monitor
    from launcher.cli.plan import plan
    from launcher.cli.report import report
    from launcher.cli.simulate import simulate
    from launcher.cli.sweep import sweep
    from launcher.cli.synth import synth

    app = _new_app()
    app.callback()(_about)
    for command in (simulate, synth, report, plan, monitor, sweep):
        app.command()(command)
    _run(app, "rbj")


def _about(version: Version = False) -> None:
    """Tools around rbj-launch, which runs the estimation itself.

    Example: rbj simulate --topology ieee123
    """


def _new_app() -> typer.Typer:
    return typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def _run(app: typer.Typer, name: str) -> None:
    limit_blas_threads()
    try:
        app(prog_name=name)
    except InputError as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT)
