"""Synthetic measurements, and `rbj synth`."""

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from launcher.cli.synth import synth
from launcher.files.errors import InputError
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.readings import true_values
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.loading.problems import load_problem
from tests.metering.small_case import run, voltages
from tests.support import CASES, REFERENCE, read_csv


def test_noise_and_outliers_follow_the_paper():
    grid = load_grid("ieee123")
    readings, corrupt = synthesise(grid, 3)
    table, exact = readings.table(grid), true_values(grid, readings, grid.state)
    rows = read_csv(REFERENCE / "ieee123-pmu" / "measurements.csv")
    sigmas = {(row["type"], row["bus"]): float(row["sigma"]) for row in rows}
    places = zip(table["type"], table["bus"], strict=True)
    assert table["sigma"] == pytest.approx([sigmas[place] for place in places], rel=1e-5)
    assert ((readings.values - exact) / readings.sigmas)[~corrupt].std() == pytest.approx(
        1, abs=0.1
    )

    blunders = synthesise(grid, 3, noise=0, outliers=0.1)[0].values - exact
    assert corrupt.sum() == 49
    assert not blunders[~corrupt].any()
    for kind, (least, most) in {"v_re": (1 / 100, 1 / 80), "i_re": (0.5, 1)}.items():
        chosen = corrupt & (np.array(table["type"]) == kind) & (np.abs(exact) > 1e-6)
        shares = blunders[chosen] / np.abs(exact[chosen])
        assert least <= np.abs(shares).min() <= np.abs(shares).max() <= most
        assert shares.min() < 0 < shares.max()


@pytest.mark.parametrize("kind", ["phasor", "scada"])
@pytest.mark.parametrize("coverage", [0, 0.4, 1])
@pytest.mark.parametrize("topology", ["ieee123", str(CASES / "case57.m")], ids=["123", "57"])
def test_exact_files_give_back_their_truth(tmp_path, topology, kind, coverage):
    synth(topology, tmp_path, kind, coverage, noise=0)
    truth, rows = read_csv(tmp_path / "truth.csv"), read_csv(tmp_path / "measurements.csv")
    metered = {row["bus"] for row in rows if not row.get("to_bus")}
    assert len(metered) == pytest.approx(coverage * len(truth), abs=1.5)
    result = run(load_problem(topology, tmp_path / "measurements.csv", 4, 0))
    wanted = {row["bus"]: complex(float(row["v_re"]), float(row["v_im"])) for row in truth}
    assert result.converged
    assert voltages(result) == pytest.approx(wanted, abs=1e-7)


def test_the_command_writes_what_a_run_would_make_and_never_overwrites(tmp_path):
    app = typer.Typer()
    app.command()(synth)
    flags = ["--topology", "ieee123", "--out", str(tmp_path)]
    assert CliRunner().invoke(app, [*flags, "--seed", "7"]).exit_code == 0
    with pytest.raises(InputError, match="not empty"):
        CliRunner().invoke(app, [*flags, "--seed", "8"], catch_exceptions=False)
    written = [float(row["value"]) for row in read_csv(tmp_path / "measurements.csv")]
    assert written == load_problem("ieee123", None, None, 7).subject.readings.values.tolist()


@pytest.mark.parametrize(
    "flags",
    [{"kind": "pmu"}, {"coverage": 1.5}, {"noise": -1}, {"outliers": np.nan}, {"seed": -1}],
)
def test_a_bad_flag_is_refused_before_anything_is_written(tmp_path, flags):
    with pytest.raises(InputError, match=f"--{next(iter(flags))}"):
        synth("ieee123", tmp_path / "new", **flags)
    assert not (tmp_path / "new").exists()
