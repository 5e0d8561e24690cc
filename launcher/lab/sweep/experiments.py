"""What a sweep runs: experiments made of points, each point played once for every seed."""

import hashlib
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct

from launcher.files.errors import InputError
from launcher.files.limits import require_range
from launcher.files.text import read_bytes
from launcher.inputs.formats.detection import BUILT_IN, files_at, topology_path
from launcher.job.settings import LIMITS, Settings
from launcher.problems.loading.problems import load_problem, sensor_network
from launcher.problems.parts import Problem

MAX_POINTS = 200
MAX_RUNS = 10_000
MAX_ROUNDS = 10**6
MAX_TRIALS = 100_000
AXES = ("algorithm", "areas", "step", "loss")
# The fields of a point that are also fields of `Settings`.
OPTIONS = ("algorithm", "step", "loss", "cost", "nu", "unweighted", "curvature")


class ProblemSource(Struct, frozen=True):
    """Where a problem comes from. Whatever is synthetic in it is made anew from each seed."""

    topology: str
    measurements: str | None = None
    # The numbers of sensors and anchors, for a network of another size than the built-in one.
    survey: tuple[int, int] | None = None

    @property
    def name(self) -> str:
        if self.survey is None:
            return Path(self.topology).name
        return "{} sensors, {} anchors".format(*self.survey)

    def load(self, areas: int | None, seed: int) -> Problem:
        if self.survey is None:
            return load_problem(self.topology, self.measurements, areas, seed)
        return sensor_network(*self.survey, areas=areas, seed=seed)


class Search(Struct, frozen=True):
    """Bisect between two steps for the largest that is stable."""

    least: float
    most: float
    halvings: int
    # Whether areas keep to their `lead`. The paper's algorithm has no such bound.
    bounded: bool = True


class Point(Struct, frozen=True, kw_only=True):
    source: ProblemSource
    areas: int
    algorithm: str
    step: float | Literal["auto"]
    loss: float
    cost: str
    nu: float
    unweighted: bool
    curvature: str
    rounds: int
    search: Search | None = None

    def settings(self, seed: int) -> Settings:
        # A sweep counts rounds, in each of which every area updates.
        return Settings(
            seed=seed, exchange="free", **{name: getattr(self, name) for name in OPTIONS}
        )


class Experiment(Struct, frozen=True):
    """One figure. `rounds` draws the cost by round, and `traffic` by bytes sent as well."""

    name: str
    kind: Literal["rounds", "traffic", "stability"]
    points: tuple[Point, ...]
    runs: int


class SweepPlan(Struct, frozen=True):
    experiments: tuple[Experiment, ...]
    seed: int
    # The SHA-256 of each input file, so that a changed file is not mixed with earlier runs.
    files: dict[str, str] = {}

    def __post_init__(self) -> None:
        for experiment in self.experiments:
            require_range("--runs", experiment.runs, 1, MAX_RUNS)
            require_range("--seed", self.seed, 0, LIMITS["seed"][2] - experiment.runs + 1)
            for point in experiment.points:
                require_range("--rounds", point.rounds, 1, MAX_ROUNDS)
        if (count := len(self.trials())) > MAX_TRIALS:
            raise InputError(f"a sweep makes at most {MAX_TRIALS} runs, and this one has {count}")

    def points(self) -> list[Point]:
        """Each point once, however many experiments share it."""
        return list(dict.fromkeys(p for each in self.experiments for p in each.points))

    def seeds(self, experiment: Experiment) -> range:
        return range(self.seed, self.seed + experiment.runs)

    def trials(self) -> list[tuple[int, int]]:
        """Each run as (place in `points`, seed), with the runs of every point evenly spread."""
        places = {point: place for place, point in enumerate(self.points())}
        shares = {
            (places[point], seed): (seed - self.seed) / experiment.runs
            for experiment in self.experiments
            for point in experiment.points
            for seed in self.seeds(experiment)
        }
        return sorted(shares, key=shares.__getitem__)

    def fingerprint(self) -> str:
        return hashlib.sha256(msgspec.json.encode(self)).hexdigest()[:8]


def point_of(source: ProblemSource, areas: int, rounds: int, settings: Settings) -> Point:
    options = {name: getattr(settings, name) for name in OPTIONS}
    if settings.algorithm == "schur":  # it takes no step, so one point serves for all
        options["step"] = "auto"
    return Point(source=source, areas=areas, rounds=rounds, **options)


def grid_plan(
    source: ProblemSource,
    axes: Mapping[str, Sequence[Any]],
    options: dict[str, Any],
    runs: int,
    rounds: int,
    seed: int,
) -> SweepPlan:
    """Every combination of the values in `axes`. An axis with no values keeps its default."""
    values = [axes.get(name) or [None] for name in AXES]
    if next(itertools.islice(itertools.product(*values), MAX_POINTS, None), None):
        raise InputError(f"a sweep has at most {MAX_POINTS} combinations of settings")
    if "rwls" in values[0] and options.get("cost") is None:
        # Algorithms can be compared on one cost only.
        options = options | {"cost": "wls"}
    problems = {areas: source.load(areas, seed) for areas in values[1]}
    points = []
    for algorithm, areas, step, loss in itertools.product(*values):
        problem = problems[areas]
        settings = Settings.of(
            problem.built_in, algorithm=algorithm, step=step, loss=loss, **options
        )
        points.append(point_of(source, areas or len(problem.parts), rounds, settings))
    experiment = Experiment("cost", "traffic", tuple(dict.fromkeys(points)), runs)
    return SweepPlan((experiment,), seed, _digests(source))


def _digests(source: ProblemSource) -> dict[str, str]:
    names = [name for name in (source.topology, source.measurements) if name is not None]
    return {
        name if file == Path(name) else str(file): hashlib.sha256(read_bytes(file)).hexdigest()
        for name in names
        if name not in BUILT_IN
        for file in files_at(topology_path(name))
    }
