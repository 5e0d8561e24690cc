"""Synthetic readings over time, for `rbj synth --frames` and for emulated meters."""

import numpy as np

from agents.arrays import Complexes, Flags, Floats
from launcher.grid.model import Grid
from launcher.grid.moving_loads import moving_voltages
from launcher.inputs.meters.readings import Readings, perfect_meters


class MovingReadings:
    """The noise is `noise` times each σ. A faulty meter stays as far off as it is in `readings`."""

    def __init__(
        self, grid: Grid, readings: Readings, seed: int, noise: float, faulty: Flags | bool = False
    ) -> None:
        self._voltages, self._meters = moving_voltages(grid, seed), perfect_meters(grid, readings)
        errors = readings.values - self._meters(grid.state[None])[0]
        self._biases = np.where(faulty, errors, 0.0)
        self._sigmas, self._random = noise * readings.sigmas, np.random.default_rng([seed, 2])

    def at(self, seconds: Floats) -> tuple[Floats, Complexes]:
        """Frames × meters of readings, and frames × nodes of the true voltages."""
        voltages = self._voltages(seconds)
        noise = self._sigmas * self._random.standard_normal((len(seconds), len(self._sigmas)))
        return self._meters(voltages) + self._biases + noise, voltages
