"""Frames against snapshots, on MATPOWER cases and the built-in feeder."""

import numpy as np
import pytest

from launcher.inputs.formats.detection import load_grid
from launcher.run import series_flow
from tests.metering.small_case import (
    BUSES,
    LINES,
    PHASORS,
    POLAR,
    SCADA,
    bus,
    changed,
    generator,
    line,
    write_case,
)
from tests.tracked.support import Bench, everywhere, meter, simulated

OK, PARTIAL = "converged", "partial"
KINDS = {"phasors": PHASORS, "polar": POLAR, "scada": SCADA}
# A transformer feeds bus 4. A tie from 2 to 5 is open, and so is the line to bus 6.
SWITCHED = (
    [*changed(BUSES, 3, bus(4, 5, 1)), bus(6, 10, 3)],
    [
        *changed(LINES, 3, line(3, 4, b=0.02, tap=0.98, shift=3)),
        line(2, 5, b=0.02, status=0),
        line(5, 6, status=0),
    ],
)
POSITIONS = [
    meter("status", 1, 2, id="ring"),
    meter("status", 2, 1, id="far end"),
    meter("status", 5, 2, id="tie"),
    meter("status", 4, 5, id="spur"),
    meter("status", 5, 6, id="new"),
    meter("tap", 3, 4, id="high"),
    meter("tap", 4, 3, id="low"),
]
# Couplers join buses 5, 6 and 7, and the one to bus 8 is open. Bus 6 has nothing connected.
COUPLED = (
    [*BUSES, bus(6), bus(7, 12, 4), bus(8, 6, 2)],
    [
        *LINES,
        line(5, 6, 0, 0, b=0.02),
        line(6, 7, 0, 0),
        line(7, 8, 0, 0, status=0),
        line(2, 7),
        line(1, 8, x=0.3),
    ],
)
COUPLERS = [meter("status", k, k + 1, id=f"{k}{k + 1}") for k in (5, 6, 7)]


def bench(folder, tables, kinds, more=(), generators=None, **loading):
    grid = load_grid(write_case(folder, *tables, generators=generators))
    return Bench(folder, grid, [*everywhere(grid, kinds), *more], **loading)


def flows(kinds, *pairs):
    sigmas = {"p": 0.2, "q": 0.2}
    return [meter(kind, *pair, sigma=sigmas.get(kind)) for pair in pairs for kind in kinds[-2:]]


@pytest.mark.parametrize(
    ("name", "cost"),
    [("phasors", "wls"), ("phasors", "huber"), ("polar", "wls"), ("polar", "l1"), ("scada", "l1")],
)
def test_switches_taps_and_missing_readings(tmp_path, name, cost):
    kinds = KINDS[name]
    more = [*POSITIONS, *flows(kinds, (1, 2), (3, 4), (4, 3), (5, 2), (2, 3), (4, 5))]
    grid = bench(tmp_path, SWITCHED, kinds, more, areas=3)
    steps = [{}, {"ring": 0}, {"ring": 1, "far end": 0, "high": 1.05}, {"far end": 1, "tie": 1}]
    steps += [{"spur": 0, "low": 0.95}, {"new": 1}, {"tie": 0}, {"spur": 1, "new": 0}]
    held, frames = {}, []
    for number, step in enumerate(steps):
        held |= step
        frames.append(grid.frame(held, turn=125.0 * number, lost=0.05))
    grid.check(frames, [OK] * 6 + [PARTIAL, OK], cost=cost)


def test_nothing_stale_is_kept_from_one_batch_to_the_next(tmp_path, monkeypatch):
    """Each change lies in one area, and alters what the others can tell."""
    grid, frames = bench(tmp_path, SWITCHED, PHASORS, POSITIONS, areas=3), []
    usual = {"ring": 1, "high": 0.98, "new": 1}
    changes = [({}, ()), ({"high": 1.05}, ()), ({"ring": 0}, ())]
    changes += [({}, [m.id for m in grid.meters if m.bus in ends]) for ends in ("156", "234", "25")]
    for positions, without in changes:
        for pair in ((usual, ()), (usual | positions, without)):
            frame = grid.frame(pair[0], without=pair[1])
            wrong = [name for name in frame if name.startswith("i_re")][:2]
            frames += [frame | {name: frame[name] + 0.05} for name in wrong]
    wanted = simulated(grid.problem(), frames, cost="wls")
    monkeypatch.setattr(series_flow, "SHARED_FACTORS", (2**20, 2, 4))
    found = simulated(grid.problem(), frames, cost="wls")
    assert {frame.status for frame in wanted} == {OK, PARTIAL} and wanted[0].outliers
    for one, other in zip(found, wanted, strict=True):
        assert (one.status, one.outliers) == (other.status, other.outliers)
        np.testing.assert_allclose(one.points, other.points, 0, 1e-8)


@pytest.mark.parametrize(
    ("name", "metered", "cost"),
    [("phasors", True, "wls"), ("scada", False, "l1"), ("scada", True, "huber")],
)
def test_couplers_join_and_part_buses(tmp_path, name, metered, cost):
    kinds = KINDS[name]
    (tmp_path / "areas.csv").write_text("bus,area\n1,1\n2,1\n3,1\n4,2\n5,2\n6,2\n7,3\n8,1\n")
    more = [*COUPLERS, *flows(kinds, (1, 2), (2, 7), (4, 5), (1, 8), (3, 4))]
    more += flows(kinds, (6, 7), (8, 7)) * metered + [meter(kinds[-1], 7, sigma=0.1)]
    grid = bench(tmp_path, COUPLED, kinds, more, areas=tmp_path / "areas.csv", zero_injections=True)
    states = [(1, 1, 0), (0, 1, 0), (1, 0, 0), (1, 1, 1), (1, 0, 1), (0, 0, 1)]
    positions = [dict(zip(("56", "67", "78"), state, strict=True)) for state in states]
    idle = [f"{kind}:{number}" for kind in kinds[-2:] for number in (4, 6)]
    frames = [
        grid.frame(one, without=without)
        for one in positions
        for without in ((), idle, [f"{kinds[-1]}:5", f"{kinds[-2]}:7", f"{kinds[-2]}:6-7"])
    ]
    grid.check(frames, [OK] * 15 + [PARTIAL] * 3, cost=cost)


@pytest.mark.parametrize("with_angle", [False, True])
def test_each_island_has_its_own_reference(tmp_path, with_angle):
    buses = [*BUSES[:4], bus(5, 25, 9, kind=3, angle=-4), bus(6, 4, 1, kind=2), bus(7, 9, 2)]
    lines = [*changed(LINES, 3, line(3, 4, status=0)), line(5, 6), line(6, 7)]
    more = [meter("status", 3, 4, id="tie"), meter("status", 5, 6, id="cut")]
    more += [meter("status", 6, 7, id="last"), *[meter("va", 1)] * with_angle]
    generators = [generator(1), generator(5), generator(6, 10)]
    grid = bench(tmp_path, (buses, lines), SCADA, more, generators, areas=3)
    frames = [grid.frame({"tie": tie, "cut": cut}) for tie in (0, 1) for cut in (1, 0)]
    frames += [grid.frame({"tie": 1, "cut": 0}, without=["va:1"])]
    frames += [grid.frame({"tie": 1, "cut": 0, "last": 0})]
    grid.check(frames, [OK] * 5 + [PARTIAL])


@pytest.mark.parametrize("tables", [SWITCHED, COUPLED])
def test_pseudo_measurements_stand_in_for_missing_ones(tmp_path, tables):
    more = POSITIONS if tables is SWITCHED else COUPLERS
    grid = bench(tmp_path, tables, SCADA, more, pseudo=0.3)
    moved = {"new": 1, "high": 1.03} if tables is SWITCHED else {"67": 0, "78": 1}
    frames = [grid.frame(one, lost=lost) for one in ({}, moved) for lost in (0, 0.3, 0.3, 0.6)]
    grid.check(frames)


@pytest.mark.parametrize("name", ["phasors", "scada"])
def test_the_built_in_feeder(tmp_path, name):
    more = [meter("status", 149, 1, id="head"), meter("tap", 149, 1, id="tap")]
    meters = [*everywhere(load_grid("ieee123"), KINDS[name]), meter("status", 97, 197, id="sw")]
    grid = Bench(tmp_path, load_grid("ieee123"), [*meters, *more], areas=None)
    frames = [grid.frame(one) for one in ({}, {"tap": 0.97}, {"tap": 1.01, "sw": 0})]
    grid.check(frames, [OK, OK, PARTIAL], cost="wls")
