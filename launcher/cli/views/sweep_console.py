"""A sweep at the command line: its progress, Ctrl-C, and the table at the end."""

import contextlib
import itertools
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from launcher.cli.terminal import printable, say
from launcher.cli.views.progress import LineTimer
from launcher.files.tables import Cell
from launcher.lab.sweep.experiments import SweepPlan
from launcher.lab.sweep.journal import open_journal
from launcher.lab.sweep.pool import play_missing
from launcher.lab.sweep.results import Row, write_results
from launcher.lab.sweep.trial import job_of

HEADINGS = {
    "normalised_cost": "cost left",
    "rounds_to_converge": "rounds",
    "bytes_to_converge": "bytes",
}
# Runs differ a hundredfold in length, so the time left is judged from many of them.
SPEED_WINDOW_S = 600


def run_sweep(plan: SweepPlan, folder: Path, workers: int) -> bool:
    """Carry the sweep on, and say whether it came to its end."""
    # Refuse an algorithm that does not suit its problem now, rather than in mid-sweep.
    for point in {(p.source, p.areas, p.algorithm): p for p in plan.points()}.values():
        job_of(point, plan.seed)
    total = len(plan.trials())
    with open_journal(folder, plan) as journal:
        done = len(journal.records)
        resumed = f", {done} of them done before" if done else ""
        try:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            say(f"{folder}: {total} runs{resumed}, up to {workers} at a time")
            with _progress(done, total) as on_run:
                play_missing(plan, journal, workers, on_run)
            summary, figures = write_results(plan, journal, folder)
        except KeyboardInterrupt:
            done = len(journal.records)
            say(f"Stopped after {done} of {total} runs. Run the same command again to resume.")
            return False
        cpu_s = sum(record.cpu_s for record in journal.records.values())
    for problem, rows in itertools.groupby(summary, lambda row: row["problem"]):
        print(printable(problem))
        _print_table(list(rows))
    say(f"{total} runs took {cpu_s:.0f} s of CPU. The tables and figures are in {folder}:")
    say("  " + " ".join(["summary.csv", *(path.name for path in figures)]))
    return True


@contextlib.contextmanager
def _progress(done: int, total: int) -> Iterator[Callable[[], None]]:
    began_s, timer = time.monotonic(), LineTimer()

    def print_line() -> None:
        nonlocal done
        done += 1
        if timer.is_due(elapsed_s := time.monotonic() - began_s):
            say(f"{elapsed_s:6.0f} s  {done} of {total} runs")

    if not sys.stderr.isatty():
        yield print_line
        return
    columns = BarColumn(), MofNCompleteColumn(), "runs", TimeRemainingColumn(), "left"
    console = Console(stderr=True)
    with Progress(*columns, console=console, speed_estimate_period=SPEED_WINDOW_S) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda: bar.advance(task)


def _print_table(rows: Sequence[Row]) -> None:
    names = [name for name in rows[0] if name not in ("problem", "runs")]
    table = Table(box=None, header_style="bold", collapse_padding=True)
    for name in names:
        table.add_column(HEADINGS.get(name, name), justify="right")
    for row in rows:
        table.add_row(*(Text(_shown(row[name])) for name in names))
    Console().print(table)


def _shown(cell: Cell) -> str:
    if cell is None:
        return "–"
    return f"{cell:.3g}" if isinstance(cell, float) else printable(cell)
