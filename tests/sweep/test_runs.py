"""A sweep's figures, against `rbj.simulate` and against cases with a known answer."""

import numpy as np
import pytest
from msgspec.structs import replace

import rbj
from launcher.files.errors import InputError
from launcher.job.settings import Settings
from launcher.lab.sweep.experiments import ProblemSource, Search, grid_plan, point_of
from launcher.lab.sweep.paper import FULL, paper_plan
from launcher.lab.sweep.summary import Ensemble, band_of
from launcher.lab.sweep.trial import Curve, play, sample_rounds

SMALL = ProblemSource("sensors", survey=(12, 4))


def small(areas=2, rounds=200, **options):
    return point_of(SMALL, areas, rounds, Settings.of(cost="wls", **options))


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"algorithm": "schur"}, "converged"),
        ({"algorithm": "rgd"}, "not_converged"),
        ({"algorithm": "rbj", "step": 50.0}, "diverged"),
    ],
)
def test_a_run_is_the_simulation_with_the_same_seed(options, status):
    curve = play(0, small(loss=0.3, **options), seed=7)
    problem = rbj.sensor_network(12, 4, areas=2, seed=7)
    same = {"cost": "wls", "loss": 0.3, "seed": 7, "exchange": "free"}
    result = rbj.simulate(problem, rounds=200, **same, **options)
    assert curve.status == result.status == status
    kept = [number for number in sample_rounds(200) if number < curve.rounds]
    assert curve.costs == result.costs[[*kept, -1]].tolist()
    assert curve.optimum == pytest.approx(rbj.simulate(problem, cost="wls").cost)


def test_the_search_finds_that_newtons_method_is_stable_up_to_a_step_of_two():
    point = replace(small(areas=1, rounds=40, algorithm="rbj"), search=Search(0.3, 30, 8))
    limit = play(0, point, seed=0)
    assert 1.95 < limit.largest_stable < 2
    assert limit.step == pytest.approx(1)
    assert limit.step_is_stable


def test_a_search_that_finds_nothing_stable_says_so():
    point = replace(small(areas=1, rounds=40, algorithm="rbj", step=3.0), search=Search(3, 30, 3))
    limit = play(0, point, seed=0)
    assert (limit.largest_stable, limit.step_is_stable) == (None, False)


def test_the_mean_keeps_a_converged_run_and_leaves_out_a_diverged_one():
    def curve(status, costs):
        sent = [10 * number for number in range(len(costs))]
        same = {"point": 0, "seed": 0, "step": 1.0, "cpu_s": 0.0, "optimum": 2.0}
        return Curve(status=status, rounds=len(costs) - 1, costs=costs, sent_bytes=sent, **same)

    curves = [
        curve("converged", [4, 2]),
        curve("not_converged", [12, 10, 8, 6]),
        curve("diverged", [4, 1e9]),
    ]
    band = band_of(Ensemble(small(rounds=3), curves, []))
    assert band.rounds.tolist() == [0, 1, 2, 3]
    assert band.mean == pytest.approx([1, 0.4, 0.3, 0.2])
    assert band.sent_bytes == pytest.approx([0, 10, 15, 20])
    assert np.all(band.runs == 2)


def test_the_papers_experiments_have_100_runs_a_point_and_share_their_common_one():
    plan = paper_plan(FULL, seed=0)
    three = plan.experiments[:3]
    assert [(each.name, each.runs) for each in three] == [
        ("areas", 100),
        ("step", 100),
        ("loss", 100),
    ]
    (common,) = set.intersection(*(set(each.points) for each in three))
    assert (common.areas, common.step, common.loss) == (13, 0.0004, 0.3)
    place = plan.points().index(common)
    assert [seed for point, seed in plan.trials() if point == place] == list(range(100))


def test_algorithms_share_one_cost_and_schur_is_not_repeated_for_each_step():
    axes = {"algorithm": ["schur", "rwls"], "step": [0.1, 0.2]}
    points = grid_plan(SMALL, axes, {}, runs=1, rounds=1, seed=0).points()
    assert [(p.algorithm, p.step, p.cost) for p in points] == [
        ("schur", "auto", "wls"),
        ("rwls", 0.1, "wls"),
        ("rwls", 0.2, "wls"),
    ]


@pytest.mark.parametrize(
    ("axes", "size", "cause"),
    [
        ({"loss": [1.5]}, {}, "--loss must be"),
        ({"algorithm": ["rjb"]}, {}, "Did you mean rbj"),
        ({"areas": [0]}, {}, "areas"),
        ({"loss": [0.1] * 15, "step": [0.1] * 15}, {}, "at most 200 combinations"),
        ({"loss": [n / 20 for n in range(20)]}, {"runs": 10_000}, "at most 100000 runs"),
        ({}, {"runs": 0}, "--runs must be"),
        ({}, {"rounds": 0}, "--rounds must be"),
        ({}, {"runs": 2, "seed": 2**31 - 1}, "--seed must be"),
    ],
)
def test_a_bad_plan_is_refused(axes, size, cause):
    with pytest.raises(InputError, match=cause):
        grid_plan(SMALL, axes, {}, **{"runs": 1, "rounds": 1, "seed": 0} | size)
