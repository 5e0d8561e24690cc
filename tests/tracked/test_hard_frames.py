"""Frames with gaps, wild readings and none at all."""

import math

import numpy as np
import pytest

import rbj
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_ids import as_meters
from launcher.inputs.synthetic.synthetic_readings import synthesise
from tests.metering.small_case import PHASORS, POLAR, SCADA, write_case
from tests.tracked.support import Bench, as_table, everywhere, meter, simulated

OK, PARTIAL = "converged", "partial"


def ring(folder, kinds, *more):
    grid = load_grid(write_case(folder))
    return Bench(folder, grid, [*everywhere(grid, kinds), *more])


@pytest.mark.parametrize(("kinds", "cost"), [(PHASORS, "wls"), (SCADA, "l1"), (SCADA, "huber")])
def test_a_bad_frame_does_not_spoil_the_next(tmp_path, kinds, cost):
    bench = ring(tmp_path, kinds, meter("status", 1, 2, id="s"), meter("tap", 3, 4, id="t"))
    good, first = bench.frame(), bench.meters[0].id
    unseen = {name: value for name, value in good.items() if name[-1] not in "45"}
    absurd = good | {first: math.inf, "s": 0.5, "t": -1}
    frames = [good, dict.fromkeys(good, 1e14), good, {first: None}, unseen, absurd, good]
    tracked = simulated(bench.problem(), frames, cost=cost)
    statuses = [frame.status for frame in tracked]
    assert statuses == [OK, "not_converged", OK, PARTIAL, PARTIAL, OK, OK]
    assert np.isnan(tracked[1].points).all() and np.isnan(tracked[3].points).all()
    assert np.isnan(tracked[4].points[:, 0]).tolist() == [False] * 4 + [True]
    without_first = {name: value for name, value in good.items() if name != first}
    for number, same in (0, good), (2, good), (4, unseen), (5, without_first), (6, good):
        expected = bench.snapshot(same, cost=cost)
        np.testing.assert_allclose(tracked[number].points, expected, 0, 1e-6)


def test_an_optimum_at_a_fold_leaves_one_bus_open(tmp_path):
    """Bus 11 has `vm` and `q` alone, and with this noise no angle there fits them both."""
    grid = load_grid("case30")
    bench = Bench(tmp_path, grid, as_meters(grid, synthesise(grid, 0, "scada")[0]), areas=1)
    frames = [bench.frame(without=["p:9", "p:11"]) for _ in range(4)]
    tracked = simulated(bench.problem(), frames, cost="wls")
    assert {frame.status for frame in tracked} <= {OK, PARTIAL}
    assert any(frame.status == PARTIAL for frame in tracked)
    for frame in tracked:
        assert set(np.flatnonzero(np.isnan(frame.points[:, 0]))) <= {10}


def test_a_wild_reading_is_named_and_may_be_left_out(tmp_path):
    bench = ring(tmp_path, PHASORS)
    frame = bench.frame()
    wild = frame | {"v_re:2": frame["v_re:2"] + 0.1}
    tracked = simulated(bench.problem(), [frame, wild], cost="wls", reject_outliers=True)
    assert [each.outliers for each in tracked] == [[], ["v_re:2"]]
    del frame["v_re:2"]
    np.testing.assert_allclose(tracked[1].points, bench.snapshot(frame, cost="wls"), 0, 1e-6)


def test_phasors_turn_through_whole_turns_in_real_processes(tmp_path):
    bench = ring(tmp_path, POLAR[:2] + SCADA[1:], meter("status", 1, 2, id="s"))
    frames = [bench.frame({"s": k % 2}, turn=90.0 * k) | {"off": 9.0} for k in range(-4, 5)]
    bench.meters.append(meter("vm", 1, id="off", sigma=math.inf))
    tracked = list(rbj.track(bench.problem(), as_table(frames), cost="huber", loss=0.3))
    assert [frame.status for frame in tracked] == [OK] * 9
    for readings, frame in zip(frames, tracked, strict=True):
        np.testing.assert_allclose(frame.points, bench.snapshot(readings, cost="huber"), 0, 1e-6)
