"""`--metrics`: what Prometheus would scrape."""

import http.client
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

import rbj
from launcher.files.extras import install_command
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.outputs.displays import metrics
from launcher.run import simulator
from tests.displays.staged import block, feeder_job, roster_of
from tests.support import PATIENCE_S, command, launched, until


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def scrape(port):
    """Each metric's values, keyed by its labels."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)
    try:
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
    finally:
        connection.close()
    found = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            labels = tuple(
                int(v) if v.isdecimal() else v for _, v in sorted(sample.labels.items())[::-1]
            )
            found.setdefault(sample.name, {})[labels] = sample.value
    return found


async def test_a_live_run_is_served_on_loopback_alone(port, tmp_path):
    flags = ("--topology", "ieee123", "--areas", 2, "--loss", 1, "--metrics", port)
    async with launched(tmp_path, *flags) as run:
        await run.pids()
        await until(lambda: scrape(port).get("rbj_link_dropped_total", {}).get((1, 2)))
        await until(lambda: len(scrape(port)["rbj_area_converged"]) == 2)
        first = scrape(port)
        assert first["rbj_area_converged"] == {(1,): 0, (2,): 0}
        assert first["rbj_link_received_total"] == {(1, 2): 0, (2, 1): 0}
        await until(lambda: scrape(port)["rbj_area_sent_total"] != first["rbj_area_sent_total"])
        sockets = psutil.Process(run.process.pid).net_connections()
        assert [each.laddr for each in sockets if each.status == "LISTEN"] == [("127.0.0.1", port)]


def test_the_metrics_agree_with_the_result_and_the_port_is_freed(port, tmp_path, monkeypatch):
    monkeypatch.setattr(metrics, "REFRESH_S", 0)
    (faults := tmp_path / "faults.toml").write_text("[[crash]]\narea = 3\nat_s = 0.1\n")
    job = make_job(rbj.load("ieee123"), Settings(loss=0.3, netem=faults))
    with metrics.serve_metrics(str(port)) as served:
        result = simulator.simulate(job, observers=[served.observe])
        found = scrape(port)
    for name in ("received", "dropped", "rejected", "received_bytes"):
        wanted = {(link.sender, link.receiver): getattr(link, name) for link in result.links}
        assert found[f"rbj_link_{name}_total"] == wanted
    for metric, name in (("updates_total", "updates"), ("sent_total", "sent"), ("restarts",) * 2):
        assert found[f"rbj_area_{metric}"] == {(a.id,): getattr(a, name) for a in result.areas}
    assert found["rbj_area_restarts"][3,] == 1
    assert list(found["rbj_area_converged"].values()) == [1] * 13
    assert sum(found["rbj_area_cost"].values()) == pytest.approx(result.cost)
    assert max(found["rbj_area_unrest"].values()) < job.method.threshold
    assert set(found["rbj_area_silent_seconds"].values()) == {0}
    socket.create_server(("127.0.0.1", port)).close()


def test_frames_and_their_latency_are_counted(port):
    with metrics.serve_metrics(str(port), is_tracking=True) as served:
        served.add(block(np.ones((3, 1)), latency_ms=np.array([-1, 50, 51]), flagged=["a", "b"]))
        served.add(block(np.ones((1, 1)), status="partial", latency_ms=20_000))
        served.add(block(np.ones((5, 1)), status="skipped"))
        served.observe(roster_of(feeder_job(), 10, dead=[13]), 10)
        found = scrape(port)
    counts = {"converged": 3, "partial": 1, "not_converged": 0, "skipped": 5}
    assert found["rbj_frames_total"] == {(status,): count for status, count in counts.items()}
    buckets = found["rbj_frame_latency_seconds_bucket"]
    assert [buckets[le,] for le in ("0.005", "0.05", "0.075", "10.0", "+Inf")] == [1, 2, 3, 3, 4]
    assert found["rbj_frame_latency_seconds_sum"] == {(): pytest.approx(20.101)}
    assert found["rbj_outliers_total"] == {(): 6}
    assert [area for area, is_up in found["rbj_area_up"].items() if not is_up] == [(13,)]
    assert [url for url, is_ok in found["rbj_source_ok"].items() if not is_ok] == [
        ("c37118://pmu/13",)
    ]


def test_a_port_in_use_is_refused_before_anything_is_written(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        where = f"127.0.0.1:{taken.getsockname()[1]}"
        done = command("rbj-launch", "--topology", "ieee123", "--metrics", where, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr == f"error: --metrics cannot listen on {where}: Address already in use\n"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("where", ["", "http", "0", "65536", "-1", "127.0.0.1:", "9" * 5000])
def test_what_is_no_port_is_refused(where):
    with pytest.raises(rbj.InputError, match="must be PORT or"), metrics.serve_metrics(where):
        pass


def test_without_the_extra_the_message_says_how_to_get_it(port, tmp_path):
    script = (
        "import sys, launcher.cli.main as main; sys.modules['prometheus_client'] = None; "
        "main.launch()"
    )
    words = [sys.executable, "-c", script, "--topology", "ieee123", "--metrics", str(port)]
    done = subprocess.run(words, capture_output=True, text=True, cwd=tmp_path, timeout=PATIENCE_S)
    assert done.returncode == 2
    advice = install_command("prometheus_client")
    assert done.stderr == f"error: --metrics needs an extra: {advice}\n"
