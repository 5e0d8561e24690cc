"""`rbj-launch --live`, with emulated PMUs and with a replay."""

import json
import signal
import socket
import subprocess

import psutil
import pytest

from launcher.run.backend import Crashes
from tests.agents.meters.feeds import free_port, mosquitto
from tests.deploy.plans import telemetry
from tests.replay.live_runs import (
    LIGHT,
    assert_follows_the_emulated_grid,
    converged,
    recording,
    rows,
    voltages,
)
from tests.support import (
    REFERENCE,
    command,
    is_running,
    launched,
    read_csv,
    until,
)

FEEDER = "--topology", "ieee123", "--areas", 3


def emulator_of(run):
    children = psutil.Process(run.process.pid).children()
    (emulator,) = [child for child in children if "launcher.lab.replay.emulator" in child.cmdline()]
    return emulator


async def test_each_agent_reads_its_own_emulated_pmus_and_the_launcher_none(tmp_path):
    async with launched(tmp_path, *FEEDER, *LIGHT) as run:
        await until(lambda: len(converged(tmp_path)) >= 3)
        emulator = emulator_of(run)
        assert psutil.Process(run.process.pid).net_connections("inet") == []
        port = emulator.net_connections()[0].laddr.port
        for pid in (await run.pids()).values():
            assert [each.raddr.port for each in psutil.Process(pid).net_connections()] == [port]
        run.process.send_signal(signal.SIGTERM)
        result = await run.result()
    assert run.process.returncode == 0 and result["frames"]["converged"] >= 3
    assert not is_running(emulator.pid)
    assert_follows_the_emulated_grid(tmp_path)


async def test_the_emulator_does_not_outlive_a_killed_launcher(tmp_path):
    async with launched(tmp_path, *FEEDER[:-1], 1, *LIGHT) as run:
        await run.pids()
        emulator = emulator_of(run)
        run.process.kill()
        await until(lambda: not is_running(emulator.pid))


async def test_a_replay_through_a_pmu_and_a_broker_gives_the_optimum_and_keeps_the_password(
    tmp_path, monkeypatch
):
    passwords, out = tmp_path / "passwords", tmp_path / "run"
    passwords.write_text("rbj:hunter2\n")
    try:
        subprocess.run(["mosquitto_passwd", "-U", passwords], check=True, capture_output=True)
    except FileNotFoundError:
        pytest.skip("needs mosquitto")
    monkeypatch.setenv("RBJ_MQTT_PASSWORD", "hunter2")
    with (
        mosquitto(tmp_path, f"password_file {passwords}") as port,
        recording(tmp_path, f"c37118://127.0.0.1:{free_port()}", f"mqtt://rbj@127.0.0.1:{port}"),
    ):
        async with launched(out, *FEEDER, *LIGHT, "--measurements", tmp_path / "meters.csv") as run:

            def whole():
                assert run.process.returncode is None
                frames = rows(out / "frames.csv")
                return [
                    row for row in frames if (row["status"], row["missing"]) == ("converged", "0")
                ]

            stamp = (await until(whole))[0]["time"]
            family = psutil.Process(run.process.pid).children(recursive=True)
            assert "hunter2" not in str([each.cmdline() for each in family])
            run.process.send_signal(signal.SIGINT)
            await run.result()
    estimate = voltages(out, stamp)
    for row in read_csv(REFERENCE / "ieee123-pmu" / "optimum-wls.csv"):
        assert abs(estimate[row["bus"]] - complex(float(row["v_re"]), float(row["v_im"]))) < 1e-6
    assert any("mqtt://" in str(report["sources"]) for report in telemetry(out).values())
    written = [path.read_bytes() for path in out.rglob("*") if path.is_file()]
    assert not any(b"hunter2" in data for data in [*written, run.output.encode()])


def test_a_channel_that_the_device_lacks_ends_the_run_with_those_that_it_has(tmp_path):
    with recording(tmp_path, f"c37118://127.0.0.1:{free_port()}"):
        wrong = tmp_path / "wrong.csv"
        wrong.write_text((tmp_path / "meters.csv").read_text().replace(",7/v", ",7/VA"))
        done = command(
            "rbj-launch", *FEEDER, *LIGHT, "--measurements", wrong, "--out", tmp_path / "run"
        )
    assert done.returncode == 2
    assert "there is no channel '7/VA'; there are '1/v', '1/i', " in done.stderr


def test_a_source_that_never_answers_is_named_in_the_result(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"c37118://127.0.0.1:{closed.getsockname()[1]}/1"
        (tmp_path / "m.csv").write_text(f"type,bus,sigma,source,channel\nvm,1,0.01,{url},V\n")
        flags = "--topology", "ieee123", "--areas", 1, "--measurements", tmp_path / "m.csv"
        done = command(
            "rbj-launch", *flags, *LIGHT, "--frames", 1, "--json", "--no-report", cwd=tmp_path
        )
    warning = f"The source {url} ended in the state down (Connection refused)."
    assert done.returncode == 1 and warning in json.loads(done.stdout)["warnings"]


def test_only_crashes_close_together_add_up_in_a_live_run():
    for is_live, counts in ((True, [1, 2, 1, 2]), (False, [1, 2, 3, 4])):
        crashes = Crashes(is_live)
        assert [crashes.add(7, now_s) for now_s in (0, 5, 3600, 3601)] == counts


async def test_a_live_run_warns_of_wrong_units(tmp_path):
    with recording(tmp_path, f"c37118://127.0.0.1:{free_port()}", current_base=1000):
        flags = *FEEDER, "--measurements", tmp_path / "meters.csv", *LIGHT
        async with launched(tmp_path / "run", *flags) as run:
            await until(lambda: rows(tmp_path / "run" / "frames.csv"))
            run.process.send_signal(signal.SIGTERM)
            result = await run.result()
    assert any("currents look like amperes" in warning for warning in result["warnings"])
