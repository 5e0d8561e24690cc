"""The flags that `rbj-launch`, `rbj simulate` and `rbj plan` have in common."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

import typer

from launcher.files.errors import InputError
from launcher.job.settings import Settings

if TYPE_CHECKING:
    from launcher.job.tasks import Job

PROBLEM, METHOD, FAULTS, STOPPING, OUTPUT = "Problem", "Method", "Faults", "Stopping", "Output"
TRACKING = "Tracking"
LOADING = "topology", "measurements", "areas", "zero_injections", "partial", "pseudo", "three_phase"
GRIDS = (
    "a MATPOWER case by name, or a MATPOWER, PSS/E, CGMES, pandapower, power-grid-model or OpenDSS"
    " grid."
)


def option(
    panel: str, text: str, *names: str, metavar: str | None = None, default: str = ""
) -> Any:
    text += f" Default: {default}." if default else ""
    return typer.Option(
        *names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False
    )


Nu = Annotated[float | None, option(METHOD, "l1 is the sum of √(r² + ν).", default="1")]
Unweighted = Annotated[bool | None, option(METHOD, "Take every σ as 1.", "--unweighted/--weighted")]
Curvature = Annotated[
    str | None,
    option(METHOD, "majorant, or the paper's exact.", metavar="NAME", default="majorant"),
]
ThreePhase = Annotated[
    bool, option(PROBLEM, "Estimate each phase of a power-grid-model grid.", "--three-phase")
]
Metrics = Annotated[
    str | None,
    option(OUTPUT, "Serve Prometheus metrics, on loopback unless a host is given.", metavar="PORT"),
]


@dataclass(frozen=True, kw_only=True)
class OutputFlags:
    """Of every command that ends in a run folder."""

    out: Annotated[
        Path | None,
        option(OUTPUT, "The run folder.", metavar="DIR", default="a new one under runs/"),
    ] = None
    as_json: Annotated[
        bool, option(OUTPUT, "Print result.json alone on standard output.", "--json")
    ] = False
    no_report: Annotated[bool, option(OUTPUT, "Do not write report.html.", "--no-report")] = False
    dashboard: Annotated[
        str | None,
        option(OUTPUT, "Serve a live page, on loopback unless a host is given.", metavar="PORT"),
    ] = None
    publish: Annotated[
        str | None,
        option(OUTPUT, "Send each frame as JSON to mqtt://HOST:PORT/TOPIC.", metavar="URL"),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Flags:
    """None stands for a flag that was not given, so that a preset can fill it."""

    topology: Annotated[
        str,
        option(
            PROBLEM,
            f"ieee123, sensors, {GRIDS}",
            metavar="NAME|FILE",
        ),
    ]
    measurements: Annotated[
        Path | None,
        option(PROBLEM, "A CSV of type,bus,value,sigma.", metavar="FILE", default="synthetic"),
    ] = None
    areas: Annotated[
        str | None,
        option(PROBLEM, "A count, or a bus,area CSV.", metavar="N|FILE", default="by size"),
    ] = None
    zero_injections: Annotated[
        bool,
        option(PROBLEM, "Use the buses with no load or generation as meters.", "--zero-injections"),
    ] = False
    partial: Annotated[
        bool,
        option(PROBLEM, "Estimate what the meters determine, and mark the rest.", "--partial"),
    ] = False
    pseudo: Annotated[
        float | None,
        option(PROBLEM, "Use the grid file's unmetered loads, with σ this share.", metavar="SHARE"),
    ] = None
    three_phase: ThreePhase = False
    seed: Annotated[
        int,
        option(PROBLEM, "Fixes synthetic data, the partition and drops.", metavar="N", default="0"),
    ] = 0
    algorithm: Annotated[
        str | None,
        option(METHOD, "schur, rbj, rwls, rgd or sync.", metavar="NAME", default="schur"),
    ] = None
    exchange: Annotated[
        str | None,
        option(METHOD, "How schur talks: auto, free or passes.", metavar="NAME", default="auto"),
    ] = None
    reject_outliers: Annotated[
        bool, option(METHOD, "Leave out the bad meters, and estimate again.", "--reject-outliers")
    ] = False
    cost: Annotated[
        str | None,
        option(METHOD, "l1 or huber (robust), or wls.", metavar="NAME", default="l1"),
    ] = None
    nu: Nu = None
    delta: Annotated[
        float | None, option(METHOD, "huber is quadratic up to this many σ.", default="1.345")
    ] = None
    unweighted: Unweighted = None
    step: Annotated[
        str | None,
        option(METHOD, "The step of the paper's algorithms.", metavar="auto|ε", default="auto"),
    ] = None
    curvature: Curvature = None
    preset: Annotated[
        str | None,
        option(METHOD, "paper: the paper's experiment. Other flags override it.", metavar="NAME"),
    ] = None
    loss: Annotated[
        float | None,
        option(FAULTS, "The chance of a drop.", metavar="P", default="0.3 if built in, else 0"),
    ] = None
    burst: Annotated[
        float | None, option(FAULTS, "The mean number of drops in a row.", metavar="N")
    ] = None
    delay_ms: Annotated[
        float | None, option(FAULTS, "The delay of each link.", "--delay", metavar="MS")
    ] = None
    jitter_ms: Annotated[
        float | None, option(FAULTS, "How much the delay varies.", "--jitter", metavar="MS")
    ] = None
    netem: Annotated[
        Path | None, option(FAULTS, "A TOML file of faults by link and time.", metavar="FILE")
    ] = None
    series: Annotated[
        Path | None, option(TRACKING, "Track recorded readings: CSV or Parquet.", metavar="FILE")
    ] = None
    live: Annotated[
        bool, option(TRACKING, "Track the sources that the meter table names.", "--live")
    ] = False
    rate_hz: Annotated[
        float | None,
        option(
            TRACKING, "Frames a second.", "--rate", metavar="HZ", default="flat out, or the PMUs'"
        ),
    ] = None
    frames: Annotated[
        int | None, option(TRACKING, "End after this many frames.", metavar="N", default="all")
    ] = None
    hold_s: Annotated[
        float | None,
        option(
            TRACKING,
            "How long vm, im, p and q stand in for missing readings.",
            "--hold",
            metavar="S",
            default="0, or 10 live",
        ),
    ] = None
    wait_ms: Annotated[
        float | None,
        option(
            TRACKING,
            "How long an area waits for live readings.",
            "--wait",
            metavar="MS",
            default="100",
        ),
    ] = None
    record_every: Annotated[
        int | None,
        option(TRACKING, "Write every Nth frame to estimates.csv.", metavar="N", default="1"),
    ] = None
    tol: Annotated[
        float | None, option(STOPPING, "The accuracy wanted.", metavar="PU", default="1e-8")
    ] = None
    timeout_s: Annotated[
        float | None, option(STOPPING, "When to give up.", "--timeout", metavar="S", default="60")
    ] = None
    verify: Annotated[
        bool | None,
        option(STOPPING, "Also solve centrally, and report the distance.", default="if built in"),
    ] = None

    def settings(self, built_in: bool = False) -> Settings:
        given = {name: value for name, value in vars(self).items() if name not in LOADING}
        if self.step not in (None, "auto"):
            try:
                given["step"] = float(given["step"])
            except ValueError:
                raise InputError(f"--step must be auto or a number, not {self.step!r}") from None
        return Settings.of(built_in, **given)

    def job(self, run: str | None = None) -> Job:
        self.settings()  # a bad flag is refused before any file is read
        from launcher.job.tracking import job_for
        from launcher.problems.loading.problems import load_problem

        loading = {name: getattr(self, name) for name in LOADING}
        tracking = self.live or self.series is not None
        problem = load_problem(**loading, seed=self.seed, tracking=tracking)
        return job_for(problem, self.settings(problem.built_in), run)


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `Flags` and `OutputFlags` as options, in place of each parameter."""

    def parameters(source: Callable[..., object]) -> list[inspect.Parameter]:
        hints = get_type_hints(source, include_extras=True)
        return [
            parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=hints[name])
            for name, parameter in inspect.signature(source).parameters.items()
        ]

    own = parameters(command)
    groups = {each.name: each.annotation for each in own if each.annotation in (Flags, OutputFlags)}
    members = {name: parameters(group) for name, group in groups.items()}
    every = [flag for each in own for flag in members.get(each.name, [each])]

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, group in groups.items():
            given = {flag.name: values.pop(flag.name, flag.default) for flag in members[name]}
            values[name] = group(**given)
        command(**values)

    expanded.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in every}
    return expanded
