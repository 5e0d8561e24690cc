"""The runs of one point, summed up."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from agents.arrays import Floats, Ints
from launcher.lab.sweep.experiments import Experiment, Point, SweepPlan
from launcher.lab.sweep.trial import Curve, Limit, TrialResult, normalised, sample_rounds


@dataclass(frozen=True)
class Ensemble:
    """A point with its runs, in the order of their seeds."""

    point: Point
    curves: list[Curve]
    limits: list[Limit]

    def count(self, status: str) -> int:
        return sum(curve.status == status for curve in self.curves)

    @property
    def overshot(self) -> int:
        """How many runs stayed within bounds, yet ended at a higher cost than they began."""
        return sum(c.status != "diverged" and c.costs[-1] > c.costs[0] for c in self.curves)


@dataclass(frozen=True, eq=False)
class Band:
    """The normalised cost by round, over so many `runs`."""

    rounds: Ints
    runs: Ints
    mean: Floats
    p10: Floats
    median: Floats
    p90: Floats
    sent_bytes: Floats


def ensembles_of(
    plan: SweepPlan, experiment: Experiment, records: Mapping[tuple[int, int], TrialResult]
) -> list[Ensemble]:
    ensembles = []
    for point in experiment.points:
        place = plan.points().index(point)
        runs = [records[place, seed] for seed in plan.seeds(experiment)]
        curves = [run for run in runs if isinstance(run, Curve)]
        ensembles.append(Ensemble(point, curves, [run for run in runs if isinstance(run, Limit)]))
    return ensembles


def normalised_costs(curve: Curve) -> list[float]:
    return [normalised(cost, curve.costs[0], curve.optimum) for cost in curve.costs]


def band_of(ensemble: Ensemble) -> Band:
    """Diverged runs are left out, unless all are. A converged run keeps its last figures."""
    curves = [curve for curve in ensemble.curves if curve.status != "diverged"] or ensemble.curves
    width = max(len(curve.costs) for curve in curves)
    rounds = np.array(sample_rounds(ensemble.point.rounds)[:width])
    rounds[-1] = max(curve.rounds for curve in curves)
    costs, sent = np.full((2, len(curves), width), np.nan)
    for row, curve in enumerate(curves):
        length = len(curve.costs)
        costs[row, :length], sent[row, :length] = normalised_costs(curve), curve.sent_bytes
        if curve.status == "converged":
            costs[row, length:], sent[row, length:] = costs[row, length - 1], sent[row, length - 1]
    p10, median, p90 = np.nanpercentile(costs, [10, 50, 90], axis=0)
    runs = np.sum(~np.isnan(costs), axis=0)
    return Band(rounds, runs, np.nanmean(costs, axis=0), p10, median, p90, np.nanmean(sent, axis=0))
