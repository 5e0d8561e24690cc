"""The algorithms on the simulator, against reference optima and against their definitions."""

import math
from dataclasses import replace

import numpy as np
import pytest

import rbj
from agents.messages.packet import decode
from launcher.job.central import WholeCost, solve_centrally
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.run.virtual_network import VirtualNetwork
from tests.support import distance_from, reference_problem

COSTS = {
    "ieee123-pmu": {"wls": 608.465799, "l1": 668.554107},
    "case118-pmu": {"wls": 544.023215, "l1": 697.019998},
    "case300-pmu": {"wls": 2431.758009, "l1": 1867.365070},
    "case118-scada": {"wls": 96.069438, "l1": 415.463856},
    "case33bw-scada": {"wls": 20.282167, "l1": 112.359762},
}
EVERY_OPTIMUM = [(reference, cost) for reference in COSTS for cost in ("wls", "l1")]


@pytest.mark.parametrize(("reference", "cost"), EVERY_OPTIMUM)
def test_the_central_solver_finds_the_reference_optimum(reference, cost):
    problem, settings = reference_problem(reference), Settings(cost=cost)
    x = solve_centrally(problem, settings)
    assert distance_from(problem.subject.estimate(x), reference, f"optimum-{cost}") < 1e-8
    assert WholeCost(problem, settings).value(x) == pytest.approx(COSTS[reference][cost], abs=1e-5)


@pytest.mark.parametrize("areas", [1, 4, 30])
@pytest.mark.parametrize(("reference", "cost"), EVERY_OPTIMUM)
def test_schur_finds_the_reference_optimum(reference, cost, areas):
    result = rbj.simulate(reference_problem(reference, areas), cost=cost, loss=0.3, rounds=1000)
    assert result.converged
    assert distance_from(result.estimate, reference, f"optimum-{cost}") < 1e-7


def test_schur_finds_the_optimum_of_the_papers_cost():
    result = rbj.simulate(reference_problem("ieee123-pmu"), preset="paper", algorithm="schur")
    assert result.converged
    assert distance_from(result.estimate, "ieee123-pmu", "optimum-paper") < 1e-6
    assert result.cost == pytest.approx(4.964081, abs=1e-6)


def test_schur_needs_no_lockstep():
    problem = reference_problem("case300-pmu")
    result = rbj.simulate(problem, loss=0.3, wake_spread=10, delay_ms=25, jitter_ms=25)
    assert result.converged
    assert distance_from(result.estimate, "case300-pmu", "optimum-l1") < 1e-7
    updates = [area.updates for area in result.areas]
    assert max(updates) > 3 * min(updates)


@pytest.mark.parametrize("seed", range(3))
def test_400_sensors_with_one_anchor_converge_in_60_rounds(seed):
    result = rbj.simulate(
        rbj.load("sensors", seed=seed), cost="wls", loss=0.3, seed=seed, rounds=60
    )
    assert (result.status, len(result.areas), len(result.points)) == ("converged", 13, 400)
    assert result.distance < 1e-7


def test_huber_is_least_squares_inside_delta_and_resists_outliers_beyond():
    problem = rbj.load("ieee123")
    wls, wide = rbj.simulate(problem, cost="wls"), rbj.simulate(problem, cost="huber", delta=1e6)
    huber = rbj.simulate(problem, cost="huber")
    assert wide.x == pytest.approx(wls.x, abs=1e-8)
    assert huber.converged
    assert huber.distance < 1e-7
    assert huber.error < wls.error


def test_the_paper_preset_follows_the_known_costs():
    result = rbj.simulate(reference_problem("ieee123-pmu"), preset="paper", loss=0, rounds=1000)
    known = [17.552251911, 17.544448157, 17.489679809, 17.271912669, 16.785214372]
    assert result.costs[[0, 1, 10, 100, 1000]] == pytest.approx(known, abs=1e-6)
    assert result.status == "not_converged"


@pytest.mark.parametrize("tol", [1e-8, 1e-3])
@pytest.mark.parametrize("step", ["auto", 1e-12])
def test_tiny_steps_on_the_feeder_are_not_taken_for_convergence(tol, step):
    result = rbj.simulate(rbj.load("ieee123"), algorithm="rbj", tol=tol, step=step, rounds=300)
    assert result.distance > 0.01
    assert result.status == "not_converged"


def newton_terms(problem, settings, x):
    """The whole gradient and Hessian, summed centrally."""
    gradient, hessian = np.zeros(len(x)), np.zeros((len(x), len(x)))
    for columns, cost in WholeCost(problem, settings).terms:
        own_gradient, own_hessian = cost.derivatives(x[columns], settings.curvature)
        gradient[columns] += own_gradient
        hessian[np.ix_(columns, columns)] += own_hessian
    return gradient, hessian


def test_sync_is_central_block_jacobi_step_for_step_whatever_is_lost():
    problem = reference_problem("case118-pmu", 8)
    settings = Settings(algorithm="sync", step=0.6, loss=0.4, jitter_ms=20)
    iterates = [problem.start]
    for _ in range(12):
        gradient, hessian = newton_terms(problem, settings, iterates[-1])
        blocks = hessian * (problem.owners[:, None] == problem.owners)
        iterates.append(iterates[-1] - 0.6 * np.linalg.solve(blocks, gradient))
    network = VirtualNetwork(make_job(problem, settings), wake_spread=3)
    while max(peer.updates for peer in network.peers.values()) < 24:
        network.advance()
        for area, peer in network.peers.items():
            part = problem.parts[area]
            wanted = iterates[peer.updates // 2][part.columns[: part.own]]
            assert peer.x == pytest.approx(wanted, abs=1e-9)


def test_one_area_with_a_full_step_is_newtons_method():
    problem = rbj.sensor_network(12, anchors=2, areas=1)
    options = {"algorithm": "rbj", "step": 1.0, "curvature": "exact", "nu": 1e6}
    x = problem.start
    for rounds in range(1, 4):
        # Derivatives by differences of the cost alone, so that they owe nothing to ours.
        value = WholeCost(problem, Settings(**options)).value
        axes = 0.02 * np.eye(len(x))

        def slopes(at, value=value, axes=axes):
            return np.array([value(at + axis) - value(at - axis) for axis in axes]) / 0.04

        hessian = np.array([slopes(x + axis) - slopes(x - axis) for axis in axes]) / 0.04
        x = x - np.linalg.solve(hessian, slopes(x))
        assert rbj.simulate(problem, rounds=rounds, **options).x == pytest.approx(x, abs=1e-4)
    assert rbj.simulate(problem, rounds=5, **options).distance < 1e-9


@pytest.mark.parametrize("distance", [1e2, 1e6])
def test_rwls_converges_from_far_off(distance):
    problem = reference_problem("case118-pmu", 4)
    start = distance * np.random.default_rng(0).normal(size=len(problem.start))
    result = rbj.simulate(replace(problem, start=start, bound=1e12), algorithm="rwls", loss=0.3)
    assert result.converged
    assert distance_from(result.estimate, "case118-pmu", "optimum-wls") < 1e-7


@pytest.mark.parametrize(("algorithm", "at_first", "later"), [("rwls", 1, 0), ("rgd", 0, 0)])
def test_xi_is_sent_only_while_it_is_needed(algorithm, at_first, later):
    job = make_job(rbj.sensor_network(12, areas=2), Settings.of(algorithm=algorithm, loss=0.3))
    network = VirtualNetwork(job)
    assert len(decode(network.peers[1].transmit(), 2).message.xi) == at_first
    for _ in range(30):
        network.advance()
    assert len(decode(network.peers[1].transmit(), 2).message.xi) == later


def test_an_area_stops_stepping_when_its_neighbour_does_not_hear_it(tmp_path):
    (tmp_path / "one-way.toml").write_text("[[link]]\nfrom = 1\nloss = 1")
    problem = reference_problem("case118-pmu", 2)
    result = rbj.simulate(problem, algorithm="rbj", netem=tmp_path / "one-way.toml", rounds=200)
    assert all(0 < area.updates <= 3 for area in result.areas)
    assert math.isfinite(result.cost)


def test_a_simulation_repeats_exactly_from_its_seed(tmp_path):
    def files(name, seed):
        options = {"seed": seed, "wake_spread": 4, "jitter_ms": 20, "report": False}
        rbj.simulate(rbj.load("ieee123"), out=tmp_path / name, **options)
        names = ("estimate.csv", "cost.csv", "telemetry.jsonl")
        return [(tmp_path / name / file).read_bytes() for file in names]

    assert files("a", 1) == files("b", 1) != files("c", 2)


@pytest.mark.parametrize(
    "fault", ["[[pause]]\narea = 3\nfor_s = 4", "[[crash]]\narea = 3\nat_s = 0.4"]
)
def test_scada_recovers_from_an_area_that_comes_late_or_restarts(tmp_path, fault):
    (tmp_path / "faults.toml").write_text(fault)
    problem = reference_problem("case118-scada", 8)
    result = rbj.simulate(problem, loss=0.3, netem=tmp_path / "faults.toml", rounds=800)
    assert result.converged
    assert distance_from(result.estimate, "case118-scada", "optimum-l1") < 1e-7
