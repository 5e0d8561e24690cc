"""The entry points of `rbj-launch` and `rbj`."""

import atexit
import contextlib
import gc
import sys
from collections.abc import Iterator

from agents.cli import Version, limit_blas_threads, new_app
from launcher.cli.terminal import say
from launcher.files.errors import InputError

BAD_INPUT, INTERRUPTED = 2, 130
# Imports and tables make many objects and little garbage. At Python's own pace, looking for it
# takes a tenth of a large run's time outside the solve.
OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextlib.contextmanager
def _entry_point() -> Iterator[None]:
    limit_blas_threads()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python would take every module apart before it exits
    try:
        yield
    except InputError as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


@_entry_point()
def launch() -> None:
    from launcher.cli.launch import launch

    new_app(launch)(prog_name="rbj-launch")


@_entry_point()
def tools() -> None:
    from launcher.cli.monitor import monitor
    from launcher.cli.plan import plan
    from launcher.cli.replay import emulate, replay
    from launcher.cli.report import report
    from launcher.cli.simulate import simulate
    from launcher.cli.sweep import sweep
    from launcher.cli.synth import synth

    app = new_app(simulate, synth, replay, emulate, report, plan, monitor, sweep)
    app.callback()(_about)
    anything = {"allow_extra_args": True, "ignore_unknown_options": True, "help_option_names": []}
    app.command("launch", hidden=True, context_settings=anything)(_misplaced)
    app(prog_name="rbj")


def _about(version: Version = False) -> None:
    """Tools around rbj-launch, which runs the estimation itself.

    Example: rbj simulate --topology ieee123
    """


def _misplaced() -> None:
    raise InputError("that is a command of its own: rbj-launch")
