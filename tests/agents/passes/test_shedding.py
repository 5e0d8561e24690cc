"""The root's stride, on a model of the areas: one processor, oldest batch first, then a delay."""

import math

import numpy as np
import pytest

from agents.passes.shedding import Shedding
from agents.tree.link import Delivery, ReliableLink
from agents.tree.wire import TreePacket

TICK_S = 0.01


def play(period_s, work_s, delay_s=0.0, stall=(0, 0), is_mended=False, for_s=120):
    """For each batch, its instant and its latency: NaN if it was skipped."""
    shedding, stride, every = Shedding(1.0, 0.0), 1, round(period_s / TICK_S)
    left_s, done_s, latencies = {}, {}, np.full(round(for_s / period_s), np.nan)
    for tick in range(round((for_s + 20) / TICK_S)):
        now_s, (batch, rest) = tick * TICK_S, divmod(tick, every)
        if not rest and batch % stride == 0:
            left_s[batch] = work_s
        if is_mended and math.isclose(now_s, stall[1]):
            shedding.tree_changed(now_s)
        spare_s = TICK_S * (not stall[0] <= now_s < stall[1])
        for key in [key for key in left_s if key not in done_s]:
            used_s = min(spare_s, left_s[key])
            left_s[key], spare_s = left_s[key] - used_s, spare_s - used_s
            if left_s[key] < 1e-9:
                done_s[key] = now_s + delay_s
        for key in [key for key in left_s if done_s.get(key, math.inf) <= now_s]:
            shedding.finished(key * period_s, now_s, len(left_s), is_whole=True)
            latencies[key : key + 1] = now_s - key * period_s
            del left_s[key]
        stride = shedding.stride(stride, period_s, [key * period_s for key in left_s], now_s)
        left_s = {key: left for key, left in left_s.items() if key % stride == 0}
    return period_s * np.arange(len(latencies)), latencies


@pytest.mark.parametrize(("period_s", "work_s"), [(0.03, 0.04), (0.03, 0.5), (0.2, 0.7), (0.2, 3)])
def test_overload_keeps_the_latency_bounded_and_the_processor_busy(period_s, work_s):
    _, latencies = play(period_s, work_s)
    assert np.nanmax(latencies) < max(3, 3 * work_s)
    assert np.isfinite(latencies).sum() * work_s > 0.6 * 120


@pytest.mark.parametrize(("period_s", "work_s", "delay_s"), [(0.03, 0.015, 0.03), (0.2, 0.1, 0.3)])
@pytest.mark.parametrize("stall_s", [2, 5])
def test_frames_are_whole_again_soon_after_a_stall(period_s, work_s, delay_s, stall_s):
    instants, latencies = play(period_s, work_s, delay_s, (10, 10 + stall_s), for_s=40)
    skipped = instants[np.isnan(latencies)]
    assert skipped.min() >= 9.9 and skipped.max() < 10 + stall_s + 4


def test_waiting_for_a_dead_area_skips_nothing():
    assert np.isfinite(play(0.2, 0.1, 0.5, (10, 11), is_mended=True, for_s=20)[1]).all()
    assert not np.isfinite(play(0.2, 0.1, 0.5, (10, 11), for_s=20)[1]).all()


def test_slow_links_are_not_taken_for_overload():
    instants, latencies = play(0.2, 0.05, delay_s=4)
    assert np.isfinite(latencies[instants > 40]).all()


@pytest.mark.parametrize(("sent_meanwhile", "patience_s"), [(1, 2), (80, 1)])
def test_a_live_neighbour_earns_patience_by_being_busy_not_by_being_cut_off(
    sent_meanwhile, patience_s
):
    def packet(seq):
        return TreePacket(to="1", run="", id=2, inc=0, seq=seq, epoch=0, tree=0, deaf={})

    link = ReliableLink(1.0, 0.0, Delivery(), is_live=True)
    link.hear(packet(1), 0, 0.0)
    link.is_dead = True
    link.hear(packet(1 + sent_meanwhile), 0, 5.0)
    assert link.given_up_s == 5 + patience_s
