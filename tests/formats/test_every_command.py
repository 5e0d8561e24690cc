"""Each format goes through synth, a snapshot with its report, a series and a plan."""

import shutil

import numpy as np
import pytest
from scipy.io import savemat

import rbj
from launcher.cli.synth import synth
from launcher.deploy import targets
from launcher.deploy.plan import job_of, read_plan
from launcher.files.errors import InputError
from launcher.inputs.formats.detection import files_at
from launcher.inputs.formats.matpower.statements import read_workspace
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from tests.formats.comparing import estimated
from tests.formats.pgm.town import town, tracked_voltages, write
from tests.formats.psse.small_raw import write_raw
from tests.support import CASES, read_csv


def mat(folder):
    case = read_workspace((CASES / "case9.m").read_text(), folder)
    savemat(folder / "case.mat", {"mpc": case.fields})
    return folder / "case.mat"


def cgmes_zip(folder):
    pytest.importorskip("pypowsybl.network").create_ieee14().save(folder / "model.zip", "CGMES")
    return folder / "model.zip"


def cgmes_folder(folder):
    shutil.unpack_archive(cgmes_zip(folder), folder / "model")
    return folder / "model"


def pgm(folder):
    return write(folder / "input.json", town())


def voltages(path):
    return np.array(
        [float(r["v_re"] or "nan") + 1j * float(r["v_im"] or 0) for r in read_csv(path)]
    )


@pytest.mark.parametrize(
    ("make", "three_phase"),
    [
        (mat, False),
        (write_raw, False),
        (cgmes_zip, False),
        (cgmes_folder, False),
        (pgm, False),
        (pgm, True),
    ],
)
def test_a_format_works_with_every_command(tmp_path, make, three_phase):
    path, made = make(tmp_path), tmp_path / "made"
    kind = "phasor" if three_phase else "scada"
    synth(str(path), made, kind, noise=0, frames=3, three_phase=three_phase)
    problem = rbj.load(path, made / "measurements.csv", areas=2, three_phase=three_phase)

    result = rbj.simulate(problem, cost="wls", out=tmp_path / "run")
    np.testing.assert_allclose(estimated(result), voltages(made / "truth.csv"), atol=1e-7)
    assert f"{result.estimate['bus'][1]}" in (tmp_path / "run" / "report.html").read_text()

    frames = tracked_voltages(problem, made / "readings.csv")
    np.testing.assert_allclose(frames.ravel(), voltages(made / "truths.csv"), atol=1e-6)

    job = make_job(problem, Settings.of())
    targets.plan_for_compose(tmp_path / "compose", job, {})
    compose = (tmp_path / "compose" / "docker-compose.yml").read_text()
    assert f'source: "{path}"' in compose
    assert ("-powsybl" in compose) == make.__name__.startswith("cgmes")
    targets.plan_for_hosts(tmp_path / "any", job, None, None, with_units=False)
    assert len(job_of(read_plan(tmp_path / "any")).problem.start) == len(problem.start)
    with files_at(path)[0].open("ab") as file:
        file.write(b"\n")
    with pytest.raises(InputError, match="has changed since the plan was made"):
        job_of(read_plan(tmp_path / "any"))


@pytest.mark.parametrize(
    ("make", "rows", "edit"),
    [
        (write_raw, ["tap,20,31,T,1.05,"], lambda text: text.replace("1.03,", "1.05,")),
        (
            pgm,
            ["status,2,3,11,0,"],
            lambda text: text.replace(
                '3, "from_status": 1, "to_status": 1', '3, "from_status": 0, "to_status": 0', 1
            ),
        ),
    ],
)
def test_a_tap_or_a_status_stands_in_for_an_edit_of_the_file(tmp_path, make, rows, edit):
    path, edited = make(tmp_path), tmp_path / "edited"
    edited.write_text(edit(path.read_text()))
    assert edited.read_text() != path.read_text()
    synth(str(edited), tmp_path / "made", "scada", noise=0)
    made = read_csv(tmp_path / "made" / "measurements.csv")
    lines = [f"{row['type']},{row['bus']},,,{row['value']},{row['sigma']}" for row in made]
    (tmp_path / "m.csv").write_text(
        "\n".join(["type,bus,to_bus,circuit,value,sigma", *lines, *rows])
    )
    found = estimated(rbj.simulate(rbj.load(path, tmp_path / "m.csv"), cost="wls"))
    np.testing.assert_allclose(found, voltages(tmp_path / "made" / "truth.csv"), atol=1e-8)
