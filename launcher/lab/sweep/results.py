"""What a finished sweep writes: its CSV files, and a figure for each experiment."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from statistics import fmean, median
from typing import TypeAlias

from launcher.files.tables import Cell, write_table
from launcher.lab.sweep.experiments import AXES, Point, SweepPlan
from launcher.lab.sweep.journal import Journal
from launcher.lab.sweep.summary import Band, Ensemble, band_of, ensembles_of, normalised_costs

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
        write_rows(folder / f"{experiment.name}.csv", rows(ensembles))
        figures += draw(experiment, ensembles, folder)
        curves |= {ensemble.point: ensemble for ensemble in ensembles if ensemble.curves}
    summary = list(summary_rows(list(curves.values())))
    write_rows(folder / "runs.csv", run_rows(list(curves.values())))
    write_rows(folder / "summary.csv", summary)
    return summary, figures


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    listed = list(rows)
    write_table(path, {name: [row[name] for row in listed] for name in listed[0]})


def band_rows(ensembles: Sequence[Ensemble]) -> Iterator[Row]:
    for ensemble in ensembles:
        band = band_of(ensemble)
        columns = {field.name: getattr(band, field.name).tolist() for field in fields(Band)}
        for place, number in enumerate(columns.pop("rounds")):
            figures = {name: column[place] for name, column in columns.items()}
            yield _settings(ensemble.point) | {"round": number} | figures


def run_rows(ensembles: Sequence[Ensemble]) -> Iterator[Row]:
    for ensemble in ensembles:
        for curve in ensemble.curves:
            yield _settings(ensemble.point) | {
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


def summary_rows(ensembles: Sequence[Ensemble]) -> Iterator[Row]:
    for ensemble in ensembles:
        converged = [curve for curve in ensemble.curves if curve.status == "converged"]
        costs = [normalised_costs(c)[-1] for c in ensemble.curves if c.status != "diverged"]
        yield _settings(ensemble.point) | {
            "runs": len(ensemble.curves),
            "converged": len(converged),
            "diverged": ensemble.count("diverged"),
            "normalised_cost": (round(fmean(costs), DECIMALS) or 0.0) if costs else None,
            "rounds_to_converge": _median([curve.rounds for curve in converged]),
            "bytes_to_converge": _median([curve.sent_bytes[-1] for curve in converged]),
        }


def stability_rows(ensembles: Sequence[Ensemble]) -> Iterator[Row]:
    for ensemble in ensembles:
        search = ensemble.point.search
        for limit in ensemble.limits:
            yield _settings(ensemble.point) | {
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
