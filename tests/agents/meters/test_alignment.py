"""Frames made from sources with their own rates, lags and troubles, on virtual time."""

import heapq
import math

import numpy as np
import pytest

from agents.sources.addresses import LiveMeter, LiveSources
from agents.sources.alignment import Alignment

T0 = 1_800_000_000


class Area:
    """Source k has one meter, whose reading is the time of its stamp, from T0."""

    def __init__(self, *types, hold_s=10.0, rate_hz=60, batch_frames=1):
        meters = [LiveMeter(f"m{k}", t, f"c37118://pmu/{k}", "X") for k, t in enumerate(types)]
        self.alignment = Alignment(LiveSources(meters, hold_s, 100.0))
        self.streams = list(self.alignment.streams.values())
        self.rate_hz, self.now_s, self.arrivals, self.frames = rate_hz, T0, [], []
        self.batch_frames, self.wakes = batch_frames, 0

    def plays(self, source, rate_hz, start_s, end_s, lag_s=0.01, clock_error_s=0):
        for slot in range(math.ceil(start_s * rate_hz), math.ceil(end_s * rate_hz)):
            arrival = T0 + slot / rate_hz + lag_s, source, slot / rate_hz + clock_error_s, rate_hz
            heapq.heappush(self.arrivals, arrival)

    def run_until(self, end_s):
        """As an agent does: it wakes for an arrival, or when it is due."""
        while True:
            ready = self.alignment.release(self.now_s, self.rate_hz)
            for number, readings in ready:
                instant_s = (number - T0 * self.rate_hz) / self.rate_hz
                self.frames.append((instant_s, self.now_s - T0 - instant_s, *readings))
            assert self.alignment.due_s > self.now_s
            next_s = min(self.alignment.due_s, self.arrivals[0][0] if self.arrivals else math.inf)
            if (rested_s := self.alignment.needless_until_s(self.batch_frames)) > self.now_s:
                next_s = rested_s
            if next_s > T0 + end_s:
                return
            self.wakes += 1
            self.now_s = max(self.now_s, next_s)
            while self.arrivals and self.arrivals[0][0] <= self.now_s:
                _, source, stamp_s, rate_hz = heapq.heappop(self.arrivals)
                stream = self.streams[source]
                stream.rate_hz = rate_hz
                self.alignment.add(stream, T0 + stamp_s, np.array([stamp_s]), self.now_s)

    def between(self, start_s, end_s):
        """The frames' instants, their delays, and each meter's readings."""
        table = np.array(self.frames)
        return table[(table[:, 0] >= start_s) & (table[:, 0] < end_s)].T

    def states(self):
        return [stream.report(self.now_s).state for stream in self.streams]


def test_phasors_of_different_rates_meet_only_at_their_common_instants():
    area = Area("v_re", "va", "i_re", "vm")
    for source, (rate_hz, lag_s) in enumerate([(60, 0.01), (50, 0.03), (30, 0.02), (50, 0.02)]):
        area.plays(source, rate_hz, 0, 3, lag_s)
    area.run_until(3)
    instants, delays, at_60, at_50, at_30, magnitudes = area.between(0, 2.9)
    slots = np.arange(174)
    assert instants == pytest.approx(slots / 60) and at_60 == pytest.approx(instants)
    assert at_50 == pytest.approx(np.where(slots % 6, np.nan, instants), nan_ok=True)
    assert at_30 == pytest.approx(np.where(slots % 2, np.nan, instants), nan_ok=True)
    assert (magnitudes <= instants + 1e-9).all() and (magnitudes > instants - 0.04).all()
    # No frame waits for a source that has nothing for it.
    assert delays[slots % 6 == 3] == pytest.approx(0.01, abs=1e-5)
    assert delays[slots % 6 == 0] == pytest.approx(0.03, abs=1e-5)
    assert area.states() == ["ok"] * 4


@pytest.mark.parametrize("batch_frames", [4, 24])
@pytest.mark.parametrize("lag_s", [0.001, 0.03])
def test_resting_within_a_batch_changes_no_reading_and_delays_no_batch(batch_frames, lag_s):
    eager, resting = areas = [Area(*["v_re"] * 3, batch_frames=n) for n in (1, batch_frames)]
    for area in areas:
        area.plays(0, 60, 0, 4, lag_s)
        area.plays(1, 20, 0, 4, lag_s)
        area.plays(2, 60, 0, 4, lag_s + 0.13)
        area.run_until(3.9)
    (instants, delays, *readings), wanted = resting.between(2, 3.6), eager.between(2, 3.6)
    np.testing.assert_array_equal([instants, *readings], np.delete(wanted, 1, 0))
    assert np.isnan(readings[2]).all() and resting.states() == ["ok", "ok", "late"]
    last = np.round(instants * 60) % batch_frames == batch_frames - 1
    assert delays[last] == pytest.approx(wanted[1][last], abs=0.0011)
    assert resting.wakes < 0.75 * eager.wakes


def test_a_source_that_stops_is_waited_for_briefly_then_named_then_taken_up_again():
    area = Area("v_re", "v_re")
    area.plays(0, 60, 0, 6)
    area.plays(1, 60, 0, 1)
    area.plays(1, 60, 4, 6, lag_s=0.05)
    area.run_until(3)
    assert area.states() == ["ok", "silent"]
    area.run_until(4.5)
    assert area.states() == ["ok", "ok"]
    area.run_until(6)
    assert area.between(1, 1.3)[1] == pytest.approx(0.11, abs=1e-5)
    _, delays, _, lost = area.between(1.6, 4)
    assert delays == pytest.approx(0.01, abs=1e-5) and np.isnan(lost).all()
    instants, _, _, back = area.between(4.1, 5.9)
    assert back == pytest.approx(instants) and area.states() == ["ok", "ok"]
    assert area.between(0, 5.9)[0] == pytest.approx(np.arange(354) / 60)


@pytest.mark.parametrize(
    ("lag_s", "clock_error_s", "state"),
    [(0.3, 0, "late"), *((0.01, error_s, "wrong_clock") for error_s in (-3600, -1, 1, 37))],
)
def test_a_late_source_or_a_wrong_clock_gives_nothing_and_delays_nothing(
    lag_s, clock_error_s, state
):
    area = Area("v_re", "v_re")
    area.plays(0, 60, 0, 8)
    area.plays(1, 60, 0, 1)
    area.plays(1, 60, 1, 5, lag_s, clock_error_s)
    area.plays(1, 60, 5, 8)
    area.run_until(4.5)
    assert area.states() == ["ok", state]
    area.run_until(8)
    assert np.isnan(area.between(1, 5)[3]).all()
    assert area.between(2, 4.9)[1] == pytest.approx(0.01, abs=1e-5)
    instants, _, _, back = area.between(5.1, 7.9)
    assert back == pytest.approx(instants) and area.states() == ["ok", "ok"]


def test_the_wait_starts_when_the_quickest_source_tells_of_a_frame():
    area = Area("v_re", "v_re")
    area.plays(0, 60, 0, 3, lag_s=0.4)
    area.plays(1, 60, 0, 3, lag_s=0.48)
    area.run_until(4)
    instants, delays, first, second = area.between(0, 3)
    assert first == pytest.approx(np.arange(180) / 60) and second == pytest.approx(instants)
    assert delays == pytest.approx(0.48, abs=1e-5)


def test_datagrams_out_of_order_or_twice_find_their_frames():
    area = Area("v_re")
    area.plays(0, 60, 0, 1)
    area.plays(0, 60, 1, 1.01, lag_s=0.07)
    area.plays(0, 60, 1.01, 2)
    area.plays(0, 60, 1.01, 1.05, lag_s=0.02)
    area.run_until(2)
    assert area.between(0, 2)[2] == pytest.approx(np.arange(120) / 60)


def test_no_frame_leaves_before_its_instant():
    area = Area("v_re")
    area.plays(0, 60, 0, 2, lag_s=-0.1)
    area.run_until(2)
    instants, delays, readings = area.between(0, 1.9)
    assert delays == pytest.approx(0, abs=1e-5) and readings == pytest.approx(instants)


def test_an_area_with_no_working_source_gives_every_frame_by_its_clock():
    area = Area("v_re", rate_hz=10)
    area.run_until(3)
    instants, delays, readings = area.between(0, 3)
    assert instants == pytest.approx(np.arange(10, 30) / 10) and np.isnan(readings).all()
    assert delays == pytest.approx(0, abs=1e-5) and area.states() == ["connecting"]


def test_slow_meters_are_held_for_a_while_breakers_for_ever_and_phasors_never():
    area = Area("v_re", "p", "status", "va", hold_s=2.0)
    area.plays(0, 60, 0, 6)
    area.run_until(1.505)
    for stream in area.streams[1:]:
        stream.add_unstamped(T0 + 1.505, np.array([1.0]))
    area.run_until(6)
    instants, delays, _, power, status, angle = area.between(1.1, 5.9)
    slots = np.round(60 * instants)
    assert ((power == 1) == ((slots >= 91) & (slots <= 211))).all()
    assert ((status == 1) == (slots >= 91)).all() and ((angle == 1) == (slots == 91)).all()
    assert delays == pytest.approx(0.01, abs=1e-5)


@pytest.mark.parametrize(("stall_s", "is_whole"), [(1.5, True), (60, False)])
def test_a_stall_of_the_agent_is_not_blamed_on_its_source(stall_s, is_whole):
    area = Area("v_re")
    area.plays(0, 60, 0, stall_s + 3)
    area.run_until(1)
    area.now_s += stall_s
    while area.arrivals[0][0] <= area.now_s:
        stamp_s = heapq.heappop(area.arrivals)[2]
        area.alignment.add(area.streams[0], T0 + stamp_s, np.array([stamp_s]), area.now_s)
    area.run_until(stall_s + 3)
    instants, _, readings = area.between(0, stall_s + 2.9)
    assert readings == pytest.approx(instants) and area.states() == ["ok"]
    assert (np.diff(instants).max() < 0.02) == is_whole and len(instants) < 320


def test_the_rate_may_change_and_time_never_goes_back():
    area = Area("v_re", rate_hz=1)
    area.plays(0, 60, 0, 7)
    for end_s, rate_hz in ((2.5, 60), (4, 10), (6, 10)):
        area.run_until(end_s)
        area.rate_hz = rate_hz
    instants, _, readings = area.between(0, 6)
    assert readings == pytest.approx(instants) and np.diff(instants).min() > 0
    assert [len(area.between(start_s, start_s + 1)[0]) for start_s in (1, 3, 5)] == [1, 60, 10]
