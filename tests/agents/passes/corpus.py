"""Problems that are hard for step control. Each is seeded, and played on the simulator.

`python -m tests.agents.passes.corpus` prints the steps and passes of each case, in the format of
`released_steps.csv`. That file holds the counts of the second release.
"""

import functools
import math
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress, product
from pathlib import Path
from unittest import mock

import numpy as np

import rbj
from agents.estimation.newton import STEPS
from agents.numerics.step_control import Move, StepControl
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_ids import as_meters
from launcher.inputs.meters.readings import AT_BUS, POWERS
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.job.settings import Settings
from launcher.job.tasks import Job, make_job
from launcher.job.tracking import job_for
from launcher.outputs.results import verdict
from launcher.problems.grids.snapshot import grid_problem
from launcher.run.simulator import simulate
from launcher.run.tracker import Audience
from netem.schedule import Crash, Schedule
from tests.formats.comparing import public
from tests.metering.small_case import POLAR
from tests.support import ROOT, reference_problem
from tests.tracked.support import Bench, as_table, everywhere

COSTS = "wls", "l1", "huber"
FEEDERS = ROOT / "tests" / "data" / "opendss"
grid_of = functools.cache(load_grid)


def snapshot(problem, cost, **options):
    return make_job(problem, Settings.of(exchange="passes", cost=cost, **options))


def scada(name, cost, seed=0, **options):
    grid = grid_of(name)
    readings = synthesise(grid, seed, "scada", outliers=0.02 * (cost != "wls"))[0]
    return snapshot(grid_problem(grid, readings, 2, 0), cost, **options)


def series(grid, meters, cost, frames, **each_frame):
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), grid, meters, areas=1)
        table = as_table([bench.frame(**each_frame) for _ in range(frames)])
        return job_for(bench.problem(), Settings.of(cost=cost), series=table)


def tiny_sigma(name, cost, sigma_mw):
    """Zero injections are written as meters, which feel the curvature of even a good step."""
    grid = grid_of(name)
    readings = synthesise(grid, 0, "scada", outliers=0.02)[0]
    idle = np.isin(readings.kinds, POWERS) & grid.terminals.passive[readings.terminals]
    idle &= readings.ends == AT_BUS
    sigmas, values = np.where(idle, sigma_mw, readings.sigmas), np.where(idle, 0, readings.values)
    return snapshot(grid_problem(grid, replace(readings, sigmas=sigmas, values=values), 2, 0), cost)


def fold(cost):
    """Bus 11 has `vm` and `q` alone. If no angle fits both, the Jacobian ends up singular."""
    grid = grid_of("case30")
    meters = as_meters(grid, synthesise(grid, 0, "scada")[0])
    return series(grid, meters, cost, 8, without=["p:9", "p:11"])


def gaps(name, cost, lost):
    """Readings are missing at random, which leaves some buses barely determined."""
    grid = grid_of(name)
    return series(grid, as_meters(grid, synthesise(grid, 0, "scada")[0]), cost, 8, lost=lost)


def dead_area(cost, area):
    """The other areas lose its meters, and perhaps their angle reference."""
    job = snapshot(reference_problem("case118-scada", 8), cost)
    return replace(job, schedule=Schedule(crash=(Crash(area=area, restart=False),)))


def wild_reading(name, cost, seed):
    """One power is in kW among MW. Least squares has to reject it."""
    grid = grid_of(name)
    readings = synthesise(grid, seed, "scada")[0]
    values = readings.values.copy()
    loaded = np.isin(readings.kinds, POWERS) & (np.abs(values) > 10 * readings.sigmas)
    values[np.random.default_rng(seed).choice(np.flatnonzero(loaded))] *= 1000
    problem = grid_problem(grid, replace(readings, values=values), 2, 0)
    return snapshot(problem, cost, reject_outliers=cost == "wls")


def stiff(name, cost):
    """Lines of almost no impedance, and a tolerance below the rounding floor."""
    return scada(name, cost, tol=1e-14)


def wide_angles(name, cost, seed):
    """A transmission grid, far from the flat start."""
    return scada(name, cost, seed)


def feeder(name, cost):
    """Three phases, with regulators, neutrals or delta windings."""
    return scada(str(FEEDERS / f"{name}.dss"), cost)


def ieee_feeder(name, cost):
    return scada(str(next(public(f"opendss-{name}").glob("IEEE*[tr].dss"))), cost)


def polar_pmus(name, cost):
    """The angle of a small current is far from linear in the state. A zero current has none."""
    grid = grid_of(name)
    currents = np.abs(grid.admittance @ grid.state)[grid.terminals.nodes]
    idle = set(compress(grid.terminals.buses, currents < 1e-6))
    meters = [m for m in everywhere(grid, POLAR) if m.type[0] == "v" or m.bus not in idle]
    return series(grid, meters, cost, 4, turn=100.0, lost=0.02)


class Cliff:
    """√(1 + (z − edge)²) on each variable. From 0, a full Newton step lands at edge³ + edge."""

    def __init__(self, edge=5.0):
        self.edge = edge

    def value(self, z):
        return np.hypot(1, z - self.edge).sum()

    def gradient(self, z):
        return (z - self.edge) / np.hypot(1, z - self.edge)

    def hessian(self, z):
        return np.diag(np.hypot(1, z - self.edge) ** -3)


def cliff(edge):
    area = functools.partial(rbj.Area, Cliff, parameters={"edge": edge}, start=[0.0])
    return snapshot(rbj.custom_problem({1: area(neighbours=[2]), 2: area()}), "l1")


def campus(cost):
    """A day of real readings, which contradict the model."""
    folder = public("keele/converted")
    problem = rbj.load(folder / "keele.dss", folder / "meters.csv", 2, pseudo=0.5)
    return job_for(problem, Settings.of(cost=cost, series=folder / "series.csv"))


@dataclass(frozen=True)
class Case:
    family: Callable[..., Job]
    arguments: tuple
    is_quick: bool

    @property
    def name(self):
        return "-".join([self.family.__name__, *map(str, self.arguments)])

    def job(self):
        return self.family(*self.arguments)


def cases(family, *choices, quick=()):
    """Every combination of the choices. It is quick if it has all the values in `quick`."""
    return [
        Case(family, each, bool(quick) and set(quick) <= set(each)) for each in product(*choices)
    ]


TRANSMISSION = ["case39", "case145", "case300", "case_ACTIVSg500", "case1354pegase", "case1888rte"]
CASES = [
    *cases(tiny_sigma, ["case57", "case118", "case300"], COSTS, [1e-5, 1e-8], quick=["case57"]),
    *cases(fold, COSTS, quick=["wls"]),
    *cases(
        gaps, ["case30", "case33bw", "case57", "case118"], COSTS, [0.05, 0.15], quick=["case30"]
    ),
    *cases(dead_area, COSTS, range(1, 9), quick=["l1", 1]),
    *cases(wild_reading, ["case14", "case33bw", "case118"], COSTS, range(3), quick=["case14", 0]),
    *cases(stiff, ["case141", "case16am", "case89pegase"], COSTS, quick=["case141"]),
    *cases(wide_angles, TRANSMISSION, COSTS, range(2), quick=["case300", 0]),
    *cases(feeder, ["village", "four-wire", "delta", "wye-delta"], COSTS, quick=["village"]),
    *cases(ieee_feeder, ["ieee13", "ieee123"], COSTS),
    *cases(polar_pmus, ["case14", "case33bw", "case118"], COSTS, quick=["case14"]),
    *cases(cliff, [5.0, 50.0, 1000.0], quick=[50.0]),
    *cases(campus, COSTS),
]


@dataclass(frozen=True)
class Outcome:
    result: rbj.Result
    # The snapshot's x, or the points of all frames.
    estimate: np.ndarray
    # How often the root made each move, over all frames.
    moves: Counter

    @property
    def passes(self):
        return self.moves.total()

    @property
    def steps(self):
        return sum(self.moves[move] for move in STEPS.tolist())


def play(job):
    moves, blocks, decide = Counter(), [], StepControl.decide

    def counted(control, totals):
        decision = decide(control, totals)
        moves[decision[0]] += 1
        return decision

    # A run that has lost an area would end before a slow iteration does.
    patient = mock.patch.object(verdict, "MOST_GRACE_S", math.inf)
    with mock.patch.object(StepControl, "decide", counted), patient:
        result = simulate(job, audience=Audience([blocks.append]))
    estimate = np.concatenate([block.points for block in blocks]) if blocks else result.x
    return Outcome(result, estimate, moves)


def main():
    print("case,steps,passes,given_up")
    for case in CASES:
        outcome = play(case.job())
        counts = outcome.steps, outcome.passes, outcome.moves[Move.GIVE_UP]
        print(case.name, *counts, sep=",", flush=True)


if __name__ == "__main__":
    main()
