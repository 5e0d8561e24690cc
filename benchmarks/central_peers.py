"""118 buses with SCADA and outliers: 8 lossy processes against two central estimators."""

import logging
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import power_grid_model as pgm
from pandapower import estimation, networks

import rbj
from agents.arrays import Complexes
from benchmarks.support.figures import judge, seconds, show
from benchmarks.support.peer_model import VOLTS, peer_model
from launcher.grid.model import Grid
from launcher.inputs.formats.pandapower.net import read_pandapower

SEEDS = 21
OURS = "rbj, solve_s"
ABSOLUTE = "pandapower, least absolute value"
SQUARES = "power-grid-model, least squares"
SIGMAS = {"v": 0.004, "p": 1.0, "q": 1.0}
OUTLIER_SHARE, OUTLIER_SIGMAS = 0.03, 20


def metered_network(seed: int) -> tuple[Any, dict[str, Any]]:
    """pandapower's case118 with |V|, P and Q at every bus, in its own load convention."""
    net, random = networks.case118(), np.random.default_rng(seed)
    pp.runpp(net, numba=False)
    shunts = net.res_shunt.groupby(net.shunt.bus).sum().reindex(net.bus.index, fill_value=0)
    buses = net.res_bus
    exact = {"v": buses.vm_pu, "p": buses.p_mw - shunts.p_mw, "q": buses.q_mvar - shunts.q_mvar}
    readings = {}
    for kind, sigma in SIGMAS.items():
        outliers = (random.random(118) < OUTLIER_SHARE) * random.choice([-1, 1], 118)
        errors = sigma * (random.normal(size=118) + OUTLIER_SIGMAS * outliers)
        readings[kind] = exact[kind].to_numpy() + errors
        for bus, value in zip(net.bus.index, readings[kind], strict=True):
            pp.create_measurement(net, kind, "bus", value, sigma, bus)
    return net, readings


def phasors(table: Any) -> Complexes:
    return np.asarray(table.vm_pu * np.exp(1j * np.radians(table.va_degree)))


def power_grid_model(grid: Grid, readings: dict[str, Any]) -> pgm.PowerGridModel:
    powers = {
        **{f"{kind}_measured": -1e6 * readings[kind] for kind in "pq"},
        **{f"{kind}_sigma": 1e6 * SIGMAS[kind] for kind in "pq"},
    }
    voltages = {"u_measured": VOLTS * readings["v"], "u_sigma": VOLTS * SIGMAS["v"]}
    return peer_model(grid, grid.terminals.nodes, voltages, powers)


def trial(seed: int) -> dict[str, tuple[float, float]] | None:
    """Each estimator's seconds and RMS error, or None if pandapower's does not converge."""
    net, readings = metered_network(seed)
    truth, slack = phasors(net.res_bus), int(net.ext_grid.bus.iloc[0])
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(net, f"{folder}/case118.json")
        problem = rbj.load(f"{folder}/case118.json", areas=8)
        grid = read_pandapower(Path(folder, "case118.json"))
    model = power_grid_model(grid, readings)

    def least_squares() -> Any:
        return model.calculate_state_estimation(calculation_method="newton_raphson")["node"]

    def error(estimate: Complexes) -> float:
        """With the reference bus turned to its true angle."""
        turned = estimate * np.exp(1j * np.angle(truth[slack] / estimate[slack]))
        return float(np.sqrt(np.mean(abs(turned - truth) ** 2)))

    def ours() -> tuple[float, float]:
        result = rbj.launch(problem, loss=0.3, seed=seed)
        assert result.converged and result.solve_s is not None, result.reason
        return result.solve_s, error(result.points @ [1, 1j])

    figures = {OURS: ours()}
    if not estimation.estimate(net, algorithm="lp"):  # which also warms it up
        return None
    found = least_squares()[grid.terminals.nodes]
    return figures | {
        ABSOLUTE: (
            seconds(lambda: estimation.estimate(net, algorithm="lp")),
            error(phasors(net.res_bus_est)),
        ),
        SQUARES: (seconds(least_squares), error(found["u_pu"] * np.exp(1j * found["u_angle"]))),
    }


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    trials = [figures for seed in range(SEEDS) if (figures := trial(seed))]
    print(
        f"  rbj converged on all {SEEDS} sets of data and pandapower on {len(trials)}, which count"
    )
    times = {}
    for name in (OURS, ABSOLUTE, SQUARES):
        times[name] = show(name, [figures[name][0] for figures in trials], "ms", 1e3)
        show("  RMS error against the truth", [figures[name][1] for figures in trials], "pu")
    judge("rbj / pandapower", times[OURS] / times[ABSOLUTE], 0.5)
