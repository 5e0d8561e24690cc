"""What a finished sweep writes: its CSV files, and a figure for each experiment."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from statistics import fmean, median
from typing import TypeAlias

from launcher.files.tables import Cell, write_table
from launcher.lab.sweep.experiments import AXES, Point, SweepPlan
from launcher.lab.sweep.journal import Journal
from launcher.lab.sweep.summary import Ensemble, band_of, ensembles_of, normalised_costs

Row: TypeAlias = dict[str, Cell]
# Beyond these, a normalised cost is rounding.
DECIMALS = 14


def write_results(plan: SweepPlan, journal: Journal, folder: Path) -> tuple[list[Row], list[Path]]:
    """Gives the rows of the summary, and the figures."""
    from launcher.lab.sweep.figures import draw

    figures: list[Path] = []
    curves: dict[object, Ensemble] = {}
    for experiment in plan.experiments:
        ensembles = ensembles_of(plan, experiment, journal.records)
        rows = stability_rows if experiment.kind == "stability" else band_rows
        write_rows(folder / f"{experiment.name}.csv", ensembles, rows)
        figures += draw(experiment, ensembles, folder)
        curves |= {ensemble.point: ensemble for ensemble in ensembles if ensemble.curves}
    write_rows(folder / "runs.csv", curves.values(), run_rows)
    return write_rows(folder / "summary.csv", curves.values(), summary_rows), figures


def write_rows(
    path: Path, ensembles: Iterable[Ensemble], rows_of: Callable[[Ensemble], Iterator[Row]]
) -> list[Row]:
    """Each row begins with the settings of its point."""
    rows = [_settings(each.point) | row for each in ensembles for row in rows_of(each)]
    write_table(path, {name: [row[name] for row in rows] for name in rows[0]})
    return rows


def band_rows(ensemble: Ensemble) -> Iterator[Row]:
    columns = {name: column.tolist() for name, column in vars(band_of(ensemble)).items()}
    for place, number in enumerate(columns.pop("rounds")):
        yield {"round": number} | {name: column[place] for name, column in columns.items()}


def run_rows(ensemble: Ensemble) -> Iterator[Row]:
    for curve in ensemble.curves:
        yield {
            "seed": curve.seed,
            "step_used": None if ensemble.point.algorithm == "schur" else curve.step,
            "status": curve.status,
            "rounds": curve.rounds,
            "sent_bytes": curve.sent_bytes[-1],
            "start_cost": curve.costs[0],
            "cost": curve.costs[-1],
            "optimal_cost": curve.optimum,
            "normalised_cost": normalised_costs(curve)[-1],
        }


def summary_rows(ensemble: Ensemble) -> Iterator[Row]:
    converged = [curve for curve in ensemble.curves if curve.status == "converged"]
    costs = [normalised_costs(c)[-1] for c in ensemble.curves if c.status != "diverged"]
    yield {
        "runs": len(ensemble.curves),
        "converged": len(converged),
        "diverged": ensemble.count("diverged"),
        "normalised_cost": (round(fmean(costs), DECIMALS) or 0.0) if costs else None,
        "rounds_to_converge": _median([curve.rounds for curve in converged]),
        "bytes_to_converge": _median([curve.sent_bytes[-1] for curve in converged]),
    }


def stability_rows(ensemble: Ensemble) -> Iterator[Row]:
    search = ensemble.point.search
    for limit in ensemble.limits:
        yield {
            "lead_bounded": search is not None and search.bounded,
            "seed": limit.seed,
            "largest_stable": limit.largest_stable,
            "step_used": limit.step,
            "step_is_stable": limit.step_is_stable,
        }


def _settings(point: Point) -> Row:
    return {"problem": point.source.name} | {name: getattr(point, name) for name in AXES}


def _median(counts: list[int]) -> int | None:
    return round(median(counts)) if counts else None
