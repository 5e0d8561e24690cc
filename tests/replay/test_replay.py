"""`rbj replay`: what it sends is what a feed reads, and what tshark reads."""

import contextlib
import csv
import socket
import time

import numpy as np
import pytest

from agents.sources.addresses import LiveMeter
from agents.sources.c37118.frames import Command, Splitter, command
from agents.sources.live import LiveFeed
from launcher.lab.replay.pmu import MeterError, Pmu
from launcher.problems.grids.sources import live_sources
from launcher.problems.loading.grids import tracked_problem
from launcher.problems.loading.problems import load_problem
from tests import support
from tests.agents.meters import wireshark
from tests.agents.meters.feeds import frames_until, free_port, mosquitto
from tests.formats.pgm.town import town, write
from tests.warm import WarmProcess

VOLTS, AMPERES = 4160 / 3**0.5, 1e6 / 3**0.5 / 4160
TABLE = """\
id,type,bus,to_bus,sigma,source,channel,scale
re,v_re,1,,0.001,{tcp}/7,One/V,
im,v_im,1,,0.001,{tcp}/7,One/V,
size,im,2,,0.01,{tcp}/7,Two/I,
angle,ia,2,,0.1,{tcp}/7,Two/I,
p,p,2,,0.01,{tcp}/7,Two/kW,0.001
cb,status,1,2,,{tcp}/7,Two/CB open,-1
vm,vm,3,,0.001,{tcp}/8,a name of more than 16 bytes,0.01
va,va,3,,0.1,{udp}/9,V,
"""
SLOW = "q,q,2,,0.01,{mqtt}/q,,0.001\ncb3,status,1,3,,{mqtt}/cb,three,\n"
READINGS = {"re": 0.98, "im": -0.02, "size": 0.3, "angle": 150, "p": -0.02, "cb": 0}
READINGS |= {"vm": 1.01, "va": -2, "q": -0.01, "cb3": 1}


def files(folder, table, frames=4, **sources):
    """Frame k has READINGS, but for `re`, which is k / 1000 more. Frame 2 has no `va`."""
    (folder / "meters.csv").write_text(table.format(**sources))
    ids = [line.partition(",")[0] for line in table.splitlines()[1:]]
    with (folder / "series.csv").open("w") as file:
        writer = csv.DictWriter(file, ["time", *ids], extrasaction="ignore")
        writer.writeheader()
        for k in range(frames):
            changes = {"time": round(k / 60, 3), "re": 0.98 + k / 1000, "va": "" if k == 2 else -2}
            writer.writerow(READINGS | changes)
    flags = "--measurements", folder / "meters.csv", "--series", folder / "series.csv"
    return "replay", "--topology", "ieee123", *flags


def connect(port, process):
    deadline_s = time.monotonic() + support.PATIENCE_S
    while True:
        with contextlib.suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", port), support.PATIENCE_S)
        assert time.monotonic() < deadline_s and process.returncode is None
        time.sleep(0.01)


def all_frames(port, process, *orders):
    """What PMU 7 sends after these commands, until the replay ends."""
    with connect(port, process) as client, client.makefile("rb") as stream:
        for order in orders:
            client.sendall(command(order, 7, time.time()))
        frames = Splitter().feed(stream.read())
    process.finish(support.PATIENCE_S)
    return frames


@contextlib.contextmanager
def replaying(*words):
    process = WarmProcess("rbj", words)
    try:
        yield process
    finally:
        process.terminate()
        process.said = process.finish(support.PATIENCE_S)[1].decode()
    assert process.returncode == 0, process.said


def pmus(port):
    return {"tcp": f"c37118://127.0.0.1:{port}", "udp": f"c37118+udp://127.0.0.1:{port}"}


def test_a_feed_reads_back_the_series_from_pmus_and_a_broker(tmp_path):
    with mosquitto(tmp_path) as broker:
        words = files(
            tmp_path, TABLE + SLOW, **pmus(free_port()), mqtt=f"mqtt://127.0.0.1:{broker}"
        )
        tracked = tracked_problem(load_problem("ieee123", words[4], areas=1, tracking=True))
        (area,) = tracked.meters_of
        sources = live_sources(tracked, area, 10, 500)
        ids = [meter.id for meter in sources.meters]

        def numbered(frames):
            whole = [dict(zip(ids, readings, strict=True)) for readings in frames[-4:]]
            return [round(1000 * one["re"]) - 980 for one in whole if one["re"] > 0], whole

        def is_done(frames):
            return numbered(frames)[0] == [0, 1, 2, 3] and np.isnan(frames[-4:]).sum() == 1

        with replaying(*words, "--loop"), contextlib.closing(LiveFeed(sources)) as feed:
            frames = frames_until(feed, is_done, rate_hz=60)
    assert feed.rate_hz == 60
    for k, readings in enumerate(numbered(frames)[1]):
        wanted = READINGS | {"re": 0.98 + k / 1000, "va": np.nan if k == 2 else -2}
        assert readings == pytest.approx(wanted, rel=1e-6, nan_ok=True)


@wireshark.needs_tshark
def test_tshark_reads_volts_and_amperes_from_the_first_frame_to_the_last(tmp_path):
    port = free_port()
    with replaying(*files(tmp_path, TABLE, **pmus(port)), "--rate", 50) as process:
        frames = all_frames(port, process, Command.SEND_HEADER, Command.SEND_CFG2, Command.START)
    assert "Played 4 frames" in process.said
    _, told, *data = wireshark.dissect([frame.encode() for frame in frames])
    assert "50 frame(s) per second" in told and len(data) == 4
    assert all(frame.fraction % 20_000 == 0 for frame in frames)
    assert abs(frames[-1].second - time.time()) < support.PATIENCE_S
    for k, text in enumerate(data):
        names, units, values = zip(*wireshark.phasors(text), strict=True)
        wanted = VOLTS * (0.98 + k / 1000 - 0.02j), AMPERES * 0.3 * np.exp(1j * np.radians(150))
        assert (names, units) == (("V", "I"), ("V", "A"))
        assert values == pytest.approx(wanted, rel=2e-5)
        assert ", -20.000" in text and "word #1: 0x0001" in text


@wireshark.needs_tshark
def test_one_phase_of_a_power_grid_model_grid_is_played_in_its_volts(tmp_path):
    port, grid = free_port(), town()
    table = "id,type,bus,phase,sigma,source,channel\n"
    table += "re,v_re,1,b,0.001,{tcp}/7,Vb\nim,v_im,1,b,0.001,{tcp}/7,Vb\n"
    words = [*files(tmp_path, table, frames=1, **pmus(port)), "--three-phase"]
    words[words.index("ieee123")] = write(tmp_path / "input.json", grid)
    with replaying(*words) as process:
        frames = all_frames(port, process, Command.SEND_CFG2, Command.START)
    _, data = wireshark.dissect([frame.encode() for frame in frames])
    ((name, _, value),) = wireshark.phasors(data)
    (rated,) = [node["u_rated"] for node in grid["node"] if node["id"] == 1]
    assert (name, value) == ("Vb", pytest.approx(rated / 3**0.5 * (0.98 - 0.02j), rel=2e-5))


@pytest.mark.parametrize(
    ("old", "new", "flags", "words"),
    [
        ("{tcp}/8", "c37118://127.0.0.1:1", [], "line 8: the source cannot be used"),
        ("{tcp}/8", "mqtt://me:hunter2@127.0.0.1:1/v", [], "line 8: the source cannot be used"),
        ("/9,V", "/9,", [], "line 9: a C37.118 source needs a channel"),
        ("Two/kW", "Two/I", [], "line 6: channel 'I' cannot also carry im"),
        ("source,", "origin,", [], "no meter has a source"),
        ("", "", ["--rate", 2.5], "--rate 2.5 is neither"),
        ("", "", [], "Address already in use"),
    ],
)
def test_what_cannot_be_played_is_refused(tmp_path, old, new, flags, words):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        arguments = files(tmp_path, TABLE.replace(old, new), **pmus(taken.getsockname()[1]))
        done = support.command("rbj", *arguments, *flags)
    assert done.returncode == 2 and words in done.stderr and "hunter2" not in done.stderr


def test_two_parts_that_make_no_phasor_are_refused():
    meters = {k: LiveMeter(t, t, "", "V", 1.0) for k, t in enumerate(["v_re", "va"])}
    with pytest.raises(MeterError, match="re and im, or magnitude and angle"):
        Pmu(1, meters, 50, np.zeros(2))
