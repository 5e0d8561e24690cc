"""`rbj replay`: a series, played to the sources that its meter table names."""

import itertools
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from agents.arrays import Floats
from agents.sources.c37118.configuration import MAX_RATE_HZ
from launcher.inputs.series.blocks import Block
from launcher.inputs.series.opening import open_series
from launcher.lab.replay.player import Player
from launcher.lab.replay.pmu import MeterError
from launcher.problems.grids.sources import check_sources, live_meters, require_mqtt_if_used
from launcher.problems.grids.tracked import TrackedProblem


def replay(
    tracked: TrackedProblem,
    path: Path,
    rate_hz: float | None,
    frames: int | None,
    loop: bool,
    say: Callable[[str], None],
) -> None:
    """Each time of the series becomes one frame, stamped with the present time."""
    notes = check_sources(tracked)
    require_mqtt_if_used(tracked)
    series = open_series(path, tracked.ids)
    first = next(blocks := series.blocks())
    rate_hz = rate_hz or _own_rate_hz(first)
    rows = itertools.islice(_rows(itertools.chain([first], blocks), tracked, path, loop), frames)
    played = 0

    def next_readings(instant_s: float) -> Floats | None:
        nonlocal played
        if not played:
            stamp = datetime.fromtimestamp(instant_s, UTC).isoformat(timespec="microseconds")
            say(f"Playing {rate_hz:g} frames a second; the first is stamped {stamp}")
        readings = next(rows, None)
        played += readings is not None
        return readings

    with Player(rate_hz) as player:
        try:
            player.add(live_meters(tracked, range(len(tracked.ids))), first.readings[0])
        except MeterError as error:
            raise tracked.error(error.place, str(error)) from None
        for note in notes + series.notes:
            say(note)
        if player.places:
            say(f"Waiting for a client on {', '.join(player.places)}")
        player.await_clients(first.readings[0])
        player.play(next_readings)
    say(f"Played {played:,} frames")


def _own_rate_hz(block: Block) -> float:
    step_s = float(np.median(np.diff(block.seconds))) if len(block.seconds) > 1 else 1.0
    if step_s < 1:  # times that were rounded to milliseconds are right only over many steps
        steps_s = np.diff(block.seconds)
        step_s = float(steps_s[steps_s < 1.5 * step_s].mean())
    return min(max(1, round(1 / step_s)), MAX_RATE_HZ)


def _rows(
    blocks: Iterator[Block], tracked: TrackedProblem, path: Path, loop: bool
) -> Iterator[Floats]:
    while True:
        for block in blocks:
            yield from block.readings
        if not loop:
            return
        blocks = open_series(path, tracked.ids).blocks()
