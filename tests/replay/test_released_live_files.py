"""The files of a live run, as they were first released, still mean the same."""

import contextlib

import msgspec
import numpy as np

from agents.sources.addresses import LiveMeter, LiveSources, parse_address
from agents.sources.live import LiveFeed
from agents.sources.mqtt.credentials import FILE_VARIABLE, Credentials, credentials_for
from launcher.lab.replay.emulation import Emulation, LocalEmulator
from launcher.problems.grids.sources import live_meters
from launcher.problems.loading.grids import tracked_problem
from launcher.problems.loading.problems import load_problem
from tests.agents.meters.feeds import frames_until
from tests.support import ROOT

STORED = ROOT / "tests" / "data" / "released" / "2" / "live"


def test_the_meter_table_and_the_brokers_file(monkeypatch):
    tracked = tracked_problem(load_problem("ieee123", STORED / "meters.csv", tracking=True))
    *_, breaker, power = live_meters(tracked, range(4))
    assert breaker == LiveMeter("cb", "status", "c37118://pmu-1.lab:4712/7", "BREAKER 1", -1, 1)
    monkeypatch.setenv(FILE_VARIABLE, str(STORED / "mqtt.toml"))
    wanted = Credentials("rbj", ca_file=str(STORED / "lab-ca.pem"))
    assert credentials_for(parse_address(power.source)) == wanted


def test_the_emulated_pmus_of_a_plan():
    stored = msgspec.json.decode((STORED / "pmus.json").read_bytes(), type=Emulation)
    anywhere = msgspec.json.encode(msgspec.structs.replace(stored, port=0))
    with contextlib.closing(LocalEmulator(anywhere)) as emulator:
        url = f"c37118://127.0.0.1:{emulator.port}/1"
        meter = LiveMeter("v", "vm", url, "BUS 1/V", base=4160 / 3**0.5)
        with contextlib.closing(LiveFeed(LiveSources([meter]))) as feed:
            (magnitude,) = frames_until(feed, lambda frames: np.isfinite(frames[-1]), 30)[-1]
    assert 0.95 < magnitude < 1.01
