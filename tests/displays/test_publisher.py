"""`--publish`, against Debian's mosquitto and against a broker that has hung."""

import contextlib
import json
import socket
import threading

import numpy as np

from agents.sources.mqtt.broker import parse_broker, start_client, stop_client
from launcher.outputs.displays import publisher
from launcher.outputs.displays.publisher import FrameMessages, Publisher
from launcher.problems.parts import Sketch
from tests.agents.meters.feeds import free_port, mosquitto
from tests.displays.staged import block
from tests.support import PATIENCE_S, command, read_csv, until

CONNACK = b"\x20\x02\x00\x00"


def messages(labels, phases=None):
    return FrameMessages("run", Sketch("grid", labels, [1] * len(labels), [], phases))


@contextlib.contextmanager
def subscribed(url):
    heard, ready, broker = [], threading.Event(), parse_broker(url)
    client = start_client(
        broker,
        lambda trouble: trouble or ready.set(),
        lambda _, payload: heard.append(json.loads(payload)),
        (broker.topic,),
    )
    try:
        assert ready.wait(PATIENCE_S)
        yield heard
    finally:
        stop_client(client)


def test_a_message_is_strict_json_with_null_for_no_value():
    frames = block([[1, 1], [0.5j, np.nan]], status="partial", flagged=['a"b'])
    assert json.loads(messages(["4", "4"], ["a", "b"]).encode(frames, 1)) == {
        "format": 1,
        "run": "run",
        "time": "2027-01-15T08:00:00.100Z",
        "status": "partial",
        "latency_ms": 40,
        "steps": 1,
        "cost": 2.5,
        "missing": 3,
        "outliers": [{"id": 'a"b', "value": 1.25, "estimate": 1, "residual": -25}],
        "bus": ["4", "4"],
        "phase": ["a", "b"],
        "v_re": [0, None],
        "v_im": [0.5, None],
        "vm": [0.5, None],
        "va": [90, None],
    }


async def test_every_frame_of_a_series_arrives_as_the_files_have_it(tmp_path):
    grid = "--topology", "ieee123"
    assert command("rbj", "synth", *grid, "--frames", 40, "--out", tmp_path / "in").returncode == 0
    flags = [*grid, "--areas", 2, "--cost", "wls", "--series", tmp_path / "in" / "readings.csv"]
    flags += ["--measurements", tmp_path / "in" / "measurements.csv", "--no-report"]
    with mosquitto(tmp_path) as port, subscribed(url := f"mqtt://127.0.0.1:{port}/a/b") as heard:
        done = command("rbj-launch", *flags, "--publish", url, "--out", tmp_path / "out")
        assert done.returncode == 0 and "--publish" not in done.stderr, done.stderr
        await until(lambda: len(heard) == 40)
    rows = read_csv(tmp_path / "out" / "estimates.csv")
    assert [(row["time"], row["bus"], float(row["v_im"])) for row in rows] == [
        (frame["time"], bus, v_im)
        for frame in heard
        for bus, v_im in zip(frame["bus"], frame["v_im"], strict=True)
    ]


async def test_a_broker_that_has_hung_costs_frames_but_no_wait_and_no_memory(monkeypatch):
    monkeypatch.setattr(publisher, "MAX_BACKLOG_BYTES", 100_000)
    monkeypatch.setattr(publisher, "TIMEOUT_S", 0.05)
    warnings = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        place = f"127.0.0.1:{listener.getsockname()[1]}"
        sender = Publisher(f"mqtt://{place}/t", messages(["bus"] * 100), warnings.append)
        with listener.accept()[0] as hung, contextlib.closing(sender):
            hung.sendall(CONNACK)
            sender.add(block(np.ones((50, 100))))
            await until(lambda: sender.handed_over == publisher.MAX_UNACKNOWLEDGED)
            for first in range(50, 5000, 10):
                sender.add(block(np.ones((10, 100)), first))
                assert sender.backlog_bytes <= 100_000
            assert sender.handed_over == publisher.MAX_UNACKNOWLEDGED
    assert warnings == [
        f"--publish: {place}: it is too slow, so frames are left out; the estimate goes on",
        f"--publish: 5,000 of 5,000 frames did not reach {place}: it is too slow, so frames are"
        " left out",
    ]


async def test_a_broker_that_comes_late_and_restarts_is_taken_up(tmp_path):
    port, warnings = free_port(), []
    sender = Publisher(f"mqtt://127.0.0.1:{port}/t", messages(["bus"]), warnings.append)
    with contextlib.closing(sender):
        await until(lambda: sender.add(block([[1]])) or warnings)
        for _ in range(2):
            sender.add(block(np.ones((30, 1))))
            with mosquitto(tmp_path, port=port):
                await until(lambda: sender.acknowledged == sender.added)
    assert warnings[0] == f"--publish: 127.0.0.1:{port}: Connection refused; the estimate goes on"
    assert not [warning for warning in warnings if "did not reach" in warning]


async def test_frames_that_the_broker_never_got_are_owned_up_to(tmp_path, monkeypatch):
    monkeypatch.setattr(publisher, "TIMEOUT_S", 0.05)
    warnings = []
    with mosquitto(tmp_path, "allow_anonymous false") as port:
        sender = Publisher(f"mqtt://127.0.0.1:{port}/t", messages(["bus"]), warnings.append)
        with contextlib.closing(sender):
            await until(lambda: sender.add(block([[1]])) or warnings)
    assert warnings[-1] == (
        f"--publish: {sender.added} of {sender.added} frames did not reach 127.0.0.1:{port}:"
        " the broker refuses us: not authorized"
    )
