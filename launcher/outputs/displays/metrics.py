"""Prometheus metrics of a run, served while it goes on."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, Metric, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from launcher.outputs.displays.health import health_of
from launcher.outputs.displays.listening import host_and_port, listening
from launcher.outputs.displays.throughput import ThroughputWindow
from launcher.outputs.results.frame_files import STATUSES
from launcher.outputs.results.frames import FrameBlock
from launcher.outputs.results.roster import Roster

REFRESH_S = 0.25
LATENCY_BOUNDS_S = (0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.2, 0.35, 0.5, 1.0, 2.0, 5.0, 10.0)
AREA_COUNTERS = {"updates": "Updates made", "sent": "Packets broadcast"}
LINK_COUNTERS = {
    "received": "Packets that the shim let through",
    "dropped": "Packets that the shim dropped",
    "rejected": "Packets that were of no use",
    "received_bytes": "Bytes that the shim let through",
}


@contextlib.contextmanager
def serve_metrics(where: str, is_tracking: bool = False) -> Iterator["Metrics"]:
    """`where` is `PORT`, which means loopback, or `HOST:PORT`."""
    host, port = host_and_port("--metrics", where)
    registry, metrics = CollectorRegistry(), Metrics(is_tracking)
    registry.register(metrics)
    with listening("--metrics", where):
        server, thread = start_http_server(port, host, registry)
    try:
        yield metrics
    finally:
        server.shutdown()
        server.server_close()
        thread.join()


class Metrics(Collector):
    """The server's thread reads only finished copies, never the roster itself."""

    def __init__(self, is_tracking: bool) -> None:
        self._metrics: list[Metric] = []
        self._is_tracking, self._due_s = is_tracking, 0.0
        self._window = ThroughputWindow()
        self._buckets = np.zeros(len(LATENCY_BOUNDS_S) + 1, np.int64)
        self._latency_s, self._outliers, self._missing = 0.0, 0, 0

    def add(self, block: FrameBlock) -> None:
        self._window.add(block, time.monotonic())
        # A clock that is ahead of ours gives a latency below 0, and a sum must never fall.
        latencies_s = np.maximum(block.latencies_ms[block.tried], 0) / 1000
        np.add.at(self._buckets, np.searchsorted(LATENCY_BOUNDS_S, latencies_s), 1)
        self._latency_s += float(latencies_s.sum())
        self._outliers += len(block.outliers.ids)
        self._missing += int(block.missing.sum())

    def observe(self, roster: Roster, now_s: float) -> None:
        if now_s >= self._due_s:
            self._due_s = now_s + REFRESH_S
            metrics = [*_area_metrics(roster, now_s), *_link_metrics(roster)]
            if self._is_tracking:
                metrics += [*self._frame_metrics(), *_health_metrics(roster, now_s)]
            self._metrics = metrics

    def collect(self) -> list[Metric]:
        return self._metrics

    def _frame_metrics(self) -> Iterator[Metric]:
        recent = self._window.measure(time.monotonic())
        counts = {status: recent.counts.get(status, 0) for status in STATUSES}
        yield _family(CounterMetricFamily, "frames", "Frames finished", "status", counts)
        bounds = [*map(str, LATENCY_BOUNDS_S), "+Inf"]
        yield HistogramMetricFamily(
            "rbj_frame_latency_seconds",
            "From a frame's time stamp until every area's result is in",
            buckets=list(zip(bounds, self._buckets.cumsum().tolist(), strict=True)),
            sum_value=self._latency_s,
        )
        yield GaugeMetricFamily("rbj_frame_rate_hertz", "Frames a second", recent.rate_hz or 0)
        yield CounterMetricFamily("rbj_outliers", "Readings found bad", self._outliers)
        yield CounterMetricFamily("rbj_missing_readings", "Readings missing", self._missing)


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    label: str,
    values: Mapping[Any, float | None],
) -> Metric:
    family = kind(f"rbj_{name}", meaning, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([str(key)], value)
    return family


def _health_metrics(roster: Roster, now_s: float) -> Iterator[Metric]:
    health = health_of(roster, now_s)
    up = {area.id: area.state == "up" for area in health.areas}
    ok = {source.source: source.state == "ok" for source in health.sources}
    yield _family(GaugeMetricFamily, "area_up", "1 if it reports and is not cut off", "area", up)
    yield _family(GaugeMetricFamily, "source_ok", "1 while it gives readings", "source", ok)


def _area_metrics(roster: Roster, now_s: float) -> Iterator[Metric]:
    reports = roster.latest
    gauges: dict[tuple[str, str], Mapping[int, float | None]] = {
        ("converged", "1 once converged"): {a: r.state == "converged" for a, r in reports.items()},
        ("unrest", "Cause to move at the last update"): {a: r.unrest for a, r in reports.items()},
        ("cost", "The area's own cost"): {a: r.cost for a, r in reports.items()},
        ("restarts", "Restarts so far"): {a: r.incarnation for a, r in reports.items()},
        ("silent_seconds", "Since its last report"): {
            a: now_s - roster.heard_s[a] for a in reports
        },
    }
    for (name, meaning), values in gauges.items():
        yield _family(GaugeMetricFamily, f"area_{name}", meaning, "area", values)
    for name, meaning in AREA_COUNTERS.items():
        counts = {area: roster.area_counts(area)[name] for area in reports}
        yield _family(CounterMetricFamily, f"area_{name}", meaning, "area", counts)


def _link_metrics(roster: Roster) -> Iterator[Metric]:
    links = roster.link_counts()
    for name, meaning in LINK_COUNTERS.items():
        counter = CounterMetricFamily(f"rbj_link_{name}", meaning, labels=["sender", "receiver"])
        for ends, counts in links.items():
            counter.add_metric([str(end) for end in ends], counts[name])
        yield counter
