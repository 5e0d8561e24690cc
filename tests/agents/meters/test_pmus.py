"""A feed that reads PMUs over real sockets on loopback. Time is virtual, but for the stranger."""

import contextlib
import os
import selectors
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from agents.sources.addresses import LiveMeter, LiveSources, parse_address
from agents.sources.c37118 import configuration
from agents.sources.c37118.configuration import Channel, Configuration, Station
from agents.sources.c37118.data import DataFormat
from agents.sources.c37118.frames import PmuFrame, PmuFrameType
from agents.sources.live import LiveFeed
from launcher.lab.replay.pmu_server import PmuServer, listen
from tests.agents.meters.feeds import frames_until
from tests.support import PATIENCE_S

T0, RATE_HZ = 1_800_000_000, 10
NORTH = Station(
    "North",
    1,
    (Channel("VA"), Channel("IA", True)),
    (Channel("MW"),),
    ("CB1", "CB2", *[""] * 14),
)
VALUES = {"VA": 2400 * np.exp(0.5j), "IA": 30 - 40j, "VB": 1000j, "MW": 1.5, "CB1": 1}


class Device:
    def __init__(self, stations=(NORTH,), is_udp=False, port=0):
        self.selector, listener = selectors.DefaultSelector(), listen("127.0.0.1", port, is_udp)
        self.port, self.server = listener.getsockname()[1], PmuServer(listener, self.selector)
        self.url = f"c37118{'+udp' * is_udp}://localhost:{self.port}/5"
        self.stats, self.quality, self.spoil = 0, 0, lambda data: data
        self.configure(*stations)

    def configure(self, *stations):
        self.known = self.server.configurations[5] = Configuration(stations, RATE_HZ, 2**24 - 1)

    def send(self, number):
        stations = self.known.stations
        groups = [[c.name for s in stations for c in s.phasors]]
        groups += [[c.name for s in stations for c in s.analogs]]
        groups += [[name for s in stations for name in s.digitals]]
        values = [np.array([VALUES.get(name[-3:].strip(), 0) for name in g]) for g in groups]
        body = DataFormat(self.known).pack(np.zeros(len(stations), int) + self.stats, *values)
        fraction = int(number % RATE_HZ / RATE_HZ * self.known.time_base)
        frame = PmuFrame(PmuFrameType.DATA, 5, number // RATE_HZ, fraction, body, self.quality)
        self.server.send(5, self.spoil(frame.encode()))

    def close(self):
        if self.selector.get_map():
            self.server.close()
            self.selector.close()


class Bench(contextlib.ExitStack):
    def device(self, *args, **options):
        self.devices = [*getattr(self, "devices", []), Device(*args, **options)]
        return self.enter_context(contextlib.closing(self.devices[-1]))

    def read(self, *meters):
        meters = [LiveMeter(f"m{k}", *meter) for k, meter in enumerate(meters)]
        self.feed = self.enter_context(contextlib.closing(LiveFeed(LiveSources(meters, 0.0))))
        self.number, self.frames = T0 * RATE_HZ, []

    def step(self):
        """One frame's time. Loopback delivers at once, so all is said when nothing is ready."""
        self.number += 1
        devices = [device for device in self.devices if device.selector.get_map()]
        for device in devices:
            device.send(self.number)
        for _ in range(20):
            taken = self.feed.take(self.number / RATE_HZ + 0.01, RATE_HZ)
            self.frames += [readings for _, readings in taken]
            ready = [key for device in devices for key, _ in device.selector.select(0)]
            for key in ready:
                key.data()
        time.sleep(0)  # for the thread that looks names up

    def until(self, condition):
        deadline_s = time.monotonic() + PATIENCE_S / 10
        while not condition():
            assert time.monotonic() < deadline_s, self.feed.health()
            self.step()

    def until_states(self, *states):
        self.until(lambda: self.frames and tuple(s.state for s in self.feed.health()) == states)
        return self.feed.health()[-1]


@pytest.fixture
def bench():
    with Bench() as bench:
        yield bench


@pytest.mark.parametrize("is_udp", [False, True])
def test_each_type_takes_its_part_of_a_channel(bench, is_udp):
    url = bench.device(is_udp=is_udp).url
    wanted = {
        ("vm", url, "VA", None, 2000.0): 1.2,
        ("va", url, "north/va"): np.degrees(0.5),
        ("va", url, "1/VA", -0.001): np.degrees(0.5) - 180,
        ("i_re", url, "IA", None, 100.0): 0.3,
        ("i_im", url, "IA", 0.1, 100.0): -4,
        ("im", url, "IA", -1.0): 50,
        ("p", url, "MW"): 1.5,
        ("vm", url, "MW", 0.5, 2000.0): 0.75,
        ("status", url, "CB1"): 1,
        ("status", url, "CB2"): 0,
        ("status", url, "CB1", -1.0): 0,
        ("status", url, "CB2", -1.0): 1,
        ("q", ""): np.nan,
    }
    bench.read(*wanted)
    bench.until_states("ok")
    assert bench.frames[-1] == pytest.approx(list(wanted.values()), rel=1e-6, nan_ok=True)
    assert (bench.feed.rate_hz, bench.feed.fault) == (RATE_HZ, None)


@pytest.mark.parametrize(
    ("meter", "words"),
    [
        (("vm", "VC", 1.0), "no channel 'VC'; there are 'North/VA', 'North/IA', 'North/MW', "),
        (("vm", "VA", 1.0), "2 channels are named 'VA'; say which: 'North/VA', 'S\\x1b/VA'"),
        (("p", "IA"), "channel 'IA' is a phasor, which has no p"),
        (("im", "IA"), "needs a scale"),
    ],
)
def test_a_channel_that_cannot_be_read_is_a_fault(bench, meter, words):
    url = bench.device((NORTH, Station("S\x1b", 2, (Channel("VA"),)))).url
    bench.read((meter[0], url, *meter[1:]))
    bench.until(lambda: bench.feed.fault)
    assert bench.feed.fault.startswith(f"{url}: meter 'm0': ") and words in bench.feed.fault


def test_a_stations_name_comes_before_anothers_idcode(bench):
    stations = Station("2", 1, (Channel("VA"),)), Station("1", 2, (Channel("VB"), Channel("VA")))
    bench.read(("vm", bench.device(stations).url, "2/VA", 1.0))
    bench.until_states("ok")


def test_a_name_too_long_for_cfg2_is_found_in_cfg3(bench):
    names = "the voltage of phase VA", "the voltage of phase VB"
    url = bench.device((Station("A", 1, tuple(map(Channel, names))),)).url
    bench.read(("vm", url, names[1], 1.0))
    bench.until_states("ok")
    assert bench.frames[-1] == pytest.approx([1000])


def two_devices(bench, **options):
    steady, other = bench.device(), bench.device(**options)
    bench.read(("vm", steady.url, "VA", 1.0), ("vm", other.url, "VA", 1.0))
    bench.until_states("ok", "ok")
    bench.step()
    del bench.frames[:-1]
    return other


def assert_recovers(bench):
    bench.until_states("ok", "ok")
    steady, other = np.array(bench.frames).T
    assert steady == pytest.approx(2400) and other[-1] == pytest.approx(2400)
    assert other[~np.isnan(other)] == pytest.approx(2400) and bench.feed.fault is None


@pytest.mark.parametrize(
    ("change", "state"),
    [
        ({"stats": 0x8000}, "bad_data"),
        ({"stats": 0x4000}, "bad_data"),
        ({"stats": 0x2000}, "unsynchronised"),
        ({"quality": 0x0F}, "unsynchronised"),
        ({"spoil": lambda data: data[:-1] + bytes([data[-1] ^ 1])}, "garbled"),
        ({"spoil": lambda _: b"HTTP/1.1 400 Bad Request\r\n"}, "garbled"),
        ({"spoil": lambda _: PmuFrame(PmuFrameType.DATA, 6, T0, 0, b"").encode()}, "garbled"),
        ({"spoil": lambda _: PmuFrame(PmuFrameType.DATA, 5, T0, 0, b"short").encode()}, "garbled"),
        ({"spoil": lambda _: b""}, "silent"),
    ],
)
def test_a_device_in_trouble_is_named_and_taken_up_again_while_the_rest_go_on(bench, change, state):
    device = two_devices(bench)
    healthy = {name: getattr(device, name) for name in change}
    vars(device).update(change)
    for _ in range(35):  # past the time at which a connection is made anew
        bench.step()
    assert bench.until_states("ok", state).detail
    assert np.isnan(np.array(bench.frames)[1:, 1]).all()
    vars(device).update(healthy)
    assert_recovers(bench)


def test_a_bad_station_spoils_only_its_own_meters_and_other_bits_nothing(bench):
    device = bench.device((NORTH, replace(NORTH, name="South", idcode=2)))
    device.stats = np.array([0x1BCF, 0xC000])
    bench.read(*(("vm", device.url, f"{name}/VA", 1.0) for name in ("North", "South")))
    assert "'South'" in bench.until_states("bad_data").detail
    assert bench.frames[-1] == pytest.approx([2400, np.nan], nan_ok=True)


@pytest.mark.parametrize("is_udp", [False, True])
def test_a_device_may_restart_with_another_configuration(bench, is_udp):
    device = two_devices(bench, is_udp=is_udp)
    device.close()
    assert bench.until_states("ok", "down").detail
    bench.device((replace(NORTH, phasors=NORTH.phasors[::-1]),), is_udp, device.port)
    assert_recovers(bench)
    assert bench.feed.health()[1].connections == 2


@pytest.mark.parametrize("sign", ["bit clears", "bit sets", "new frame", "new size"])
def test_a_change_of_configuration_never_gives_one_channel_for_another(bench, sign):
    device = two_devices(bench)
    if sign == "bit clears":
        device.stats = 0x0400
        for _ in range(3):
            bench.step()
    device.stats = 0x0400 * (sign == "bit sets")
    device.configure(replace(NORTH, phasors=NORTH.phasors[::-1], float_analogs=sign != "new size"))
    if sign == "new frame":
        device.server.send(5, *configuration.encode(device.known, PmuFrameType.CFG2, 5, T0))
    for _ in range(5):
        bench.step()
    assert_recovers(bench)
    assert np.isnan(bench.frames).sum() == (sign == "new size")


def test_a_channel_that_goes_away_in_mid_run_ends_nothing(bench):
    device = two_devices(bench)
    device.configure(replace(NORTH, phasors=(Channel("VB"),)))
    bench.until(lambda: "there are 'VB', 'MW'" in bench.feed.health()[1].detail)
    assert bench.feed.health()[1].state == "misconfigured"
    device.configure(NORTH)
    assert_recovers(bench)


def test_a_wrong_idcode_is_suggested_as_the_cause_of_silence(bench):
    bench.read(("vm", bench.device().url[:-1] + "8", "VA", 1.0))
    bench.until(lambda: "is its IDCODE 8?" in bench.feed.health()[0].detail)


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("pmu:4712/1", "begins with c37118://"),
        ("c37118://pmu:4712", "/IDCODE"),
        ("c37118://pmu/70000", "/IDCODE"),
        ("c37118://pmu:99999/1", "port"),
        ("c37118://:4712/1", "HOST:PORT"),
        ("c37118://a..b/1", "HOST:PORT"),
        ("mqtt://broker", "/TOPIC"),
        ("mqtt://broker/site/#", "wildcard"),
        ("mqtt://broker/+/p", "wildcard"),
        ("mqtts://me:hunter2@broker/p", "no password"),
        ("mqtt://me:hunter2/x@broker/p", "no password"),
    ],
)
def test_a_bad_address_is_explained_and_not_quoted(url, words):
    with pytest.raises(ValueError, match=words) as caught:
        parse_address(url)
    assert "hunter2" not in str(caught.value)


def test_an_address_may_leave_out_the_usual_port_and_hold_odd_topics():
    assert parse_address("C37118+UDP://[::1]/7").place == "[::1]:4713"
    assert parse_address("mqtts://me@broker:1/a%20b/c@d:e").topic == "a b/c@d:e"
    assert parse_address("mqtt://broker:1883/meter@site").topic == "meter@site"


STRANGER = """
import collections, collections.abc, time
collections.Sequence = collections.abc.Sequence
from synchrophasor.pmu import Pmu
pmu = Pmu(port=0, data_rate=30)
pmu.logger.setLevel("ERROR")
pmu.set_configuration()
pmu.run()
print(pmu.socket.getsockname()[1], flush=True)
for _ in range(6000):
    pmu.send(pmu.ieee_data_sample)
    time.sleep(0.02)
"""


def test_a_pmu_that_we_did_not_write_is_read():
    words = [sys.executable, "-c", STRANGER]
    with subprocess.Popen(words, stdout=subprocess.PIPE, start_new_session=True) as pmu:
        try:
            url = f"c37118://127.0.0.1:{int(pmu.stdout.readline())}/7734"
            # The example of the standard's annex: 134 kV at -120°, 500 A, and the word 0x3C12.
            wanted = {("vm", "VB", 1e-3): 134.0, ("va", "VB"): -120, ("im", "I1", 1.0): 499.9}
            wanted |= {("p", "ANALOG2"): 1000, ("status", "BREAKER 1 STATUS"): 0}
            wanted |= {("status", "BREAKER 2 STATUS"): 1}
            meters = [LiveMeter("m", kind, url, *rest) for kind, *rest in wanted]
            with contextlib.closing(LiveFeed(LiveSources(meters))) as feed:
                frames = frames_until(feed, lambda frames: np.isfinite(frames).all(1).sum() > 5, 30)
        finally:
            os.killpg(pmu.pid, signal.SIGKILL)
    assert frames[-1] == pytest.approx(list(wanted.values()), rel=1e-3) and feed.rate_hz == 30


def test_an_agent_with_no_mqtt_source_imports_no_mqtt():
    code = "from agents.sources.live import *; import sys; LiveFeed(LiveSources([]))\n"
    code += "assert not [name for name in sys.modules if 'paho' in name or 'mqtt' in name]"
    subprocess.run([sys.executable, "-c", code], check=True)
