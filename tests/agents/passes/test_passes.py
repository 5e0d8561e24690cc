"""Passes on the simulator: the same iterates under any faults, and a tree that mends itself."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rbj
from agents.estimation import bad_data
from agents.estimation.assessment import assess
from agents.numerics import stopping
from agents.numerics.step_control import Move, StepControl
from agents.runtime.rehearsal import rehearse
from agents.tree import wire
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.readings import AT_BUS, POWERS
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.job.central import solve_centrally
from launcher.job.exchange import Pace
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.problems.grids.snapshot import grid_problem
from launcher.run.simulator import simulate
from launcher.run.virtual_network import VirtualNetwork
from netem.schedule import Crash, Faults, Partition, Rule, Schedule
from tests.fuzz import sealed
from tests.support import distance_from, reference_problem

PASSES = Settings(exchange="passes")


@functools.cache
def job_of(reference, areas):
    return make_job(reference_problem(reference, areas), PASSES, "test")


def tree_of(job):
    """The root, and the links of the tree that the areas begin on."""
    area_map = job.tasks[1].passes.map
    return area_map.areas[0], area_map.links[: len(area_map.areas) - 1]


def dead(a, b, at_s=0.0, both_ways=True):
    return Rule(sender=a, receiver=b, both_ways=both_ways, loss=1.0, at_s=at_s)


def under(job, **events):
    """Play the job as it is: `auto` is not asked again."""
    named = replace(job.settings, exchange="passes")
    return simulate(replace(job, settings=named, schedule=Schedule(Faults(loss=0.3), **events)))


@functools.cache
def iterates(faults, seed=0, wake_spread=1):
    """Every value that each area's x takes, to the last bit."""
    job = job_of("case33bw-scada", 4)
    job = replace(job, schedule=Schedule(faults), settings=replace(PASSES, seed=seed))
    network, seen = VirtualNetwork(job, wake_spread), {area: {} for area in job.tasks}
    while not network.has_ended:
        network.advance()
        for area, peer in network.peers.items():
            seen[area][peer.x.tobytes()] = None
    assert {peer.state for peer in network.peers.values()} == {"converged"}
    root = tree_of(job)[0]
    # The root may take a step in the round in which it begins.
    return {area: list(values) for area, values in seen.items() if area != root}, list(seen[root])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.builds(
        Faults,
        loss=st.floats(0, 0.7),
        burst=st.floats(1, 4),
        delay_ms=st.floats(0, 30),
        jitter_ms=st.floats(0, 60),
        reorder=st.floats(0, 0.5),
        duplicate=st.floats(0, 0.5),
        corrupt=st.floats(0, 0.2),
    ),
    st.integers(0, 1000),
    st.sampled_from([1, 3]),
)
def test_the_iterates_do_not_depend_on_the_faults(faults, seed, wake_spread):
    wanted = iterates(Faults())
    assert len(wanted[1]) > 5
    assert iterates(faults, seed, wake_spread) == wanted


@pytest.mark.parametrize("cost", ["l1", "wls"])
@pytest.mark.parametrize("reference", ["case118-pmu", "case300-pmu", "case118-scada"])
def test_the_reference_optima_are_reached_in_few_steps(reference, cost):
    result = rbj.simulate(job_of(reference, 8).problem, cost=cost, loss=0.3)
    assert (result.status, result.settings["exchange_used"]) == ("converged", "passes")
    assert distance_from(result.estimate, reference, f"optimum-{cost}") < 1e-8
    assert max(area.updates for area in result.areas) <= 13


@pytest.mark.parametrize("reference", ["case118-pmu", "case118-scada"])
def test_a_step_that_was_wrongly_taken_for_the_last_is_found_out(monkeypatch, reference):
    wanted = rbj.simulate(job_of(reference, 8).problem)
    monkeypatch.setattr(stopping, "LIKELY_SHARE", np.inf)
    fits = []

    def watched(*arguments):
        fits.append((yield from assess(*arguments)))
        return fits[-1]

    monkeypatch.setattr(bad_data, "assess", watched)
    result = rbj.simulate(job_of(reference, 8).problem)
    assert result.converged and fits[0].notes[0, 0] and not fits[-1].notes[0, 0]
    assert distance_from(result.estimate, reference, "optimum-l1") < 1e-8
    assert result.checks["normalised"] == pytest.approx(wanted.checks["normalised"], abs=1e-3)


def test_the_rehearsal_goes_through_a_whole_solve():
    reports = rehearse()
    assert [report.state for report in reports] == ["converged"] * 2
    assert all(report.assessment is not None for report in reports)


@pytest.mark.parametrize(("at_s", "both_ways"), [(0.0, True), (0.2, True), (0.3, False)])
def test_a_dead_link_of_the_tree_is_gone_around(at_s, both_ways):
    job = job_of("case118-scada", 8)
    spare = [pair for pair in tree_of(job)[1] if len(without(job, [pair]).components()) == 1]
    result = under(job, link=(dead(*spare[0], at_s, both_ways),))
    assert result.converged and result.solve_s > job.tasks[1].passes.patience_s
    assert distance_from(result.estimate, "case118-scada", "optimum-l1") < 1e-8


def without(job, pairs):
    shared = {pair: v for pair, v in job.routes.shared.items() if pair not in pairs}
    return replace(job.routes, shared=shared)


def test_any_links_may_die_while_the_areas_hang_together():
    job, gone = job_of("case118-pmu", 8), []
    for pair in job.tasks[1].passes.map.links:
        gone += [pair] * (len(without(job, [*gone, pair]).components()) == 1)
    assert len(job.routes.shared) - len(gone) == 7
    result = under(job, link=tuple(dead(*pair, 0.05 * k) for k, pair in enumerate(gone)))
    assert result.converged
    assert distance_from(result.estimate, "case118-pmu", "optimum-l1") < 1e-8


def test_the_free_exchange_that_auto_chose_gives_way_when_a_link_dies():
    job = make_job(job_of("case118-scada", 8).problem, Settings(), pace=Pace(0.0))
    used = [(area, other.id) for area, task in job.tasks.items() for other in task.neighbours]
    pair = next(pair for pair in used if len(without(job, [tuple(sorted(pair))]).components()) == 1)
    result = under(job, link=(dead(*pair),))
    assert (result.status, result.settings["exchange_used"]) == ("converged", "free")
    assert distance_from(result.estimate, "case118-scada", "optimum-l1") < 1e-8


@pytest.mark.parametrize("down_s", [0.0, 4.0])
def test_the_root_may_be_killed_and_restarted(down_s):
    job = job_of("case118-pmu", 8)
    result = under(job, crash=(Crash(area=tree_of(job)[0], at_s=0.3, for_s=down_s),))
    assert result.converged and sum(area.restarts for area in result.areas) == 1
    assert distance_from(result.estimate, "case118-pmu", "optimum-l1") < 1e-8


def test_a_restart_that_has_lost_its_count_is_noticed():
    network = VirtualNetwork(job := job_of("case118-pmu", 8))
    for area in job.tasks:
        for _ in range(7):
            network.advance()
        network.peers[area] = network._new_peer(area, 0)
    for _ in range(300):
        network.advance()
    assert {peer.state for peer in network.peers.values()} == {"converged"}
    assert network.x == pytest.approx(solve_centrally(job.problem, PASSES), abs=1e-8)


def test_without_a_dead_root_the_others_reach_the_optimum_of_their_own_meters():
    job = job_of("case118-pmu", 8)
    root, problem = tree_of(job)[0], job.problem
    result = under(job, crash=(Crash(area=root, at_s=0.2, restart=False),))
    assert (result.status, result.degraded_areas) == ("degraded", [root])
    its_rows = np.isin(np.arange(len(result.residuals["value"])), problem.parts[root].rows)
    optimum, living = solve_centrally(problem.without(its_rows), PASSES), problem.owners != root
    assert result.x[living] == pytest.approx(optimum[living], abs=1e-7)


def test_areas_whose_angles_rested_on_a_dead_one_are_degraded_too():
    job = job_of("case118-scada", 8)
    reference = next(area for area, part in job.problem.parts.items() if part.own % 2)
    # Its neighbours' meters touch the reference bus, so cut those off as well.
    gone = [reference, *job.routes.neighbours[reference]]
    result = under(job, crash=tuple(Crash(area=area, restart=False) for area in gone))
    assert len(gone) < 8 and result.degraded_areas == list(job.tasks)
    assert "do not settle" in result.reason


def test_no_side_of_a_partition_says_converged_until_it_heals():
    job = job_of("case118-pmu", 8)
    cut = Partition(areas=(1, 2, 3), for_s=5.0)
    network = VirtualNetwork(replace(job, schedule=Schedule(partition=(cut,))))
    while network.now_s < 5.0:
        network.advance()
    assert {(report.state, report.still) for report in network.reports()} == {("running", True)}
    for _ in range(200):
        network.advance()
    assert {peer.state for peer in network.peers.values()} == {"converged"}


class Cliff:
    """√(1 + (z − 5)²) on each variable. From 0, a full Newton step lands at 130."""

    def value(self, z):
        return np.hypot(1, z - 5).sum()

    def gradient(self, z):
        return (z - 5) / np.hypot(1, z - 5)

    def hessian(self, z):
        return np.diag(np.hypot(1, z - 5) ** -3)


def test_a_step_that_goes_uphill_is_shortened(monkeypatch):
    decide, made = StepControl.decide, []
    monkeypatch.setattr(StepControl, "decide", lambda *a: made.append(decide(*a)) or made[-1])
    areas = {1: rbj.Area(Cliff, start=[0.0], neighbours=[2]), 2: rbj.Area(Cliff, start=[0.0])}
    result = rbj.simulate(rbj.custom_problem(areas), exchange="passes")
    assert made[1][0] == Move.SHORTEN
    assert result.converged and result.x == pytest.approx([5, 5], abs=1e-8)
    assert (np.diff(result.costs[[0, -1]]) < 0).all() and result.costs.max() == result.costs[0]


@pytest.mark.parametrize("cost", ["l1", "huber"])
@pytest.mark.parametrize("sigma_mw", [1e-5, 1e-8])
def test_meters_with_a_tiny_sigma_cost_no_more_steps(sigma_mw, cost):
    grid = load_grid("case57")
    readings = synthesise(grid, 0, "scada", outliers=0.02)[0]
    idle = np.isin(readings.kinds, POWERS) & grid.terminals.passive[readings.terminals]
    idle &= readings.ends == AT_BUS
    sigmas, values = np.where(idle, sigma_mw, readings.sigmas), np.where(idle, 0, readings.values)
    problem = grid_problem(grid, replace(readings, sigmas=sigmas, values=values), 2, 0)
    result = rbj.simulate(problem, cost=cost)
    assert result.converged and result.areas[0].updates <= 15


def test_a_tolerance_below_the_rounding_floor_is_stated():
    grid = load_grid("case141")  # it has lines of almost no impedance
    result = rbj.simulate(grid_problem(grid, synthesise(grid, 0, "scada")[0], 2, 0), tol=1e-14)
    assert result.converged and 1e-14 < result.rounding_floor < 1e-10
    assert f"{result.rounding_floor:.1e}, where rounding" in result.reason


@pytest.mark.parametrize(
    ("options", "exchange"),
    [
        ({}, "passes"),
        ({"rounds": 60}, "free"),
        ({"loss": 0.95, "timeout_s": 20}, "free"),
        ({"delay_ms": 30, "timeout_s": 5}, "free"),
        ({"delay_ms": 30}, "passes"),
    ],
)
def test_auto_takes_passes_where_they_fit_in_the_time_allowed(options, exchange):
    result = rbj.simulate(job_of("case33bw-scada", 2).problem, **options)
    assert (result.status, result.settings["exchange_used"]) == ("converged", exchange)


def test_packets_that_are_damaged_past_their_checksum_never_end_an_area():
    network, rng = VirtualNetwork(job := job_of("case33bw-scada", 2)), np.random.default_rng(0)
    pairs = list(itertools.permutations(network.peers.values()))
    with np.errstate(all="ignore"):
        for tick in range(600):
            for sender, receiver in pairs:
                for _, frame, _ in sender.packets(tick / 100):
                    packet = wire.decode(frame)
                    for name in ("x", "rho", "xi", "notes") if rng.random() < 0.1 else ():
                        shapes = [(1, 1, bytes(8)), (2, 3, bytes(8)), (0, 0, b"")]
                        wrong = tuple(shapes[rng.integers(3)] for _ in packet.frame)
                        setattr(packet, name, wrong if tick < 400 else getattr(packet, name))
                    receiver.offer(sender.task.id, sealed(wire.encode(packet)), tick / 100)
                receiver.receive(tick / 100)
                receiver.update()
    assert (
        sum(link.rejected.get("shape", 0) for r in network.reports() for link in r.links.values())
        > 2
    )
    assert {peer.state for peer in network.peers.values()} == {"converged"}
    assert network.x == pytest.approx(solve_centrally(job.problem, PASSES), abs=1e-8)
