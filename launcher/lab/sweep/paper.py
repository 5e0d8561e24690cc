"""`--preset paper`: the paper's three experiments, and two that it leaves open."""

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from launcher.job.settings import CHOICES, Settings
from launcher.lab.sweep.experiments import (
    Experiment,
    Point,
    ProblemSource,
    Search,
    SweepPlan,
    point_of,
)

FEEDER = ProblemSource("ieee123")
FEEDER_AREAS = 13
# Block Jacobi barely moves on the feeder. Here all five algorithms make headway.
SENSORS = ProblemSource("sensors", survey=(60, 20))
SENSOR_AREAS = 4
COMPARISON_ROUNDS, SENSOR_SEARCH_ROUNDS = 600, 300
# The two extra experiments cost more for each seed, and so take no more seeds than these.
MOST_COMPARISONS, MOST_SEARCHES = 20, 5


@dataclass(frozen=True)
class Scale:
    runs: int
    rounds: int  # on the feeder
    search_losses: tuple[float, ...]
    halvings: int


FULL = Scale(runs=100, rounds=100, search_losses=(0.0, 0.3, 0.5, 0.7, 0.9), halvings=6)
QUICK = Scale(runs=2, rounds=50, search_losses=(0.0, 0.5, 0.9), halvings=4)


def paper_plan(scale: Scale, seed: int) -> SweepPlan:
    def feeder(areas: int = FEEDER_AREAS, **options: Any) -> Point:
        return point_of(FEEDER, areas, scale.rounds, Settings.of(preset="paper", **options))

    by_areas = tuple(feeder(areas) for areas in (1, 2, 4, 13))
    by_step = tuple(feeder(step=step) for step in (0.0004, 0.002, 0.01, 0.05))
    by_loss = tuple(feeder(loss=loss) for loss in (0.0, 0.3, 0.6, 0.9))
    algorithms = tuple(_sensors(COMPARISON_ROUNDS, name, 0.3) for name in CHOICES["algorithm"])
    on_feeder = tuple(
        replace(feeder(step="auto", loss=loss), search=Search(2e-4, 0.2, scale.halvings, False))
        for loss in scale.search_losses
    )
    on_sensors = tuple(
        replace(
            _sensors(SENSOR_SEARCH_ROUNDS, "rbj", loss),
            search=Search(0.4, 3.2, scale.halvings, bounded),
        )
        for bounded in (False, True)
        for loss in scale.search_losses
    )
    experiments = (
        Experiment("areas", "rounds", by_areas, scale.runs),
        Experiment("step", "rounds", by_step, scale.runs),
        Experiment("loss", "rounds", by_loss, scale.runs),
        Experiment("algorithms", "traffic", algorithms, min(scale.runs, MOST_COMPARISONS)),
        Experiment(
            "stability", "stability", on_feeder + on_sensors, min(scale.runs, MOST_SEARCHES)
        ),
    )
    return SweepPlan(experiments, seed)


def _sensors(rounds: int, algorithm: str, loss: float) -> Point:
    """Unweighted, since the anchors' large weights would hold `rgd` to a tiny step."""
    settings = Settings.of(algorithm=algorithm, loss=loss, cost="wls", unweighted=True)
    return point_of(SENSORS, SENSOR_AREAS, rounds, settings)
