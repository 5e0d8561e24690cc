"""A week on OEDI's IEEE 123-node feeder, with its regulators at work, against OpenDSS."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rbj
from launcher.inputs.formats.detection import load_grid
from tests.formats.comparing import public
from tests.metering.small_case import PHASORS, SCADA
from tests.tracked.support import Bench, as_table, meter

pytest.importorskip("opendssdirect")

# In per unit of 1 MVA a phase, so a kilowatt.
SIGMA = 1e-3
PARTS = {
    "v_re": lambda v, i: v.real,
    "v_im": lambda v, i: v.imag,
    "vm": lambda v, i: np.abs(v),
    "i_re": lambda v, i: i.real,
    "i_im": lambda v, i: i.imag,
    "p": lambda v, i: (v * i.conj()).real,
    "q": lambda v, i: (v * i.conj()).imag,
}


def solved(folder, steps):
    master = public("oedisi-123") / "master.dss"
    script = Path(__file__).with_name("opendss_week.py")
    subprocess.run([sys.executable, script, master, str(steps), folder / "week.npz"], check=True)
    return load_grid(str(master)), np.load(folder / "week.npz")


def metered(folder, grid, week, kinds):
    """A bench with these meters at every node and a `tap` at each regulator; frames; the truth."""
    terminals = list(zip(grid.terminals.buses, grid.terminals.phases, strict=True))
    order = [list(week["names"]).index(f"{bus}.{'abc'.index(k) + 1}") for bus, k in terminals]
    bases = grid.terminals.base_volts
    voltages, currents = week["volts"][:, order] / bases, week["amperes"][:, order] * bases / 1e6
    meters = [meter(kind, bus, phase=k, sigma=SIGMA) for kind in kinds for bus, k in terminals]
    meters += [meter("tap", *winding) for winding in week["windings"]]
    bench = Bench(folder, grid, meters, areas=None)
    exact = np.hstack([PARTS[kind](voltages, currents) for kind in kinds])
    readings = np.hstack([exact + SIGMA * bench.random.standard_normal(exact.shape), week["taps"]])
    ids = [one.id for one in bench.meters]
    return bench, [dict(zip(ids, row, strict=True)) for row in readings.tolist()], voltages


def errors_in_sigmas(bench, frames, tracked, voltages):
    """Of magnitudes, by the σ that a snapshot run gives. It barely changes from frame to frame."""
    sigmas = np.array(rbj.simulate(bench.problem(frames[0]), cost="wls").uncertainty["vm_sigma"])
    points = np.array([frame.points for frame in tracked])
    return (np.hypot(points[..., 0], points[..., 1]) - np.abs(voltages)) / sigmas


def test_the_first_hour(tmp_path):
    grid, week = solved(tmp_path, 5)
    assert (week["taps"][3] != week["taps"][4]).any()
    bench, frames, voltages = metered(tmp_path, grid, week, SCADA)
    tracked = bench.check(frames[3:], cost="l1")
    assert np.abs(errors_in_sigmas(bench, frames, tracked, voltages[3:])).max() < 5


@pytest.fixture(scope="module")
def whole_week(tmp_path_factory):
    return solved(tmp_path_factory.mktemp("week"), 672)


@pytest.mark.exhaustive
@pytest.mark.parametrize("cost", ["wls", "l1"])
@pytest.mark.parametrize("kinds", [PHASORS, SCADA])
def test_the_whole_week(tmp_path, whole_week, kinds, cost):
    bench, frames, voltages = metered(tmp_path, *whole_week, kinds)
    assert np.count_nonzero(np.diff(whole_week[1]["taps"], axis=0)) == 145
    tracked = list(rbj.track(bench.problem(), as_table(frames), cost=cost, loss=0.3))
    assert [frame.status for frame in tracked] == ["converged"] * 672
    errors = errors_in_sigmas(bench, frames, tracked, voltages)
    spread, within = np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < 1.96)
    print(f"RMS error {spread:.3f} σ, {within:.1%} within 1.96 σ")
    assert 0.9 < spread < 1.15 and within > 0.92
    for number in range(0, 672, 96):
        assert (
            np.abs(tracked[number].points - bench.snapshot(frames[number], cost=cost)).max() < 1e-6
        )
