"""Synthetic readings over time, for `rbj synth --frames` and for emulated meters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agents.arrays import Complexes, Flags, Floats
from launcher.grid.model import Grid
from launcher.grid.moving_loads import moving_voltages
from launcher.inputs.meters.readings import Readings, perfect_meters


@dataclass(frozen=True, eq=False)
class MovingReadings:
    _voltages: Callable[[Floats], Complexes]
    _meters: Callable[[Complexes], Floats]
    _sigmas: Floats
    _biases: Floats
    _random: np.random.Generator

    def at(self, seconds: Floats) -> tuple[Floats, Complexes]:
        """Frames × meters of readings, and frames × nodes of the true voltages."""
        voltages = self._voltages(seconds)
        noise = self._sigmas * self._random.standard_normal((len(seconds), len(self._sigmas)))
        return self._meters(voltages) + self._biases + noise, voltages


def moving_readings(
    grid: Grid, readings: Readings, seed: int, noise: float = 1.0, faulty: Flags | None = None
) -> MovingReadings:
    """The noise is `noise` times each σ. A faulty meter stays as far off as it is in `readings`."""
    meters = perfect_meters(grid, readings)
    errors = readings.values - meters(grid.state[None])[0]
    return MovingReadings(
        moving_voltages(grid, seed),
        meters,
        noise * readings.sigmas,
        np.where(False if faulty is None else faulty, errors, 0.0),
        np.random.default_rng([seed, 2]),
    )
