"""A σ far below the others, which is how people write an exact value."""

from dataclasses import replace

import numpy as np

from agents.arrays import Floats
from launcher.grid.model import Grid
from launcher.inputs.meters.readings import POWERS, Kind, Readings, phasor_rows

# Squares of values over σ must stay finite.
SMALLEST_SIGMA = 1e-15
# A σ that claims the voltages to better than this, in per unit, is a hundred rounding errors.
FINEST_VOLTAGE = 3e-14
# One below the first share of the usual σ becomes the second. Its reading then outweighs others
# a million times; more would only slow the solver.
FAR_BELOW, EXACT_SHARE = 1e-5, 1e-3
# Most meters may be exact ones, at buses with nothing connected.
USUAL_QUANTILE = 0.9


def with_usable_sigmas(grid: Grid, readings: Readings) -> Readings:
    """Raise each σ that is both lost in rounding and far below the usual one."""
    units = np.where(np.isin(readings.kinds, POWERS), grid.base_mva, 1.0)
    units[np.isin(readings.kinds, [Kind.va, Kind.ia])] = np.degrees(1)
    sigmas_pu = np.maximum(readings.sigmas, SMALLEST_SIGMA) / units
    usual = float(np.quantile(sigmas_pu, USUAL_QUANTILE)) if len(readings) else 0.0
    exact = sigmas_pu < FAR_BELOW * usual
    if exact.any():
        exact &= sigmas_pu < FINEST_VOLTAGE * _sensitivities(grid, readings)
    sigmas = np.where(exact, EXACT_SHARE * usual * units, readings.sigmas)
    return replace(readings, sigmas=np.maximum(sigmas, SMALLEST_SIGMA))


def _sensitivities(grid: Grid, readings: Readings) -> Floats:
    """The most that each reading changes for a change of 1 in each voltage, all in per unit."""
    sums = np.asarray(abs(phasor_rows(grid)).sum(axis=1))
    own = sums[readings.sources(grid)]
    # What passes a coupler is found from all the branches at its node.
    return np.where(own > 0, own, sums[grid.size + grid.terminals.nodes[readings.terminals]])
