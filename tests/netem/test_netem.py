import itertools

import numpy as np
import pytest

from launcher.files.errors import InputError
from launcher.job.faults import schedule_of
from launcher.job.settings import Settings
from netem.link import QUEUE_DATAGRAMS, Shim
from netem.schedule import Faults, Rule, Schedule


def link(seed=0, ends=(1, 2), **faults):
    return Shim(Schedule(default=Faults(**faults)), seed, *ends)


def drops(shim, count=40_000):
    pattern = []
    for _ in range(count):
        before = shim.dropped
        shim.offer(b"frame", 0.0)
        shim.take_due(1e6)
        pattern.append(shim.dropped > before)
    return pattern


def mean_burst(pattern):
    return np.mean([len(list(run)) for lost, run in itertools.groupby(pattern) if lost])


@pytest.mark.parametrize("loss", [0.0, 0.3, 0.95, 1.0])
def test_the_drop_rate_is_the_one_set(loss):
    shim = link(loss=loss)
    assert np.mean(drops(shim)) == pytest.approx(loss, abs=0.01 if 0 < loss < 1 else 0)
    assert shim.dropped + shim.passed == 40_000


def test_plain_losses_are_independent():
    assert mean_burst(drops(link(loss=0.3))) == pytest.approx(1 / 0.7, rel=0.03)


def test_bursts_keep_the_rate_and_have_the_length_set():
    pattern = drops(link(loss=0.3, burst=20), 200_000)
    assert np.mean(pattern) == pytest.approx(0.3, abs=0.02)
    assert mean_burst(pattern) == pytest.approx(20, rel=0.06)


def test_a_full_gilbert_elliott_model_has_its_stationary_rate():
    pattern = drops(link(gemodel=(0.1, 0.3, 0.8, 0.04)))
    assert np.mean(pattern) == pytest.approx(0.25 * 0.8 + 0.75 * 0.04, abs=0.015)


def test_drops_depend_on_the_seed_and_direction_and_on_nothing_else():
    first = drops(link(loss=0.5), 200)
    assert drops(link(loss=0.5, jitter_ms=3, corrupt=0.5), 200) == first
    assert drops(link(seed=1, loss=0.5), 200) != first
    assert drops(link(ends=(2, 1), loss=0.5), 200) != first


def test_delay_and_jitter_bound_the_arrival():
    shim = link(delay_ms=200, jitter_ms=100)
    for _ in range(500):
        shim.offer(b"frame", 1.0)
    assert shim.take_due(1.0999) == []
    assert 200 < len(shim.take_due(1.2)) < 300
    shim.take_due(1.3)
    assert shim.next_due_s == float("inf")


def test_reordering_swaps_neighbours_and_duplication_repeats():
    swapping, repeating = link(reorder=1.0), link(duplicate=1.0)
    for frame in (b"a", b"b", b"c", b"d"):
        swapping.offer(frame, 0.0)
        repeating.offer(frame, 0.0)
    assert b"".join(swapping.take_due(0.0)) == b"badc"
    assert b"".join(repeating.take_due(0.0)) == b"aabbccdd"


def test_under_a_delay_that_share_of_frames_goes_at_once_as_in_tc_netem():
    shim = link(reorder=0.25, delay_ms=100)
    for number in range(800):
        shim.offer(b"%d" % number, 0.0)
    at_once = shim.take_due(0.0)
    assert len(at_once) == pytest.approx(200, abs=40)
    assert shim.take_due(0.099) == []
    assert sorted(map(int, at_once + shim.take_due(0.1))) == list(range(800))


def test_corruption_flips_one_bit():
    shim = link(corrupt=1.0)
    shim.offer(bytes(50), 0.0)
    assert int.from_bytes(shim.take_due(0.0)[0]).bit_count() == 1


def test_a_rate_limit_passes_that_many_bits():
    shim, arrived = link(rate_kbit=80), 0
    for tick in range(10_000):
        shim.offer(bytes(100), tick / 1000)
        arrived += 100 * len(shim.take_due(tick / 1000))
    assert 8 * arrived / 10 == pytest.approx(80_000, rel=0.01)


@pytest.mark.parametrize("later_kbit", [None, 8000])
def test_a_slow_spell_does_not_block_the_link_once_it_is_over(later_kbit):
    rules = Rule(rate_kbit=later_kbit), Rule(rate_kbit=0.1, for_s=1.0)
    shim = Shim(Schedule(link=rules), 0, 1, 2)
    shim.offer(bytes(1000), 0.0)
    shim.offer(b"during", 0.5)
    shim.offer(b"after", 1.0)
    assert (shim.take_due(1.01), shim.dropped) == ([b"after"], 1)


def test_the_queue_is_bounded():
    shim = link(delay_ms=60_000)
    for _ in range(3 * QUEUE_DATAGRAMS):
        shim.offer(b"frame", 0.0)
    assert len(shim.take_due(100.0)) == QUEUE_DATAGRAMS


def schedule_from(tmp_path, text, **flags):
    (tmp_path / "faults.toml").write_text(text)
    return schedule_of(Settings(netem=tmp_path / "faults.toml", **flags), [1, 2, 3])


def test_rules_change_only_what_they_name_where_and_when_they_say(tmp_path):
    schedule = schedule_from(
        tmp_path,
        """
        [[link]]
        from = 1
        to = 2
        loss = 0.9
        [[link]]
        to = 3
        both_ways = true
        delay_ms = 50
        at_s = 1
        for_s = 2
        [[partition]]
        areas = [1]
        at_s = 5
        """,
        loss=0.1,
    )
    assert schedule.faults(1, 2, 0) == Faults(loss=0.9)
    assert schedule.faults(2, 1, 0) == Faults(loss=0.1)
    assert [schedule.faults(3, 2, t).delay_ms for t in (0.9, 1, 2.9, 3)] == [0, 50, 50, 0]
    assert [schedule.is_cut(*link) for link in [(1, 2, 4), (2, 1, 5), (2, 3, 5)]] == [0, 1, 0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[[link]]\nloss = 30", "line 2"),
        ("[[link]]\nlos = 0.3", "loss"),
        ("[[crash]]\narea = 9", "no area 9"),
        ("[[crash]]\nat_s = 1", "area"),
        ("format = 2", "format"),
        ("format = 1", "holds no"),
        ("", "holds no"),
    ],
)
def test_a_bad_fault_file_is_named_with_the_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=rf"faults\.toml.*{words}"):
        schedule_from(tmp_path, text)
