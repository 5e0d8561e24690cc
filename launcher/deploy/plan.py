"""`plan.json`: all that a monitor needs to take up a run, however much later."""

import hashlib
import math
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import Struct

from agents import __version__
from agents.runtime.bundle import Key, KeyPair, Versioned
from launcher.deploy.hosts import Host
from launcher.deploy.wiring import HostPort, Keys, bundle_for
from launcher.files.atomic import write_atomically
from launcher.files.errors import InputError
from launcher.files.tables import write_table
from launcher.files.text import read_bytes, reading
from launcher.inputs.formats.detection import BUILT_IN, files_at, topology_path
from launcher.job.central import WholeCost
from launcher.job.settings import Settings
from launcher.job.tasks import Job
from launcher.job.tracking import job_for
from launcher.outputs.results.result import pretty_json
from launcher.problems.loading.problems import load_problem
from launcher.problems.partition import has_metis
from launcher.problems.parts import Problem
from launcher.run.monitor import Monitor

# A plan of format 1 has the same fields. Its bundles hold the same model in other rows.
FORMAT = 2
PLAN_FILE = "plan.json"
PRIVATE = 0o600
# Another machine's arithmetic may differ in the last digits.
PROBE_TOLERANCE = 1e-7
UNCONFIRMED = (
    "The plan is from an earlier release, which gave this problem a slightly different cost. If a"
    " file that the grid includes has changed since then, restore it or plan again."
)


class Inputs(Struct, frozen=True):
    topology: str
    measurements: str | None
    areas: int | str | None
    zero_injections: bool
    partial: bool = False
    pseudo: float | None = None
    three_phase: bool = False

    def load(self, areas: int | str | Path | None, settings: Settings) -> Problem:
        return load_problem(
            self.topology,
            self.measurements,
            areas,
            settings.seed,
            self.zero_injections,
            partial=self.partial,
            pseudo=self.pseudo,
            three_phase=self.three_phase,
            tracking=settings.live or settings.series is not None,
        )


class Posting(Struct, frozen=True):
    """Where a lab host keeps its share of the run."""

    host: Host
    areas: tuple[int, ...]
    folder: str
    monitor_port: int  # on the host's loopback, from where ssh carries it to the monitor


class Plan(Struct, frozen=True, kw_only=True):
    format: Literal[1, 2] = 2
    version: str
    run: str
    source: Inputs
    settings: dict[str, Any]
    digests: dict[str, str]  # SHA-256 of each input file
    # These two show a change that the digests miss: in an included file, or in rbj itself.
    layout: str
    probe: float
    listen: str
    keys: KeyPair
    area_keys: dict[int, Key]
    lab: tuple[Posting, ...] = ()
    # The buses or sensors of each area, if rbj chose them: another machine may choose otherwise.
    division: dict[int, list[str]] | None = None

    def open_monitor(self) -> Monitor:
        return Monitor(self.run, self.listen, self.keys, self.area_keys)


def input_files(job: Job) -> dict[str, Path]:
    """The files that the job was read from, by the name of their flag."""
    named = {**job.problem.origin, "netem": job.settings.netem, "series": job.settings.series}
    if named["topology"] in BUILT_IN:
        del named["topology"]
    else:
        named["topology"] = topology_path(str(named["topology"]))
    return {
        flag: Path(value).absolute()
        for flag, value in named.items()
        if isinstance(value, str | Path)
    }


def make_plan(
    job: Job,
    keys: Keys,
    listen: str,
    lab: tuple[Posting, ...] = (),
    relocate: Callable[[Path], str] = str,
) -> Plan:
    """`relocate` says where the monitor will find an input file."""
    files = input_files(job)
    paths = {flag: relocate(path) for flag, path in files.items()}
    source = {name: paths.get(name, job.problem.origin[name]) for name in Inputs.__struct_fields__}
    return Plan(
        version=__version__,
        run=job.run,
        source=msgspec.convert(source, Inputs),
        settings=asdict(job.settings) | {flag: paths.get(flag) for flag in ("netem", "series")},
        digests={
            relocate(file): _digest(file) for path in files.values() for file in files_at(path)
        },
        layout=_layout(job),
        probe=_probe(job),
        listen=listen,
        keys=keys.monitor,
        area_keys={area: pair.public for area, pair in keys.areas.items()},
        lab=lab,
        division=None if "areas" in files else _division(job.problem),
    )


def area_folder(folder: Path, area: int) -> Path:
    return folder / f"area-{area}"


def bundle_path(folder: Path, area: int) -> Path:
    return area_folder(folder, area) / "bundle.json"


def write_bundles(
    folder: Path,
    job: Job,
    keys: Keys,
    places: Mapping[int, HostPort],
    monitor: HostPort,
    state_dir: str = ".",
) -> None:
    for area in job.tasks:
        area_folder(folder, area).mkdir(mode=0o700, exist_ok=True)
        data = bundle_for(job, area, keys, places, monitor, state_dir)
        write_atomically(bundle_path(folder, area), data, PRIVATE)


def write_plan(folder: Path, plan: Plan) -> None:
    write_atomically(folder / PLAN_FILE, pretty_json(plan), PRIVATE)


def read_plan(folder: Path) -> Plan:
    path = folder / PLAN_FILE
    if folder.is_dir() and not path.exists():
        raise InputError(
            f"holds no {PLAN_FILE}; give a folder from `rbj plan --for any` or `--for systemd`, "
            "or the run folder of a lab run that lost its launcher",
            folder,
        )
    data = read_bytes(path)
    try:
        version = msgspec.json.decode(data, type=Versioned).format
        if version in (1, FORMAT):
            return msgspec.json.decode(data, type=Plan)
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        raise InputError(f"is not a plan: {error}", path) from None
    raise InputError(
        f"has format {version}, and this rbj reads formats 1 and {FORMAT}; upgrade", path
    )


def job_of(plan: Plan) -> Job:
    """The very job that was planned, or a refusal."""
    for name, digest in plan.digests.items():
        if not Path(name).is_file():
            raise InputError("is missing; the plan was made from it, so put it back", name)
        if _digest(Path(name)) != digest:
            raise InputError("has changed since the plan was made; restore it, or plan again", name)
    # A plan that names no exchange was made when there was only one.
    given: dict[str, Any] = {"exchange": "free", **plan.settings}
    settings, source = Settings.of(**given), plan.source
    problem = source.load(source.areas, settings)
    if plan.division is not None and plan.division != _division(problem):
        problem = replace(_divided(source, plan.division, settings), origin=problem.origin)
    job = job_for(problem, settings, plan.run)
    same_cost = math.isclose(_probe(job), plan.probe, rel_tol=PROBE_TOLERANCE)
    if plan.format == 1:
        notes = (*job.problem.notes, *[UNCONFIRMED] * (not same_cost and job.tracked is None))
        job = replace(job, problem=replace(job.problem, notes=notes), has_other_rows=True)
        same_cost = True
    if _layout(job) != plan.layout or not same_cost:
        cause = (
            "a file that the grid includes, or a library, has changed; restore it"
            if plan.version == __version__
            else f"the plan is from rbj {plan.version} and this is {__version__}; use that one"
        )
        if same_cost and plan.division is None and not has_metis():
            cause = "METIS chose its areas, and is not installed here; monitor it where it is"
        raise InputError(f"this is no longer the problem that was planned: {cause}, or plan again")
    return job


def _division(problem: Problem) -> dict[int, list[str]]:
    sketch, members = problem.subject.sketch(), dict[int, list[str]]()
    for label, area in dict.fromkeys(zip(sketch.labels, sketch.areas, strict=True)):
        if area is not None:
            members.setdefault(area, []).append(label)
    return members


def _divided(source: Inputs, division: Mapping[int, list[str]], settings: Settings) -> Problem:
    """The problem as it is with an areas file that says the same."""
    labels = [label for members in division.values() for label in members]
    areas = [area for area, members in division.items() for _ in members]
    with tempfile.TemporaryDirectory(prefix="rbj-") as scratch:
        write_table(path := Path(scratch, "areas.csv"), {"bus": labels, "area": areas})
        return source.load(path, settings)


def _digest(path: Path) -> str:
    with reading(path), path.open("rb") as file:  # a series may be larger than memory
        return hashlib.file_digest(file, "sha256").hexdigest()


def _layout(job: Job) -> str:
    owned = [(area, part.columns[: part.own].tolist()) for area, part in job.problem.parts.items()]
    return hashlib.sha256(repr((owned, sorted(job.routes.shared))).encode()).hexdigest()


def _probe(job: Job) -> float:
    """The cost a little off the start, where it depends on every branch and reading."""
    start = job.problem.start
    point = start + 1e-3 * np.sin(np.arange(len(start)))
    return float(WholeCost(job.problem, job.settings).value(point))
