"""Synthetic readings over time, and `rbj synth --frames`."""

import numpy as np
import pandas as pd
import pytest

from launcher.cli.synth import synth
from launcher.files.errors import InputError
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.readings import true_values
from launcher.inputs.series.opening import open_series
from launcher.inputs.synthetic.moving_readings import MovingReadings
from launcher.inputs.synthetic.synthetic_readings import synthesise
from tests.support import ROOT

OPENDSS = ROOT / "tests" / "data" / "opendss"


@pytest.mark.parametrize(
    "topology", ["ieee123", "case300", OPENDSS / "village.dss"], ids=["123", "300", "dss"]
)
def test_loads_move_and_idle_buses_stay_idle(topology):
    grid = load_grid(str(topology))
    readings, _ = synthesise(grid, 0, "scada")
    values, voltages = MovingReadings(grid, readings, 0, noise=0).at(np.arange(20) * 4321.0)
    assert 1e-3 < np.abs(voltages - grid.state).max() < 0.15
    assert values[7] == pytest.approx(true_values(grid, readings, voltages[7]))
    currents, usual = (grid.admittance @ voltages.T).T, grid.admittance @ grid.state
    loaded = grid.terminals.nodes[~grid.terminals.passive]
    idle = np.setdiff1d(np.arange(grid.size), [*loaded, *grid.references])
    assert np.abs(currents[:, idle]).max() < 1e-7
    drawn = (grid.state * usual.conj()).real
    loads = np.setdiff1d(np.flatnonzero(drawn < -1e-3), grid.references)
    shares = (voltages * currents.conj()).real[:, loads] / drawn[loads]
    assert 0.5 < shares.min() < 0.99 < 1.01 < shares.max() < 1.5


def test_the_noise_is_as_the_sigmas_say_and_faulty_meters_stay_faulty():
    grid = load_grid("ieee123")
    readings, faulty = synthesise(grid, 1)
    seconds = 1.8e9 + np.arange(60) / 60
    exact, _ = MovingReadings(grid, readings, 1, noise=0).at(seconds)
    errors = MovingReadings(grid, readings, 1, noise=1, faulty=faulty).at(seconds)[0] - exact
    assert (errors / readings.sigmas)[:, ~faulty].std() == pytest.approx(1, abs=0.02)
    blunders = readings.values - true_values(grid, readings, grid.state)
    assert (np.abs(errors.mean(axis=0) - blunders) < readings.sigmas)[faulty].all()


def test_the_command_writes_a_series_with_its_truth(tmp_path, monkeypatch):
    monkeypatch.setattr("launcher.inputs.series.blocks.BLOCK_READINGS", 1)
    synth("case9", tmp_path, noise=0, frames=3, rate=50)
    meters, truths = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("measurements", "truths"))
    blocks = list(open_series(tmp_path / "readings.csv", list(meters.id)).blocks())
    times = [f"2026-01-01T00:00:00.0{n}0000Z" for n in (0, 2, 4)]
    assert [time for block in blocks for time in block.times] == times
    assert list(truths.time) == list(np.repeat(times, 9))
    readings = np.concatenate([block.readings for block in blocks])
    assert readings[:, meters.type == "v_im"].ravel() == pytest.approx(truths.v_im, abs=1e-15)
    assert len(set(truths.v_im[truths.bus == 5])) == 3


@pytest.mark.parametrize("flags", [{"frames": 0}, {"rate": 0, "frames": 1}, {"rate": 1}])
def test_a_bad_series_is_refused(tmp_path, flags):
    with pytest.raises(InputError, match=f"--{next(iter(flags))}"):
        synth("ieee123", tmp_path / "new", **flags)
