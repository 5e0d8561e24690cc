"""What the Compose and stack files say. test_docker.py runs them."""

import os
import shutil
import socket
from pathlib import Path

import pytest
import yaml

from launcher.cli import container
from launcher.cli.options import Flags
from launcher.deploy import compose, image, targets, wheel
from launcher.files.errors import InputError
from tests.support import ROOT


def test_only_the_containers_that_mount_the_hosts_files_are_freed_from_selinux():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    for name, service in services.items():
        mounts_host = any(volume.startswith(".") for volume in service["volumes"])
        assert ("label:disable" in service["security_opt"]) == mounts_host, name
        assert "no-new-privileges:true" in service["security_opt"]
    assert services["monitor"]["depends_on"].keys() == {"plan"}


def test_an_image_of_other_code_has_another_name_and_is_refused_in_a_clone(tmp_path, monkeypatch):
    for package in wheel.PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package)
    (tmp_path / "agents" / ".DS_Store").touch()
    monkeypatch.setattr(image, "PROJECT", tmp_path)
    assert wheel.code_digest(tmp_path) in image.image_name(None)
    container._require_current_image()

    (tmp_path / "launcher" / "outputs" / "report" / "page.html").write_text("newer")
    assert wheel.code_digest(tmp_path) not in image.image_name(None)
    with pytest.raises(InputError, match="docker compose up --build"):
        container._require_current_image()


@pytest.mark.parametrize(
    ("engine", "node"),
    [("echo docker-desktop", "docker-desktop"), ("exit 1", socket.gethostname())],
)
def test_a_swarms_monitor_stays_on_the_node_that_planned(tmp_path, monkeypatch, engine, node):
    (tmp_path / "docker").write_text(f"#!/bin/sh\n{engine}\n")
    (tmp_path / "docker").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monitor = yaml.safe_load(compose.stack_file([1, 2], [], "rbj"))["services"]["monitor"]
    assert monitor["deploy"]["placement"]["constraints"] == [
        f"node.hostname == ${{RBJ_NODE:-{node}}}"
    ]


@pytest.fixture(scope="module")
def scattered(tmp_path_factory):
    """An OpenDSS model that reaches outside its folder for scripts, and through them for data."""
    root = tmp_path_factory.mktemp("scattered")
    texts = {
        "Library/index.dss": "Redirect codes/wires.dss",
        "Library/codes/wires.dss": (ROOT / "tests/data/opendss/wires.dss").read_text()
        + "\nNew Loadshape.day npts=2 interval=12 mult=(file=../../shapes/day.csv)",
        "shapes/day.csv": "1\n1\n",
        "Library/private.txt": "",
        "model/master.dss": (ROOT / "tests/data/opendss/village.dss")
        .read_text()
        .replace("wires.dss", r"..\library\index.dss"),
    }
    for name, text in texts.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root, Flags(topology=str(root / "model/master.dss"), areas="2").job()


@pytest.mark.parametrize("name", ["docker-compose.yml", "stack.yml"])
def test_what_an_opendss_model_includes_is_mounted_and_nothing_else(scattered, tmp_path, name):
    root, job = scattered
    if name == "stack.yml":
        targets.plan_for_swarm(tmp_path, job)
    else:
        targets.plan_for_compose(tmp_path, job, {})
    volumes = yaml.safe_load((tmp_path / name).read_text())["services"]["monitor"]["volumes"]
    binds = [each for each in volumes if isinstance(each, dict) and each["type"] == "bind"]
    wanted = ["Library/codes/wires.dss", "Library/index.dss", "model", "shapes/day.csv"]
    assert [Path(each["source"]) for each in binds] == [root / name for name in wanted]
    assert all(each["target"] == f"/inputs{each['source']}" and each["read_only"] for each in binds)
