"""The dashboard's server, and what it keeps of a run."""

import contextlib
import http.client
import json
import socket
import threading
import tracemalloc

import numpy as np
import psutil
import pytest

import rbj
from launcher.outputs.displays.dashboard import history, server
from launcher.outputs.displays.dashboard.model import PageModel
from tests.agents.meters.feeds import free_port
from tests.displays.staged import EPOCH_S, block, feeder_job, job_drawn_as
from tests.support import PATIENCE_S, command, until


@pytest.fixture(scope="module")
def served():
    model, port = PageModel(feeder_job(), {}), free_port()
    with server.serve_dashboard(str(port), model):
        yield port


def ask(port, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE_S)) as client:
        client.request(method, path, headers=headers)
        answer = client.getresponse()
        return answer.status, answer.read()


def test_a_port_alone_is_on_loopback(served):
    listeners = [each.laddr for each in psutil.Process().net_connections() if not each.raddr]
    assert [place.ip for place in listeners if place.port == served] == ["127.0.0.1"]


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH"])
def test_it_can_only_be_read(served, method):
    assert ask(served, "/state.json", method)[0] == 405


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((host, 200) for host in ("localhost:9", "LOCALHOST", "[::1]:80", "192.0.2.1:8080")),
        *((host, 403) for host in ("rebound.example", "localhost.example:80", "127.0.0.1.example")),
    ],
)
def test_it_answers_to_no_foreign_name(served, host, status):
    assert {ask(served, path, Host=host)[0] for path in ("/", "/state.json")} == {status}


@pytest.mark.parametrize(
    "path", ["/../server.py", "/%2e%2e/model.py", "/state.json?bus=123", "/state.json?bus=-1"]
)
def test_it_serves_nothing_else(served, path):
    assert ask(served, path)[0] in (400, 404)


async def test_browsers_that_stop_reading_hold_nothing_up(monkeypatch, caplog):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 4)
    model, port, threads = PageModel(feeder_job(), {}), free_port(), threading.active_count()

    def stall(browsers):
        browser = browsers.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE_S))
        browser.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        with contextlib.suppress(ConnectionError):
            browser.sendall(b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 10)
            return browser.recv(12) == b"HTTP/1.1 200"
        return False

    with contextlib.ExitStack() as browsers, server.serve_dashboard(str(port), model):
        assert all(stall(browsers) for _ in range(3))
        for first in range(0, 5000, 10):
            model.add(block(np.ones((10, 123)), first))
        assert json.loads(ask(port, "/state.json")[1])["beat"]["counts"] == {"converged": 5000}
        await until(lambda: stall(browsers))
        assert not stall(browsers)
    assert threading.active_count() == threads and not caplog.records
    socket.create_server(("127.0.0.1", port)).close()


async def test_a_browser_that_stops_reading_loses_its_place(monkeypatch, caplog):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 1)
    monkeypatch.setattr(server, "TIMEOUT_S", 0.2)

    def is_served():
        with contextlib.suppress(ConnectionError):
            return ask(port, "/")[0] == 200

    with (
        server.serve_dashboard(str(port := free_port()), PageModel(feeder_job(), {})),
        socket.create_connection(("127.0.0.1", port), PATIENCE_S) as browser,
    ):
        browser.sendall(b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 10)
        await until(is_served)
    assert not caplog.records


def test_memory_stays_flat_with_nobody_watching():
    model = PageModel(feeder_job(), {})
    tracemalloc.start()
    try:
        sizes = []
        for first in range(0, 20_000, 100):
            model.add(block(np.ones((100, 123)), first, flagged=["a", "b", "c", "d"]))
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    # All that grows is the last seconds' latencies, where a frame has 2,000 bytes of voltages.
    assert sizes[-1] - sizes[10] < 20 * 20_000
    assert history.History(70_000).capacity * 70_000 * 8 <= history.MAX_BYTES


@pytest.mark.parametrize("size", [7, 1000, 5000])
def test_a_thinned_curve_keeps_its_dips_and_gaps(size):
    voltages = 1 + 0.001 * np.random.default_rng(0).random((10_000, 1))
    voltages[[7001, 8002, 9003], 0] = 0.9, np.nan, 1.1
    model = PageModel(job_drawn_as(["only"]), {})
    for first in range(0, 10_000, size):
        model.add(block(voltages[first : first + size], first))
    (curve,) = json.loads(model.state(0))["curves"]
    frames = np.round(10 * (np.array(curve["seconds"]) - EPOCH_S)).astype(int)
    assert (frames[0], frames[-1]) == (10_000 - history.MAX_FRAMES, 9999) and len(frames) < 400
    assert {7001, 8002, 9003} <= set(frames) and (np.diff(frames) > 0).all()
    np.testing.assert_allclose(np.array(curve["values"], float), voltages[frames, 0], atol=1e-6)


def test_a_bus_has_the_colour_of_its_worst_phase_and_not_of_its_neutral():
    model = PageModel(job_drawn_as(list("xxxyyzw"), list("abnabaa")), {"m": 4})
    model.add(block([[1.01, 0.97j, 0.02, 0.98, 1.05, 0.1, np.nan]], flagged=["m"]))
    model.add(block(np.full((3, 7), np.nan), 1, "skipped"))
    state = json.loads(model.state(0, as_angle=True))
    assert state["frame"]["voltages"] == [0.97, 1.05, 0.1, None]
    assert {each["name"]: each["values"][0] for each in state["curves"]} == {
        "a": 0,
        "b": 90,
        "n": 0,
    }
    assert [(meter["id"], meter["bus"]) for meter in state["flagged"]] == [("m", 1)]


def test_a_meter_that_recovers_leaves_the_list():
    model = PageModel(job_drawn_as(["only"]), {})
    model.add(block(np.ones((100, 1)), flagged=["old", "both"]))
    model.add(block(np.ones((history.FLAG_FRAMES - 10, 1)), 100, flagged=["both"]))
    counts = [(meter["id"], meter["frames"]) for meter in json.loads(model.state(0))["flagged"]]
    assert counts == [("both", history.FLAG_FRAMES), ("old", 10)]
    model.add(block(np.ones((history.FLAG_FRAMES, 1)), 1000))
    assert json.loads(model.state(0))["flagged"] == []


def test_track_serves_it_for_as_long_as_the_frames_last():
    port, more = free_port(), threading.Event()

    def feed():
        yield 0, {"v_re:1": 1.0}
        more.wait(PATIENCE_S)

    frames = rbj.track(rbj.load("ieee123", areas=2), feed(), cost="wls", loss=0, dashboard=port)
    with contextlib.closing(frames):
        status = next(frames).status
        assert json.loads(ask(port, "/state.json")[1])["beat"]["counts"] == {status: 1}
        more.set()
    socket.create_server(("127.0.0.1", port)).close()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--dashboard", "8080"], "--dashboard is for tracking; add --series or --live"),
        (["--live", "--dashboard", "web"], "--dashboard must be PORT or HOST:PORT, not 'web'"),
        (
            ["--live", "--dashboard", "{}"],
            "--dashboard cannot listen on {}: Address already in use",
        ),
        (["--live", "--publish", "mqtt://me:secret@127.0.0.1/t"], "--publish: an address may hold"),
        (["--live", "--publish", "mqtt://127.0.0.1"], "--publish: an MQTT address ends in /TOPIC"),
    ],
)
def test_a_bad_flag_is_refused_before_anything_is_written(served, tmp_path, flags, cause):
    flags = [flag.format(served) for flag in flags]
    done = command("rbj-launch", "--topology", "ieee123", "--areas", 2, *flags, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.startswith(f"error: {cause.format(served)}")
    assert "secret" not in done.stderr and not list(tmp_path.iterdir())
