"""`rbj simulate`."""

import functools
from typing import Annotated

from launcher.cli.options import (
    FAULTS,
    STOPPING,
    Dashboard,
    Flags,
    Json,
    NoReport,
    Out,
    Publish,
    option,
    with_flags,
)


@with_flags
def simulate(
    flags: Flags,
    rounds: Annotated[
        int | None,
        option(STOPPING, "The most rounds to play.", metavar="N", default="100 per --timeout s"),
    ] = None,
    wake_spread: Annotated[
        float,
        option(
            FAULTS,
            "Wake areas at random, at rates that differ up to K-fold.",
            metavar="K",
            default="lockstep",
        ),
    ] = 1.0,
    out: Out = None,
    as_json: Json = False,
    no_report: NoReport = False,
    dashboard: Dashboard = None,
    publish: Publish = None,
) -> None:
    """Run every area in one process, on virtual time, exactly repeatably from the seed.

    Example: rbj simulate --topology ieee123 --preset paper --rounds 1000
    """
    job = flags.job()

    from launcher.cli.present import present
    from launcher.outputs.displays.outlets import Outlets
    from launcher.run import simulator

    simulator.check_limits(rounds, wake_spread)
    runner = functools.partial(simulator.simulate, job, rounds, wake_spread)
    present(job, runner, out, as_json, no_report, Outlets(dashboard, publish))
