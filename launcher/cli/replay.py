"""`rbj replay` and `rbj emulate`, which stand in for devices."""

import contextlib
import signal
from pathlib import Path
from typing import Annotated

import typer

from launcher.cli.options import PROBLEM, ThreePhase, option
from launcher.cli.terminal import say
from launcher.files.limits import require_range

PLAYING = "Playing"
SLOWEST_HZ, FASTEST_HZ = 1e-4, 1000


def replay(
    topology: Annotated[str, option(PROBLEM, "The grid, as for rbj-launch.", metavar="NAME|FILE")],
    measurements: Annotated[
        Path, option(PROBLEM, "The meter table, with a source for each meter.", metavar="FILE")
    ],
    series: Annotated[Path, option(PROBLEM, "The recorded readings.", metavar="FILE")],
    rate_hz: Annotated[
        float | None,
        option(
            PLAYING,
            "Frames a second.",
            "--rate",
            metavar="HZ",
            default="the series' own, but at least 1",
        ),
    ] = None,
    frames: Annotated[
        int | None, option(PLAYING, "End after this many.", metavar="N", default="all")
    ] = None,
    loop: Annotated[bool, option(PLAYING, "At the end, begin again.", "--loop")] = False,
    three_phase: ThreePhase = False,
) -> None:
    """Play recorded readings as the PMUs and MQTT meters that the meter table names.

    It starts once a PMU has a client, and stamps each frame with the present time.

    Example: rbj replay --topology ieee123 --measurements meters.csv --series readings.csv
    """
    if rate_hz is not None:
        require_range("--rate", rate_hz, SLOWEST_HZ, FASTEST_HZ)
    if frames is not None:
        require_range("--frames", frames, 1, 2**53)

    from launcher.lab.replay import recording
    from launcher.problems.loading.grids import tracked_problem
    from launcher.problems.loading.problems import load_problem

    problem = load_problem(topology, measurements, areas=1, three_phase=three_phase, tracking=True)
    tracked = tracked_problem(problem)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        recording.replay(tracked, series, rate_hz, frames, loop, say)


def emulate(
    file: Annotated[Path, typer.Argument(help="A plan's pmus.json.", metavar="FILE")],
) -> None:
    """Be the emulated PMUs of a live plan that has no meter table.

    Example: rbj emulate plan/pmus.json
    """
    from launcher.files.text import read_bytes
    from launcher.lab.replay import emulator

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        emulator.emulate(read_bytes(file))
