"""The run folder. docs/reference.md describes its files."""

import contextlib
import itertools
import time
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct

from agents import __version__
from agents.arrays import to_plain
from agents.messages.telemetry import Report
from launcher.files.atomic import claim_folder, write_atomically
from launcher.files.errors import InputError
from launcher.files.tables import write_table
from launcher.job.tasks import Job
from launcher.outputs.results.result import Result, pretty_json, settings_record
from launcher.outputs.results.roster import Roster
from launcher.problems.parts import Sketch
from netem.schedule import Schedule

# An area's routine reports are kept no closer together than this share of the time so far, so the
# file grows with the logarithm of the run's length. Past the limit nothing more is kept.
TELEMETRY_SPACING = 0.02
MAX_TELEMETRY_BYTES = 256 * 2**20


class Setup(Struct, frozen=True, kw_only=True):
    """`setup.json`: what was run. It is written first, so that an interrupted run can be read."""

    format: Literal[1] = 1
    version: str
    run: str
    name: str
    simulated: bool
    unit: str
    settings: dict[str, Any]
    notes: tuple[str, ...]
    area_names: dict[int, str]
    links: list[tuple[int, int]]
    threshold: float  # an area is still once its `unrest` is below this
    schedule: Schedule
    sketch: Sketch


def new_folder(parent: Path = Path("runs")) -> Path:
    """A folder of its own for each run, even for two that start in the same second."""
    stamp = time.strftime("%Y%m%d-%H%M%S")
    names = itertools.chain([stamp], (f"{stamp}-{number}" for number in itertools.count(2)))
    try:
        parent.mkdir(parents=True, exist_ok=True)
        while True:
            with contextlib.suppress(FileExistsError):
                (folder := parent / next(names)).mkdir()
                return folder
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}; use --out", parent) from None


class RunFolder:
    def __init__(self, path: Path, job: Job, simulated: bool = False) -> None:
        claim_folder(path)
        self.path = path
        self._kept: dict[int, tuple[float, object]] = {}
        self._telemetry_bytes = 0
        self._agents: list[dict[str, Any]] = []
        setup = Setup(
            version=__version__,
            run=job.run,
            name=job.problem.name,
            simulated=simulated,
            unit=job.problem.subject.unit,
            settings=settings_record(job),
            notes=job.problem.notes,
            area_names={area: job.problem.area_name(area) for area in job.tasks},
            links=sorted(job.routes.shared),
            threshold=job.method.threshold,
            schedule=job.schedule,
            sketch=job.problem.subject.sketch(),
        )
        write_atomically(path / "setup.json", msgspec.json.encode(setup, enc_hook=to_plain))
        write_atomically(path / "telemetry.jsonl", b"")

    def record(self, reports: list[Report], now_s: float) -> None:
        """Append reports to the telemetry, without their arrays."""
        lines = b"".join(self._line(report, now_s) for report in reports)
        if not lines or self._telemetry_bytes + len(lines) > MAX_TELEMETRY_BYTES:
            return
        self._telemetry_bytes += len(lines)
        path = self.path / "telemetry.jsonl"
        try:
            with path.open("ab") as file:
                file.write(lines)
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}", path) from None

    def list_agents(self, roster: Roster) -> None:
        reports = (report for _, report in sorted(roster.latest.items()))
        agents = [{"id": report.id, "pid": report.pid, "host": report.host} for report in reports]
        if agents != self._agents:
            self._agents = agents
            write_atomically(self.path / "agents.json", pretty_json(agents))

    def finish(self, result: Result) -> None:
        """`result.json` comes last, so where it exists the other files are whole."""
        if result.estimate:
            write_table(self.path / "estimate.csv", result.estimate)
        if result.residuals:
            write_table(self.path / "residuals.csv", result.residuals)
        for name, columns in result.tables.items():
            write_table(self.path / f"{name}.csv", columns)
        if result.costs is not None:
            table = {"round": range(len(result.costs)), "cost": result.costs.tolist()}
            write_table(self.path / "cost.csv", table)
        write_atomically(self.path / "result.json", result.to_json())

    def _line(self, report: Report, now_s: float) -> bytes:
        stage = report.state, report.incarnation, report.final, [s.state for s in report.sources]
        kept_s, kept_stage = self._kept.get(report.id, (0.0, None))
        if stage == kept_stage and now_s - kept_s < TELEMETRY_SPACING * now_s:
            return b""
        self._kept[report.id] = now_s, stage
        fields = msgspec.structs.asdict(report)
        del fields["x"], fields["assessment"]
        return msgspec.json.encode({"time_s": now_s, **fields}) + b"\n"
