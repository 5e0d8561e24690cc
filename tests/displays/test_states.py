"""The rate, the latency and the health that all displays show, and their words in a terminal."""

import io

import numpy as np
import pytest
from rich.console import Console

from agents.sources.health import SourceReport
from launcher.cli.views.live_view import Lines, headline, screen
from launcher.outputs.displays.health import health_of
from launcher.outputs.displays.throughput import ThroughputWindow
from launcher.outputs.results.roster import Roster
from tests.displays.staged import block, feeder_job, job_drawn_as, roster_of


def window_of(blocks, size, gap_s):
    window = ThroughputWindow()
    for number in range(blocks):
        window.add(
            block(np.ones((size, 1)), latency_ms=10.0 * np.arange(1, size + 1)), number * gap_s
        )
    return window


@pytest.mark.parametrize(("size", "gap_s"), [(1, 1 / 60), (6, 0.2), (500, 0.1), (1, 900)])
def test_the_rate_is_steady_between_blocks_of_any_size(size, gap_s):
    window = window_of(400, size, gap_s)
    for share in (0, 0.5, 0.99):
        throughput = window.measure((399 + share) * gap_s)
        assert throughput.rate_hz == pytest.approx(size / gap_s)
        assert throughput.median_ms == pytest.approx(5 * (size + 1))
    assert throughput.counts == {"converged": 400 * size}


def test_skipped_frames_are_counted_but_give_no_rate_or_latency():
    window = window_of(11, 3, 0.1)
    window.add(block(np.ones((50, 1)), status="skipped"), 1.0)
    assert headline(window.measure(1.0)) == (
        "30 frames a second, latency 20 ms (99%: 30 ms), 33 of 83 converged, 50 skipped"
    )


def test_a_run_that_stalls_does_not_keep_its_old_rate():
    window = window_of(11, 3, 0.1)
    assert window.measure(2.1).rate_hz == pytest.approx(15)
    assert headline(window.measure(9.0)) == "no frame for 8 s, 33 of 33 converged"


def unwell(items):
    return [item for item in items if item.state not in ("up", "ok")]


def test_a_dead_area_takes_its_links_and_sources_with_it():
    job = feeder_job()
    health = health_of(roster_of(job, 20, dead=[10]), 20)
    assert [(a.id, a.state) for a in unwell(health.areas)] == [
        (10, "silent"),
        (11, "cut_off"),
        (13, "cut_off"),
    ]
    assert [(link.ends, link.state) for link in unwell(health.links)] == [
        (ends, "down") for ends in ((8, 10), (10, 11), (10, 13))
    ]
    assert [(s.areas, s.state) for s in unwell(health.sources)] == [([10], "unknown")]
    assert {link.loss for link in health.links} == {0.3}


def test_nothing_is_called_well_before_it_has_been_heard():
    health = health_of(Roster(feeder_job()), 0)
    assert {area.state for area in health.areas} == {"starting"}
    assert {link.state for link in health.links} == {"unknown"}


def test_a_source_of_two_areas_is_unwell_if_either_says_so():
    sources = {1: (SourceReport("pdc", "ok"),), 2: (SourceReport("pdc", "down", "refused"),)}
    (source,) = unwell(health_of(roster_of(feeder_job(), 1, sources=sources), 1).sources)
    assert (source.areas, source.state, source.detail) == ([1, 2], "down", "refused")


def test_plain_lines_tell_each_change_once_and_do_not_flood():
    job, throughput, said = feeder_job(), window_of(11, 3, 0.1).measure(1.0), []
    lines = Lines(said.append)
    late = {7: (SourceReport("c37118://pmu/7", "late", "by 1 s"),)}
    well = health_of(roster_of(job, 9), 9)
    troubled = health_of(roster_of(job, 9, cut=[{6, 8}], sources=late), 9)
    for now_s in range(1, 3600):
        lines(throughput, troubled if 100 <= now_s < 200 else well, now_s)
    changes = [line.strip() for line in said if "frames a second" not in line]
    assert changes[0] == f"1.0 s  areas {', '.join(map(str, range(1, 14)))}: up"
    assert changes[2:] == [
        "100.0 s  source c37118://pmu/7: late (by 1 s)",
        "100.0 s  link 6–8: down",
        "200.0 s  source c37118://pmu/7: ok",
        "200.0 s  link 6–8: up",
    ]
    assert said[-1].endswith("13 of 13 areas up, 12 of 12 links up, 13 of 13 sources ok")
    assert 60 < len(said) < 100


@pytest.mark.parametrize("height", [12, 24, 50])
def test_the_screen_fits_shows_trouble_first_and_obeys_no_name(height):
    job = job_drawn_as(["1"], area_names={12: "[red]\x1b[2J\nx"})
    sources = {12: (SourceReport("c37118://pmu/12", "garbled", "it says '\x07[/]'"),)}
    health = health_of(roster_of(job, 9, sources=sources), 9)
    console = Console(file=io.StringIO(), width=80, color_system=None)
    console.print(screen(window_of(11, 3, 0.1).measure(1.0), health, 9, height))
    text = console.file.getvalue()
    lines = text.splitlines()
    assert len(lines) < height and all(line.isprintable() for line in lines)
    assert "30 frames a second, latency 20 ms" in lines[0]
    assert ["[red]\\x1b[2J\\nx", "up", "0", "c37118://pmu/12", "garbled"] in map(str.split, lines)
    assert lines[-1] == " source c37118://pmu/12: garbled (it says '\\x07[/]')"
    assert (text.count(" ok ") == 12) == (height >= 24)
