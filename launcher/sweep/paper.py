"""`--preset paper`: the paper's three experiments, and two that it leaves open."""

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from launcher.settings import CHOICES, Settings
from launcher.sweep.plan import Experiment, Plan, Point, Search, Source, point_of

FEEDER = Source("ieee123")
FEEDER_AREAS = 13
# Block Jacobi barely moves on the feeder. Here all five algorithms come to an end.
SENSORS = Source("sensors", survey=(60, 12))
SENSOR_AREAS = 4
SENSOR_ROUNDS = 1000


@dataclass(frozen=True)
class Scale:
    runs: int
    rounds: int
    # A search is many runs, so it is made for fewer seeds.
    searches: int
    search_losses: tuple[float, ...]
    halvings: int


FULL = Scale(runs=100, rounds=250, searches=5, search_losses=(0, 0.3, 0.5, 0.7, 0.9), halvings=6)
QUICK = Scale(runs=2, rounds=100, searches=1, search_losses=(0, 0.5, 0.9), halvings=4)


def paper_plan(scale: Scale, seed: int) -> Plan:
    def feeder(areas: int = FEEDER_AREAS, **options: Any) -> Point:
        return point_of(FEEDER, areas, scale.rounds, Settings.of(preset="paper", **options))

    def sensors(rounds: int, algorithm: str, loss: float) -> Point:
        settings = Settings.of(algorithm=algorithm, loss=loss, cost="wls", unweighted=True)
        return point_of(SENSORS, SENSOR_AREAS, rounds, settings)

    by_areas = tuple(feeder(areas) for areas in (1, 2, 4, 13))
    by_step = tuple(feeder(step=step) for step in (0.0004, 0.002, 0.01, 0.05))
    by_loss = tuple(feeder(loss=loss) for loss in (0.0, 0.3, 0.6, 0.9))
    algorithms = tuple(sensors(SENSOR_ROUNDS, name, 0.3) for name in CHOICES["algorithm"])
    losses = [float(loss) for loss in scale.search_losses]
    brackets = [
        *((feeder(step="auto", loss=loss), 2e-4, 0.2) for loss in losses),
        *((sensors(scale.rounds, "rbj", loss), 0.4, 3.2) for loss in losses),
    ]
    searches = tuple(
        replace(point, search=Search(least, most, scale.halvings, bounded))
        for point, least, most in brackets
        for bounded in (True, False)
    )
    experiments = (
        Experiment("areas", "rounds", by_areas, scale.runs),
        Experiment("step", "rounds", by_step, scale.runs),
        Experiment("loss", "rounds", by_loss, scale.runs),
        Experiment("algorithms", "traffic", algorithms, scale.runs),
        Experiment("stability", "stability", searches, min(scale.searches, scale.runs)),
    )
    return Plan(experiments, seed)
