"""The engine that `make docker-test OWN_ENGINE=1` starts is replaced only when it hangs."""

import os
import shutil
import signal
from pathlib import Path

import psutil
import pytest

from tests.deploy import own_engine

pytestmark = [
    pytest.mark.docker,
    pytest.mark.skipif(os.getuid() or not shutil.which("dockerd"), reason="needs root and dockerd"),
]


def our_engines():
    return [each for each in psutil.Process().children(recursive=True) if each.name() == "dockerd"]


@pytest.mark.parametrize(("hangs", "starts", "status"), [(0, 1, 7), (1, 2, 7), (2, 2, 1)])
def test_only_a_hang_starts_the_command_again(tmp_path, monkeypatch, hangs, starts, status):
    log, check_pulse, seen = tmp_path / "hosts", own_engine.check_pulse, []

    def freeze_and_check(environment):
        if log.exists() and environment["DOCKER_HOST"] in log.read_text():
            (dockerd,) = our_engines()
            seen.extend([dockerd, *dockerd.children()])
            if len(log.read_text().split()) > hangs:
                (tmp_path / "end").touch()
                return
            dockerd.send_signal(signal.SIGSTOP)
            with monkeypatch.context() as hurried:
                hurried.setattr(own_engine, "ANSWER_S", 0.5)
                check_pulse(environment)

    monkeypatch.setattr(own_engine, "LOOK_EVERY_S", 0.05)
    monkeypatch.setattr(own_engine, "check_pulse", freeze_and_check)
    script = 'cd "$0"; echo "$DOCKER_HOST" >> hosts; until [ -e end ]; do sleep 0.05; done; exit 7'
    assert own_engine.run(["sh", "-c", script, tmp_path]) == status
    sockets = [Path(host.removeprefix("unix://")) for host in log.read_text().split()]
    assert len(set(sockets)) == starts
    assert not any(socket.parent.exists() for socket in sockets)
    assert seen and not any(process.is_running() for process in seen)
