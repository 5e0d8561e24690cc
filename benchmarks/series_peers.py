"""Frames a second at 30% loss, against central estimators. Each reads a CSV and writes one."""

import logging
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import pyarrow as arrow
from pandapower import estimation
from pyarrow import csv

from agents.arrays import Complexes
from benchmarks.central_peers import (
    OUTLIER_SHARE,
    OUTLIER_SIGMAS,
    SIGMAS,
    metered_network,
    phasors,
)
from benchmarks.support.figures import judge, seconds, show
from benchmarks.support.inputs import synthetic_series, timed_launch
from benchmarks.support.peer_model import VOLTS, peer_model
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.synthetic.synthetic_readings import synthesise

REPEATS = 3
# The frames of each grid, and the most that one may cost in the peer's snapshots.
PHASOR_GRIDS = {"ieee123": (10_000, 2), "case1354pegase": (1000, 1)}
SCADA_FRAMES, PANDAPOWER_FRAMES = 1000, 20
METHODS = ("iterative_linear", "newton_raphson")


def frame_cost_s(flags: list[object], frames: int) -> tuple[float, float]:
    """Over the frames: `solve_s`, in which they are read and written, and the whole command."""
    whole_s, result = timed_launch(*flags, "--no-report")
    assert result["frames"]["converged"] == frames
    return result["solve_s"] / frames, whole_s / frames


def batch_estimator(topology: str, folder: Path) -> Callable[[str], Complexes]:
    """power-grid-model on the same readings, with Arrow's threaded CSV reader and its writer.

    It has no sensor of a node's current, so it gets the power that the two phasors imply.
    """
    grid = load_grid(topology)
    readings, _ = synthesise(grid, 0, outliers=0)
    nodes = grid.terminals.nodes[np.split(readings.terminals, 4)[0]]
    v_re, v_im, i_re, i_im = np.split(readings.sigmas, 4)
    watts = 1e6 * grid.base_mva
    sigmas = {"p_sigma": watts * i_re, "q_sigma": watts * i_im}
    model = peer_model(grid, nodes, {"u_sigma": VOLTS * np.hypot(v_re, v_im)}, sigmas)
    buses = arrow.array(grid.terminals.buses)

    def estimate(method: str) -> Complexes:
        as_text = csv.ConvertOptions(column_types={"time": arrow.string()})
        table = csv.read_csv(
            folder / "readings.csv", csv.ReadOptions(block_size=2**24), None, as_text
        )
        parts = np.split(np.column_stack([column.to_numpy() for column in table.columns[1:]]), 4, 1)
        voltages = parts[0] + 1j * parts[1]
        powers = watts * voltages * (parts[2] - 1j * parts[3])
        update: Any = {
            "sym_voltage_sensor": {
                "u_measured": VOLTS * np.abs(voltages),
                "u_angle_measured": np.angle(voltages),
            },
            "sym_power_sensor": {
                "p_measured": powers.real.copy(),
                "q_measured": powers.imag.copy(),
            },
        }
        found = model.calculate_state_estimation(
            update_data=update,
            calculation_method=method,
            threading=2,
            max_iterations=100,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        vm, va = (found[name][:, grid.terminals.nodes] for name in ("u_pu", "u_angle"))
        frames, rows = np.indices(vm.shape).reshape(2, -1)
        result = vm * np.exp(1j * va)
        values = {"v_re": result.real, "v_im": result.imag, "vm": vm, "va": np.degrees(va)}
        names = {"time": table["time"].take(frames), "bus": buses.take(rows)}
        columns = names | {name: column.ravel() for name, column in values.items()}
        csv.write_csv(arrow.table(columns), folder / "peer.csv")
        return np.asarray(result)

    return estimate


def against_batch_mode(topology: str, frames: int, at_most: float, folder: Path) -> None:
    flags = [*synthetic_series(folder, topology, frames, outliers=0), "--cost", "wls"]
    estimate = batch_estimator(topology, folder)
    truths = pd.read_csv(folder / "truths.csv", usecols=["v_re", "v_im"]).to_numpy() @ [1, 1j]
    error = np.sqrt(np.mean(np.abs(estimate(METHODS[0]).ravel() - truths) ** 2))
    assert error < 0.01, f"the peer's model is wrong: it is {error:.1e} pu from the truth"
    trials = [
        (*frame_cost_s(flags, frames), *(seconds(partial(estimate, m)) / frames for m in METHODS))
        for _ in range(REPEATS)
    ]
    solving, whole, *peers = zip(*trials, strict=True)
    ours_s = show(f"{topology}: rbj with wls, solve_s a frame", solving, "µs", 1e6)
    show(f"  the whole command over its {frames:,} frames", whole, "µs", 1e6)
    peer_s = min(
        show(f"  power-grid-model, {method}, two threads", peer, "µs", 1e6)
        for method, peer in zip(METHODS, peers, strict=True)
    )
    judge("  rbj / power-grid-model", ours_s / peer_s, at_most)


def scada_series(folder: Path) -> tuple[Any, list[object]]:
    """pandapower's case118 with fresh noise and outliers in each frame, and our flags for it."""
    net, _ = metered_network(0)
    shunts = net.res_shunt.groupby(net.shunt.bus).sum().reindex(net.bus.index, fill_value=0)
    buses, random = net.res_bus, np.random.default_rng(0)
    exact = np.concatenate([buses.vm_pu, shunts.p_mw - buses.p_mw, shunts.q_mvar - buses.q_mvar])
    meters = pd.DataFrame(
        {
            "type": np.repeat(["vm", "p", "q"], len(buses)),
            "bus": np.tile(net.bus.index, 3),
            "sigma": np.repeat(list(SIGMAS.values()), len(buses)),
        }
    )
    meters["id"] = meters.type + meters.bus.astype(str)
    shape = SCADA_FRAMES, len(meters)
    outliers = (random.random(shape) < OUTLIER_SHARE) * random.choice([-1, 1], shape)
    errors = meters.sigma.to_numpy() * (random.normal(size=shape) + OUTLIER_SIGMAS * outliers)
    table, series, grid = (folder / name for name in ("meters.csv", "scada.csv", "case118.json"))
    meters.to_csv(table, index=False)
    pd.DataFrame(exact + errors, columns=meters.id).to_csv(series, index_label="time")
    pp.to_json(net, str(grid))
    flags = ["--topology", grid, "--measurements", table, "--series", series]
    return net, [*flags, "--areas", 8, "--loss", 0.3, "--cost", "l1"]


def against_pandapower(folder: Path) -> None:
    net, flags = scada_series(folder)
    # pandapower counts a load as positive.
    signs = np.where(net.measurement.measurement_type == "v", 1, -1)

    def estimate_frames() -> None:
        estimates = {}
        series = pd.read_csv(folder / "scada.csv", index_col="time", nrows=PANDAPOWER_FRAMES)
        for time, values in series.iterrows():
            net.measurement["value"] = signs * values.to_numpy()
            estimation.estimate(net, algorithm="lp")
            estimates[time] = net.res_bus_est[["vm_pu", "va_degree"]].copy()
        pd.concat(estimates).to_csv(folder / "peer.csv")

    estimate_frames()
    assert (
        np.nanmax(np.abs(phasors(pd.read_csv(folder / "peer.csv")[:118]) - phasors(net.res_bus)))
        < 0.2
    )
    trials = [
        (frame_cost_s(flags, SCADA_FRAMES)[0], seconds(estimate_frames) / PANDAPOWER_FRAMES)
        for _ in range(REPEATS)
    ]
    ours, peer = zip(*trials, strict=True)
    ours_s = show("118 buses, SCADA: rbj with l1, solve_s a frame", ours, "ms", 1e3)
    peer_s = show("  pandapower, least absolute value", peer, "ms", 1e3)
    judge("  40 frames of rbj / one of pandapower", 40 * ours_s / peer_s, 1)


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for topology, (frames, at_most) in PHASOR_GRIDS.items():
        with tempfile.TemporaryDirectory() as folder:
            against_batch_mode(topology, frames, at_most, Path(folder))
    with tempfile.TemporaryDirectory() as folder:
        against_pandapower(Path(folder))
