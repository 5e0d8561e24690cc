"""C37.118.2 frames: those of real PMUs, our own as tshark reads them, and damaged ones."""

import itertools
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents.sources.c37118 import configuration
from agents.sources.c37118.configuration import Channel, Configuration, Fragments, Station
from agents.sources.c37118.data import DataFormat
from agents.sources.c37118.frames import (
    BadPmuFrameError,
    Command,
    PmuFrame,
    PmuFrameType,
    Splitter,
    command,
)
from tests.agents.meters import wireshark
from tests.fuzz import feed_mqtt, feed_pmu, pmu_sample
from tests.support import read_csv

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
CAPTURES = {
    "1PMU_TCP": 252,
    "1PMU_UDP": 356,
    "2PMUsInSync_TCP-id241": 1501,
    "2PMUsInSync_TCP-id60": 1501,
    "4in1PMU_TCP": 1342,
}
SECOND = 1_800_000_000
STATION = Station(
    "Süd",
    7,
    phasors=(Channel("VA", False, 0.25), Channel("IA", True, 0.125), Channel("GONE", False, 0.5)),
    analogs=(Channel("MW"),),
    digitals=tuple(f"CB {bit}" for bit in range(32)),
)
PHASORS = np.array([7000 * np.exp(2.5j), 300 * np.exp(-0.4j), np.nan])
BITS = np.isin(np.arange(32), [0, 2, 31]).astype(float)


def capture(name):
    if "RBJ_TEST_DATA" not in os.environ:
        pytest.skip("needs RBJ_TEST_DATA")
    path = Path(os.environ["RBJ_TEST_DATA"], "c37118", f"{name}.bin")
    splitter = Splitter()
    frames = splitter.feed(path.read_bytes())
    assert splitter.skipped_bytes == 0
    known = configuration.decode(frames[0].kind, frames[0].body)
    return path, known, frames


@pytest.mark.parametrize(("name", "count"), CAPTURES.items())
def test_every_frame_of_a_real_pmu_decodes_as_tshark_decoded_it(name, count):
    path, known, frames = capture(name)
    assert b"".join(frame.encode() for frame in frames) == path.read_bytes()
    layout, data = DataFormat(known), [frame for frame in frames if frame.kind == PmuFrameType.DATA]
    raws = [layout.unpack(frame.body) for frame in data]
    assert len(raws) == count
    assert np.isfinite([layout.phasors(raw) for raw in raws]).all()
    assert (known.rate_hz, known.stations[0].nominal_hz) == (50, 50)
    names = [(one.name, phasor.name) for one in known.stations for phasor in one.phasors]
    rows = read_csv(path.with_suffix(".csv"))
    assert len(rows) == 25 * len(names)
    for row, (place, name) in zip(rows, itertools.cycle(enumerate(names))):
        frame, raw = data[int(row["frame"])], raws[int(row["frame"])]
        assert name == (row["station"], row["channel"])
        assert (frame.second, frame.fraction) == (int(row["soc"]), int(row["fracsec"]))
        assert set(layout.stats(raw)) == {int(row["stat"], 16)}
        phasor = layout.phasors(raw)[place]
        assert abs(phasor) == pytest.approx(float(row["magnitude"]), abs=1e-3)
        assert np.angle(phasor, deg=True) == pytest.approx(float(row["angle_deg"]), abs=1e-3)


def test_two_time_bases_give_the_same_instants():
    instants = []
    for name in ("2PMUsInSync_TCP-id241", "2PMUsInSync_TCP-id60"):
        _, known, frames = capture(name)
        instants.append([known.instant_s(frame) for frame in frames[1:]])
    assert instants[0] == instants[1]
    assert np.diff(instants[0]) == pytest.approx(0.02, abs=1e-6)


def forms():
    for kind, polar, floats in itertools.product(
        (PmuFrameType.CFG2, PmuFrameType.CFG3), *[(False, True)] * 2
    ):
        station = replace(STATION, name="South", polar=polar, float_phasors=floats)
        station = replace(station, float_analogs=floats, float_frequency=floats, nominal_hz=50)
        if kind == PmuFrameType.CFG3:
            turned = replace(station.phasors[1], name="the current of feeder 12", offset=0.5)
            station = replace(
                station,
                phasors=(station.phasors[0], turned, station.phasors[2]),
                analogs=(Channel("MW", step=0.5, offset=-3.0),),
            )
        yield kind, Configuration((station,), -2, 2**24 - 1)


@wireshark.needs_tshark
def test_tshark_reads_our_frames_of_every_form_as_we_do():
    frames = [command(Command.START, 9, SECOND), command(Command.SEND_CFG3, 9, SECOND)]
    for kind, known in forms():
        body = DataFormat(known).pack(np.array([0xE400]), PHASORS, np.array([12.0]), BITS)
        frames += configuration.encode(known, kind, 9, SECOND)
        frames.append(PmuFrame(PmuFrameType.DATA, 9, SECOND, 5, body, version=2).encode())
    start, ask, *texts = wireshark.dissect(frames)
    assert "data transmission on" in start and "send CFG-3 frame" in ask
    for number, (kind, known) in enumerate(forms()):
        told, data = Splitter().feed(b"".join(frames[2 + 2 * number : 4 + 2 * number]))
        body = Fragments().add(told.body) if kind == PmuFrameType.CFG3 else told.body
        layout = DataFormat(configuration.decode(kind, body))
        raw, text = layout.unpack(data.body), texts[2 * number + 1]
        names, units, theirs = zip(*wireshark.phasors(text), strict=True)
        assert list(names) == [phasor.name for phasor in known.stations[0].phasors]
        assert units == ("V", "A", "V")
        assert layout.phasors(raw) == pytest.approx(np.array(theirs), rel=2e-5, nan_ok=True)
        assert layout.phasors(raw) == pytest.approx(PHASORS, rel=3e-4, nan_ok=True)
        assert layout.analogs(raw) == [12] and re.search(r'"MW *", 12\b', text)
        assert layout.digitals(raw).tolist() == BITS.tolist()
        assert re.findall(r"word #\d: (\w+)", text) == ["0x0005", "0x8000"]
        assert layout.stats(raw) == [0xE400]
        for words in ("PMU error (do not use values)", "Synchronization lost", "Within 1 minute"):
            assert words in text
        assert "1 frame per 2 second" in texts[2 * number]


@pytest.mark.parametrize(
    ("polar", "fields", "phasor"),
    [
        (True, "ffff 0000", 65535 * 0.25),  # a magnitude has no sign
        (True, "8000 3d5c", 32768 * 0.25j),
        (True, "0001 8000", np.nan),
        (False, "8000 0004", -8192 + 1j),
        (False, "8000 8000", np.nan),
    ],
)
def test_only_the_standards_marks_mean_an_absent_integer(polar, fields, phasor):
    station = Station("A", 1, STATION.phasors[:1], polar=polar, float_phasors=False)
    layout = DataFormat(Configuration((station,), 50))
    raw = layout.unpack(bytes.fromhex(f"0000 {fields}") + bytes(8))
    assert layout.phasors(raw)[0] == pytest.approx(phasor, rel=1e-5, nan_ok=True)


def test_a_long_cfg3_comes_in_fragments_that_must_all_arrive():
    known = Configuration(tuple(replace(STATION, idcode=k) for k in range(500)), 60)
    frames = Splitter().feed(b"".join(configuration.encode(known, PmuFrameType.CFG3, 1, SECOND)))
    fragments = Fragments()
    *parts, whole = [fragments.add(frame.body) for frame in frames]
    assert parts == [None, None] and configuration.decode(PmuFrameType.CFG3, whole) == known
    with pytest.raises(BadPmuFrameError, match="missing"):
        fragments.add(frames[1].body)
    with pytest.raises(BadPmuFrameError, match="limit of 1,048,576 bytes"):
        for index in range(1, 20):
            fragments.add(index.to_bytes(2) + bytes(60_000))


@pytest.mark.parametrize(
    ("at", "patch", "words"),
    [
        (0, "00000000", "TIME_BASE is 0"),
        (4, "ffff", "cut short"),
        (4, "0000", "longer than"),
        (26, "ffff", "more channels than a frame can hold"),
        (-2, "0000", "DATA_RATE is 0"),
        (-2, "7fff", "limit is 1000"),
    ],
)
def test_an_impossible_configuration_is_refused(at, patch, words):
    (data,) = configuration.encode(Configuration((STATION,), 60), PmuFrameType.CFG2, 1, SECOND)
    body = bytearray(Splitter().feed(data)[0].body)
    body[at : at % len(body) + len(patch) // 2] = bytes.fromhex(patch)
    with pytest.raises(BadPmuFrameError, match=words):
        configuration.decode(PmuFrameType.CFG2, bytes(body))


FRAMES = [PmuFrame(PmuFrameType.DATA, 1, SECOND, k, b"\xaa\x01\xff\xaa" * 3) for k in range(6)]


def test_a_stream_may_be_cut_anywhere():
    data = b"".join(frame.encode() for frame in FRAMES)
    for size in range(1, len(data)):
        splitter, pieces = Splitter(), (data[at : at + size] for at in range(0, len(data), size))
        assert [frame for piece in pieces for frame in splitter.feed(piece)] == FRAMES
        assert splitter.skipped_bytes == 0


def test_a_flipped_bit_costs_that_frame_alone_and_no_wait():
    first, second, *rest = [frame.encode() for frame in FRAMES]
    for bit in range(8 * len(second)):
        damaged, splitter = (int.from_bytes(second) ^ 1 << bit).to_bytes(len(second)), Splitter()
        assert splitter.feed(first + damaged + rest[0]) == [FRAMES[0], FRAMES[2]]
        assert splitter.skipped_bytes == len(second)


def test_a_flood_of_false_starts_is_thrown_away():
    splitter = Splitter()
    assert splitter.feed(b"\xaa\x01\xff\x00" * 2**15) == []
    assert splitter.skipped_bytes == 2**17
    assert splitter.feed(FRAMES[0].encode()) == FRAMES[:1]


@seeded
@given(st.sampled_from([PmuFrameType.CFG2, PmuFrameType.CFG3]), st.data())
def test_any_change_to_a_stream_gives_readings_or_a_complaint(kind, data):
    stream = bytearray(pmu_sample(kind))
    assert feed_pmu(bytes(stream)) == 2
    for _ in range(data.draw(st.integers(1, 4))):
        stream[data.draw(st.integers(0, len(stream) - 1))] = data.draw(st.integers(0, 255))
    feed_pmu(bytes(stream))


@seeded
@given(st.binary(max_size=30) | st.text('{}[]":,.-e019 vtime', max_size=30).map(str.encode))
def test_any_mqtt_message_gives_readings_or_a_complaint(payload):
    feed_mqtt(payload)
