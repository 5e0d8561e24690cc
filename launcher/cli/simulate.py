"""`rbj simulate`."""

import functools
from typing import Annotated

from launcher.cli.options import FAULTS, STOPPING, Flags, OutputFlags, option, with_flags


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
    *,
    outputs: OutputFlags,
) -> None:
    """Run every area in one process, on virtual time, exactly repeatably from the seed.

    Example: rbj simulate --topology ieee123 --preset paper --rounds 1000
    """
    job = flags.job()

    from launcher.cli.present import present
    from launcher.run import simulator

    simulator.check_limits(rounds, wake_spread)
    runner = functools.partial(simulator.simulate, job, rounds, wake_spread)
    present(job, runner, outputs)
