"""A whole sweep: check the plan, play the runs that are missing, and write the results."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from launcher.lab.sweep import csv_files
from launcher.lab.sweep.experiments import SweepPlan
from launcher.lab.sweep.journal import Journal
from launcher.lab.sweep.pool import play_all
from launcher.lab.sweep.summary import Ensemble, ensembles_of
from launcher.lab.sweep.trial import TrialResult, job_of


@dataclass(frozen=True)
class Results:
    summary: list[csv_files.Row]
    figures: list[Path]


def check(plan: SweepPlan) -> None:
    """Refuse an algorithm that does not suit its problem now, rather than in mid-sweep."""
    for point in {(p.source, p.areas, p.algorithm): p for p in plan.points()}.values():
        job_of(point, plan.seed)


def play_missing(
    plan: SweepPlan, journal: Journal, workers: int, on_run: Callable[[], None]
) -> None:
    def keep(record: TrialResult) -> None:
        journal.add(record)
        on_run()

    points = plan.points()
    missing = [trial for trial in plan.trials() if trial not in journal.records]
    if missing:
        play_all(((place, points[place], seed) for place, seed in missing), workers, keep)


def write_results(plan: SweepPlan, journal: Journal, folder: Path) -> Results:
    from launcher.lab.sweep.figures import draw

    figures: list[Path] = []
    curves: dict[object, Ensemble] = {}
    for experiment in plan.experiments:
        ensembles = ensembles_of(plan, experiment, journal.records)
        rows = csv_files.stability_rows if experiment.kind == "stability" else csv_files.band_rows
        csv_files.write_rows(folder / f"{experiment.name}.csv", rows(ensembles))
        figures += draw(experiment, ensembles, folder)
        curves |= {ensemble.point: ensemble for ensemble in ensembles if ensemble.curves}
    summary = list(csv_files.summary_rows(list(curves.values())))
    csv_files.write_rows(folder / "runs.csv", csv_files.run_rows(list(curves.values())))
    csv_files.write_rows(folder / "summary.csv", summary)
    return Results(summary, figures)
