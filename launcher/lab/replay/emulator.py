"""The process of the emulated PMUs: real C37.118, of a grid under moving loads.

Run as a module, it reads an `Emulation` from standard input, and ends when that closes.
"""

import functools
import selectors
import sys
import time
from collections.abc import Callable

import msgspec
import numpy as np

from agents.arrays import Floats
from agents.sources.addresses import Address
from launcher.files.errors import InputError
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.synthetic.moving_readings import MovingReadings
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.lab.replay.emulation import READY, Emulation
from launcher.lab.replay.player import Player, listen_as

# A power flow costs little more for this many frames than for one.
BATCH = 16
UNREAD_S = 10.0


def emulate(text: bytes, lifeline: int | None = None) -> None:
    try:
        emulation = msgspec.json.decode(text, type=Emulation)
    except msgspec.DecodeError as error:
        raise InputError(
            f"this is not the pmus.json of a plan that this rbj reads: {error}"
        ) from None
    readings_at, read_s = _readings(emulation), None

    def while_wanted(instant_s: float) -> Floats | None:
        nonlocal read_s
        if emulation.ends_when_unread and player.is_heard:
            read_s = instant_s
        return None if read_s and instant_s > read_s + UNREAD_S else readings_at(instant_s)

    with Player(emulation.rate_hz) as player:
        listener = listen_as(Address("c37118", emulation.interface, emulation.port))
        player.add(emulation.meters, readings_at(time.time()), listener)
        if lifeline is not None:
            player.selector.register(lifeline, selectors.EVENT_READ, sys.exit)
        print(f"{READY}{listener.getsockname()[1]}", flush=True)
        player.play(while_wanted)


def _readings(emulation: Emulation) -> Callable[[float], Floats]:
    grid = load_grid(emulation.topology)
    moving = MovingReadings(grid, synthesise(grid, emulation.seed)[0], emulation.seed, noise=1)

    @functools.lru_cache(maxsize=1)
    def batch(number: int) -> Floats:
        return moving.at((number * BATCH + np.arange(BATCH)) / emulation.rate_hz)[0]

    def readings_at(instant_s: float) -> Floats:
        number, place = divmod(round(instant_s * emulation.rate_hz), BATCH)
        readings: Floats = batch(number)[place]
        return readings

    return readings_at


if __name__ == "__main__":
    try:
        emulate(sys.stdin.buffer.readline(), sys.stdin.fileno())
    except InputError as error:
        print(error)
