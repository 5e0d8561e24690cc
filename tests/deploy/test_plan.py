import json
import shutil
import subprocess
import sys
import zipfile

import pytest

from agents.runtime import bundle
from launcher.cli.options import Flags
from launcher.deploy import compose, image, targets, wheel
from launcher.deploy.plan import job_of, read_plan
from launcher.files.errors import InputError
from launcher.problems.partition import partition
from tests.support import CASES, REFERENCE, ROOT, command


@pytest.fixture(scope="module")
def job():
    return Flags(topology="ieee123").job()


def plan(job, folder):
    targets.plan_for_hosts(folder, job, None, None, with_units=False)
    return folder


@pytest.mark.parametrize("name", ["docker-compose.yml", compose.LIVE_FILE])
def test_the_checked_in_files_are_what_plan_writes(tmp_path, name):
    live = ["--live", "--dashboard", 8080] * (name == compose.LIVE_FILE)
    flags = "--topology", "ieee123", *live, "--for", "compose", "--out", tmp_path
    done = command("rbj", "plan", *flags)
    assert done.returncode == 0, done.stderr
    written = (tmp_path / "docker-compose.yml").read_text()
    written = written.replace(image.image_name(None), image.OF_A_CLONE)
    written = written.replace("pull_policy: never\n    build:", "pull_policy: build\n    build:")
    if live:
        written = written.replace("`docker compose up`", f"`docker compose -f {name} up`")
    assert (ROOT / name).read_text() == written
    assert (ROOT / "Dockerfile").read_text() == image.dockerfile("--constraint constraints.txt .")


def test_each_secret_is_fresh_and_lies_in_one_private_file(job, tmp_path):
    folders = [plan(job, tmp_path / name) for name in "ab"]
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.stat().st_mode & 0o777 for path in files} == {0o600}
    secrets = [read_plan(folder).keys.secret for folder in folders]
    secrets += [bundle.read(path).wiring.keys.secret for path in tmp_path.rglob("bundle.json")]
    texts = [path.read_text() for path in files]
    assert [sum(secret in text for text in texts) for secret in secrets] == [1] * 28


@pytest.mark.parametrize(
    "flags",
    [
        {"topology": "ieee123", "areas": "5"},
        {"topology": str(CASES / "case118.m")},
        {"topology": str(ROOT / "tests/data/opendss/village.dss"), "areas": "4"},
        {"topology": "sensors", "areas": "6"},
    ],
    ids=["feeder", "mesh", "three-phase", "sensors"],
)
def test_a_plan_keeps_its_areas_on_a_machine_that_would_choose_others(flags, tmp_path, monkeypatch):
    job = Flags(**flags).job()
    planned = read_plan(plan(job, tmp_path))

    def otherwise(size, edges, count, *rest):
        return count + 1 - partition(size, edges, count, *rest)

    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr("launcher.problems.areas.partition", otherwise)
    assert Flags(**flags).job().problem.owners.tolist() != job.problem.owners.tolist()
    again = job_of(planned).problem
    assert again.owners.tolist() == job.problem.owners.tolist()
    assert again.origin == job.problem.origin


def test_a_plan_is_never_overwritten(job, tmp_path):
    before = (plan(job, tmp_path) / "plan.json").read_bytes()
    with pytest.raises(InputError, match="not empty"):
        plan(job, tmp_path)
    assert (tmp_path / "plan.json").read_bytes() == before


def test_a_plan_that_cannot_be_finished_leaves_nothing(job, tmp_path, monkeypatch):
    monkeypatch.setattr(compose, "MAX_SECRET_BYTES", 100)
    with pytest.raises(InputError, match="Swarm secret"):
        targets.plan_for_swarm(tmp_path, job)
    assert not list(tmp_path.iterdir())


def test_a_monitor_finds_the_inputs_from_anywhere_and_notices_a_change(tmp_path, monkeypatch):
    shutil.copy(REFERENCE / "ieee123-pmu" / "measurements.csv", tmp_path)
    readings = tmp_path / "measurements.csv"
    monkeypatch.chdir(tmp_path)
    job = Flags(topology="ieee123", measurements=readings.relative_to(tmp_path), seed=3).job()
    planned = read_plan(plan(job, tmp_path / "plan"))
    monkeypatch.chdir("/")

    again = job_of(planned)
    assert (again.run, again.settings) == (job.run, job.settings)

    readings.write_text(readings.read_text() + "v_re,1,1.0,0.01\n")
    with pytest.raises(InputError, match=r"measurements\.csv: has changed"):
        job_of(planned)
    readings.unlink()
    with pytest.raises(InputError, match=r"measurements\.csv: is missing"):
        job_of(planned)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3}, "has format 3"),
        ({"keys": None}, "is not a plan"),
        ({"probe": 1.0}, "no longer the problem that was planned"),
        ({"layout": "", "version": "0.0.1"}, r"the plan is from rbj 0\.0\.1"),
    ],
)
def test_a_plan_that_does_not_fit_is_refused(job, tmp_path, change, message):
    path = plan(job, tmp_path) / "plan.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        job_of(read_plan(tmp_path))


@pytest.mark.parametrize("monitor", ["a b", "-x", "a:0", "a:70000", "::1", "[a b]:1"])
def test_a_bad_monitor_address_is_refused(job, tmp_path, monitor):
    with pytest.raises(InputError, match="--monitor must be"):
        targets.plan_for_hosts(tmp_path, job, None, monitor, with_units=False)


def test_the_wheel_holds_this_code_and_can_build_itself_once_installed(tmp_path):
    (tmp_path / "first.whl").write_bytes(wheel.build_wheel())
    with zipfile.ZipFile(tmp_path / "first.whl") as first:
        first.extractall(tmp_path / "site")
        assert (
            first.read("agents/runtime/loop.py") == (ROOT / "agents/runtime/loop.py").read_bytes()
        )
        script = (
            "from launcher.deploy import wheel; assert 'site' in wheel.__file__;"
            "open('../second.whl', 'wb').write(wheel.build_wheel())"
        )
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path / "site", check=True)
        with zipfile.ZipFile(tmp_path / "second.whl") as second:
            assert [(each.filename, each.CRC) for each in second.infolist()] == [
                (each.filename, each.CRC) for each in first.infolist()
            ]
    assert len(wheel.agent_requirements()) == len(wheel.AGENT_LIBRARIES)
