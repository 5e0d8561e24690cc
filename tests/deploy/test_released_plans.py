"""Plans that a release wrote run on this code. test_docker.py starts their containers."""

import contextlib
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

import rbj
from agents.runtime import bundle
from launcher.deploy.plan import job_of, read_plan
from launcher.files.errors import InputError
from launcher.problems.partition import has_metis
from tests.deploy.plans import (
    agent,
    exit_status,
    free_ports,
    released_plan,
    rewrite,
    running,
    with_keys,
)
from tests.support import BIN, ROOT, command, read_csv, read_json

needs_metis = pytest.mark.skipif(not has_metis(), reason="METIS chose the areas of these plans")


@needs_metis
def test_the_commands_of_the_systemd_units_converge(tmp_path):
    folder = released_plan("systemd", tmp_path)
    ports = {f":{27000 + number}": f":{port}" for number, port in enumerate(free_ports(4))}
    rewrite(folder, {"/opt/rbj/bin": BIN, "/srv/plan": folder, **ports})
    units = [path.read_text() for path in folder.rglob("*.service")]
    commands = [shlex.split(re.search(r"ExecStart=(.*)", unit)[1]) for unit in units]
    with contextlib.chdir(folder), contextlib.ExitStack() as stack:
        processes = [stack.enter_context(running(*words)) for words in commands]
        assert [exit_status(process) for process in processes] == [0] * 4
    (result,) = map(read_json, folder.glob("runs/*/result.json"))
    assert result["status"] == "converged"
    assert result["distance"] < 1e-6


@needs_metis
def test_the_secrets_of_the_stack_file_are_the_job_that_was_planned(tmp_path):
    folder = released_plan("swarm", tmp_path)
    job = job_of(read_plan(folder))
    secrets = yaml.safe_load((folder / "stack.yml").read_text())["secrets"]
    for area, task in job.tasks.items():
        stored = bundle.read(folder / secrets[f"bundle-{area}"]["file"])
        assert (stored.run, stored.task.own) == (job.run, task.own)
        assert stored.task.start == pytest.approx(task.start)


@pytest.mark.parametrize("release", "23")
def test_a_plan_of_a_series_with_switches_gives_its_frames(tmp_path, release):
    """Bus 6 is dead in the file, and live in the second frame, which has no angle meter."""
    for each in "2", release:
        shutil.copytree(ROOT / f"tests/data/released/{each}/switches", tmp_path, dirs_exist_ok=True)
    ports = {f":{27000 + number}": f":{port}" for number, port in enumerate(free_ports(3))}
    rewrite(with_keys(tmp_path), ports)
    with contextlib.chdir(tmp_path), agent(tmp_path, 1), agent(tmp_path, 2):
        assert command("rbj", "monitor", ".", "--out", "run").returncode == 1
        problem = rbj.load("small.m", "meters.csv", "areas.csv")
        rbj.simulate(problem, series="series.csv", out="expected", report=False)
    found, expected = (
        {name: pd.read_csv(tmp_path / run / f"{name}.csv") for name in ("frames", "estimates")}
        for run in ("run", "expected")
    )
    assert found["frames"].status.tolist() == ["converged", "converged", "partial", "converged"]
    assert [row["id"] for row in read_csv(tmp_path / "run/outliers.csv")] == ["vm:3"]
    pd.testing.assert_frame_equal(found["estimates"], expected["estimates"], atol=1e-6)


def test_without_metis_the_refusal_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr("launcher.problems.areas.partition", lambda size, *_: by_thirds(size))
    with pytest.raises(InputError, match="METIS chose its areas"):
        job_of(read_plan(released_plan("swarm", tmp_path)))


def by_thirds(size):
    return 1 + 3 * np.arange(size) // size


@pytest.mark.parametrize("name", ["plan", "monitor", "area-1"])
def test_each_service_of_the_compose_file_finds_its_command_and_flags(tmp_path, name):
    text = (released_plan("compose", tmp_path) / "docker-compose.yml").read_text()
    service = yaml.safe_load(re.sub(r"\$\{\w+:-(.*?)\}", r"\1", text))["services"][name]
    _, *words = service["entrypoint"] + service["command"]
    # Flags are parsed, and an unknown one refused, before --help takes effect.
    done = subprocess.run([sys.executable, *words, "--help"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"Usage: rbj {service['command'][0]}" in done.stdout
