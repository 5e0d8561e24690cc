"""Synthetic readings as a grid's loads move, for `rbj synth --frames` and for emulated meters.

Only the admittances and the power-flow state are used, so every grid format is served. Each state
solves the network's equations to rounding, with no current where nothing is connected.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import splu

from agents.arrays import Complexes, Flags, Floats, marked
from launcher.grid.model import DEAD, Grid
from launcher.grid.powerflow import node_solver, power_slopes
from launcher.inputs.meters.readings import Readings, perfect_meters

# All loads follow these waves together: their periods, and their heights as shares of the load.
COMMON_PERIODS_S = np.array([86400, 1900, 47.0])
COMMON_SWINGS = np.array([0.15, 0.06, 0.04])
# Each bus has a wave of its own as well.
OWN_PERIODS_S, OWN_SWING = np.geomspace(10, 1000), 0.1
# A weak grid gets lower waves, which move no voltage further than this.
MOST_CHANGE_PU = 0.08
NEWTON_STEPS = 3
LEAK = 1e-10, 1e-14

# From nodes × frames of changes in load, as shares, to nodes × frames of voltages.
Flow = Callable[[Floats], Complexes]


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


def moving_voltages(grid: Grid, seed: int) -> Callable[[Floats], Complexes]:
    """From seconds to frames × nodes of voltages."""
    random = np.random.default_rng([seed, 1])
    buses = grid.node_buses
    periods_s = random.choice(OWN_PERIODS_S, int(buses.max()) + 1)[buses, None]
    phases = random.random(buses.max() + 1)[buses, None]
    fixed = marked(grid.size, [*grid.references, *grid.known])
    nodes = grid.terminals.nodes
    loaded = marked(grid.size, nodes[~grid.terminals.passive & (nodes != DEAD)])
    model = _constant_powers if grid.terminals.phases is None else _constant_currents
    flow = model(grid, fixed, loaded)

    def changes(seconds: Floats) -> Floats:
        common = COMMON_SWINGS @ np.sin(2 * np.pi * seconds / COMMON_PERIODS_S[:, None])
        return np.asarray(common + OWN_SWING * np.sin(2 * np.pi * (seconds / periods_s + phases)))

    # A small trial shows how far the voltages would go.
    trial = flow(1e-3 * changes(random.uniform(0, COMMON_PERIODS_S[0], 24)))
    reach = 1e3 * np.abs(trial - grid.state[:, None]).max()
    scale = MOST_CHANGE_PU / max(reach, MOST_CHANGE_PU)
    return lambda seconds: flow(scale * changes(seconds)).T


def _constant_powers(grid: Grid, fixed: Flags, loaded: Flags) -> Flow:
    """Newton's method with one Jacobian. Generators move like loads, and hold their voltage."""
    state, admittance = grid.state[:, None], grid.admittance
    currents = np.asarray(admittance @ state)
    powers = state * currents.conj()
    held = fixed | (loaded & (powers.real[:, 0] > 0))
    free = np.flatnonzero(np.concatenate([~fixed, ~held]))
    slopes = power_slopes(admittance, grid.state, currents[:, 0])
    solve = splu(slopes[free][:, free].tocsc()).solve
    idle = np.flatnonzero(~loaded & ~fixed)
    idle_rows, settle = admittance[idle], node_solver(admittance, idle, *LEAK)

    def flow(changes: Floats) -> Complexes:
        polar = np.concatenate([np.angle(state), np.abs(state)]).repeat(changes.shape[1], 1)
        wanted, voltages = powers * (1 + changes), state
        for _ in range(NEWTON_STEPS):
            excess = voltages * (admittance @ voltages).conj() - wanted
            polar[free] -= solve(np.concatenate([excess.real, excess.imag])[free])
            voltages = polar[grid.size :] * np.exp(1j * polar[: grid.size])
        # What little is left over goes to the loads, and never to a bus that has none.
        voltages[idle] -= settle(np.asarray(idle_rows @ voltages))
        return voltages

    return flow


def _constant_currents(grid: Grid, fixed: Flags, loaded: Flags) -> Flow:
    """All the currents of a bus move alike, so those of a delta or a neutral still add up."""
    free = np.flatnonzero(~fixed)
    currents = np.where(loaded, np.asarray(grid.admittance @ grid.state), 0j)[free, None]
    solve = node_solver(grid.admittance, free, *LEAK)

    def flow(changes: Floats) -> Complexes:
        voltages = grid.state[:, None].repeat(changes.shape[1], 1)
        voltages[free] += solve(np.asarray(currents * changes[free]))
        return voltages

    return flow
