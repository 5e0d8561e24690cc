"""`rbj sweep`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from launcher.cli.options import METHOD, OUTPUT, PROBLEM, Curvature, Nu, Unweighted, option
from launcher.files.errors import InputError
from launcher.files.extras import require_extra
from launcher.files.limits import require_choice, require_range
from launcher.job.settings import PRESETS

AXES, SIZE = "Values to combine, between commas", "Size"
RUNS, QUICK_RUNS, ROUNDS, QUICK_ROUNDS = 20, 2, 300, 100
MAX_JOBS = 256


def sweep(
    topology: Annotated[
        str | None,
        option(PROBLEM, "ieee123, sensors, or a grid file.", metavar="NAME|FILE"),
    ] = None,
    measurements: Annotated[
        Path | None,
        option(PROBLEM, "A CSV for all runs.", metavar="FILE", default="new ones for each run"),
    ] = None,
    preset: Annotated[
        str | None,
        option(
            PROBLEM,
            "paper: the paper's experiments. With other flags of the problem or method, only its "
            "settings.",
            metavar="NAME",
        ),
    ] = None,
    areas: Annotated[
        str | None, option(AXES, "Numbers of areas.", metavar="N,...", default="by size")
    ] = None,
    step: Annotated[
        str | None, option(AXES, "Steps, or auto.", metavar="ε,...", default="auto")
    ] = None,
    loss: Annotated[
        str | None,
        option(AXES, "Chances of a drop.", metavar="P,...", default="0.3 if built in, else 0"),
    ] = None,
    algorithm: Annotated[
        str | None,
        option(AXES, "Of schur, rbj, rwls, rgd and sync.", metavar="NAME,...", default="schur"),
    ] = None,
    cost: Annotated[
        str | None,
        option(METHOD, "l1, huber or wls.", metavar="NAME", default="l1; wls beside rwls"),
    ] = None,
    nu: Nu = None,
    unweighted: Unweighted = None,
    curvature: Curvature = None,
    runs: Annotated[
        int | None, option(SIZE, "Runs of each combination.", metavar="N", default=str(RUNS))
    ] = None,
    rounds: Annotated[
        int | None, option(SIZE, "The most rounds of a run.", metavar="N", default=str(ROUNDS))
    ] = None,
    quick: Annotated[
        bool, option(SIZE, "Few and short runs, for a first look.", "--quick")
    ] = False,
    seed: Annotated[
        int, option(SIZE, "The first run's seed; the rest count up.", metavar="N", default="0")
    ] = 0,
    jobs: Annotated[
        int | None, option(SIZE, "Runs to make at once.", metavar="N", default="one for each core")
    ] = None,
    out: Annotated[
        Path | None,
        option(OUTPUT, "The sweep's folder.", metavar="DIR", default="under runs/, by settings"),
    ] = None,
) -> None:
    """Simulate many times over areas, step, loss and algorithm, and write tables and figures.

    If it is stopped, the same command resumes it.

    Example: rbj sweep --topology sensors --areas 2,4,13 --loss 0,0.3 --runs 10
    """
    axes = {
        "areas": _values("--areas", areas, int, "whole numbers"),
        "step": _values("--step", step, _step, "numbers or auto"),
        "loss": _values("--loss", loss, float, "numbers"),
        "algorithm": _values("--algorithm", algorithm, str, "names"),
    }
    method = {"cost": cost, "nu": nu, "unweighted": unweighted, "curvature": curvature}
    if preset is not None:
        require_choice("--preset", preset, tuple(PRESETS))
    elif topology is None:
        raise InputError("give --topology, or --preset paper")
    if jobs is not None:
        require_range("--jobs", jobs, 1, MAX_JOBS)
    require_extra("rbj sweep, for its figures,", "matplotlib")

    from launcher.cli.views.sweep_console import run_sweep
    from launcher.lab.sweep import paper
    from launcher.lab.sweep.experiments import ProblemSource, grid_plan
    from launcher.lab.sweep.pool import usable_cores

    source = ProblemSource(
        topology or paper.FEEDER.topology, str(measurements) if measurements else None
    )
    given = {"runs": runs, "rounds": rounds}
    size: dict[str, Any] = {name: count for name, count in given.items() if count is not None}
    is_custom = any(axes.values()) or any(value is not None for value in method.values())
    if preset and source == paper.FEEDER and not is_custom:
        plan = paper.paper_plan(replace(paper.QUICK if quick else paper.FULL, **size), seed)
    else:
        usual = {"runs": QUICK_RUNS if quick else RUNS, "rounds": QUICK_ROUNDS if quick else ROUNDS}
        plan = grid_plan(source, axes, method | {"preset": preset}, seed=seed, **usual | size)
    folder = out or Path("runs") / f"sweep-{plan.fingerprint()}"
    raise typer.Exit(0 if run_sweep(plan, folder, jobs or usable_cores()) else 1)


def _step(text: str) -> float | str:
    return text if text == "auto" else float(text)


def _values(flag: str, text: str | None, parse: Callable[[str], Any], kind: str) -> list[Any]:
    if text is None:
        return []
    try:
        return list(dict.fromkeys(parse(word.strip()) for word in text.split(",")))
    except ValueError:
        raise InputError(f"{flag} must be {kind} between commas, not {text!r}") from None
