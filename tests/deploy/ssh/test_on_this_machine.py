"""The SSH back end with a stand-in for `ssh` that hands its command to a local shell.

It makes no tunnel, so results come from the hosts' disks. test_lab.py has the real thing.
"""

import os
import sys

import pytest

from launcher.deploy.ssh import keeper
from launcher.run.backend import MAX_RESTARTS
from tests.deploy.plans import FEEDER, write_hosts
from tests.support import command, distance_from

STAND_IN = """#!/bin/sh
while [ "$1" != -- ]; do shift; done
echo "Welcome to $2"
cd "$HOME" && exec sh -c "$3"
"""
AWKWARD = """-a b'c"d $(touch gotcha); `touch gotcha`"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "ssh").write_text(STAND_IN)
    (tmp_path / "ssh").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path


def launch(home, hosts):
    hosts = [{"address": "127.0.0.1", "install": False} | host for host in hosts]
    lab = write_hosts(home / "lab.toml", hosts)
    flags = ["--areas", 3, "--hosts", lab, "--out", home / "run", "--no-report"]
    return command("rbj-launch", *FEEDER, *flags)


def test_awkward_paths_stay_paths_and_nothing_is_left(home):
    python = home / AWKWARD / "python"
    python.parent.mkdir()
    python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    paths = {"python": f"{AWKWARD}/python", "folder": AWKWARD}

    done = launch(home, [{"name": "one", **paths}, {"name": "two", **paths}])

    assert done.returncode == 0, done.stderr
    assert distance_from(home / "run", "ieee123-pmu", "optimum-l1") < 1e-6
    assert list(python.parent.iterdir()) == [python]
    assert not [*home.rglob("gotcha"), *home.rglob("plan.json")]


def test_a_host_with_no_python_is_named(home):
    done = launch(home, [{"name": "one", "python": "no-such-python"}])
    assert done.returncode == 2
    assert "host one could not run Python" in done.stderr
    assert not (home / "run" / "setup.json").exists()


def test_a_crashing_agent_is_restarted_ever_later_and_then_given_up(tmp_path, monkeypatch):
    def crash(_):
        os.write(2, b"out of luck\n")
        return 1

    def start(area, delay_s):
        delays_s.append(delay_s)
        return real_start(area, 0.0)

    delays_s, real_start = [], keeper._start
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(keeper, "run_bundle", crash)
    monkeypatch.setattr(keeper, "_start", start)

    keeper.keep(["7"])

    assert len(delays_s) == MAX_RESTARTS + 1
    assert delays_s == sorted(set(delays_s))
    assert (tmp_path / "ending-7.txt").read_text() == "crashed 6 times (out of luck)"
