"""Progress while a run goes on: a live view in a terminal, and plain lines anywhere else."""

import contextlib
import math
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator

from rich.console import Console, Group
from rich.live import Live
from rich.padding import Padding
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from launcher.cli.terminal import printable, say
from launcher.files.text import counted
from launcher.outputs.results.frames import FrameBlock, FrameObserver
from launcher.outputs.results.roster import Observer, Roster

LIVE_REFRESH_S = 0.125
FIRST_LINE_S = 1.0
LINE_SPACING = 0.25
# The rate of a series is that of about this much of the recent past.
RATE_WINDOW_S = 10.0
BAR_WIDTH = 60
COUNTS = ("updates", "sent", "received", "dropped")
STATE_COLOURS = {"running": "yellow", "converged": "green", "diverged": "red", "failed": "red"}


class LineTimer:
    """Lines come ever further apart, so that a long run does not flood a log."""

    def __init__(self, longest_s: float = math.inf) -> None:
        self._due_s, self._longest_s = FIRST_LINE_S, longest_s

    def is_due(self, elapsed_s: float) -> bool:
        """True once for each line."""
        if elapsed_s < self._due_s:
            return False
        self._due_s = elapsed_s + min(max(FIRST_LINE_S, LINE_SPACING * elapsed_s), self._longest_s)
        return True


@contextlib.contextmanager
def _display(line: Callable[[], str], view: Callable[[int], Group]) -> Iterator[Callable[[], None]]:
    """Yields what to call when there is news. `view` is given the terminal's height."""
    began_s, timer, due_s = time.monotonic(), LineTimer(), 0.0

    def print_line() -> None:
        if timer.is_due(time.monotonic() - began_s):
            say(line())

    def draw() -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            live.update(view(console.height), refresh=True)
            due_s = time.monotonic() + LIVE_REFRESH_S

    if not sys.stderr.isatty():
        yield print_line
        return
    console = Console(stderr=True)
    with Live(view(console.height), console=console, auto_refresh=False) as live:
        try:
            yield draw
        finally:
            live.update(view(console.height), refresh=True)


@contextlib.contextmanager
def progress_view() -> Iterator[Observer]:
    seen: Roster | None = None
    seen_s, worst = 0.0, 1.0

    def line() -> str:
        return "" if seen is None else _headline(seen, seen_s)

    def view(height: int) -> Group:
        """The bar is on a logarithmic scale, from the worst unrest seen to the target."""
        nonlocal worst
        if seen is None:
            return Group()
        share, target = 0.0, seen.job.method.threshold
        if seen.unrest is not None:
            worst = max(worst, seen.unrest, 10 * target)
            share = math.log(worst / max(seen.unrest, target)) / math.log(worst / target)
        bar = ProgressBar(total=1.0, completed=share, width=BAR_WIDTH)
        return Group(Text(line()), Padding(bar, (0, 1)), _area_table(seen, height))

    def observe(roster: Roster, now_s: float) -> None:
        nonlocal seen, seen_s
        seen, seen_s = roster, now_s
        refresh()

    with _display(line, view) as refresh:
        yield observe


def _headline(roster: Roster, now_s: float) -> str:
    total = len(roster.job.tasks)
    if len(roster.latest) < total:
        return f"{now_s:6.1f} s  {len(roster.latest)} of {total} agents are up"
    done = sum(report.state == "converged" for report in roster.latest.values())
    unrest = "warming up" if roster.unrest is None else f"unrest {roster.unrest:.1e}"
    target = f"target {roster.job.method.threshold:.0e}"
    return f"{now_s:6.1f} s  {unrest}, {target}, {done} of {total} areas converged"


def _area_table(roster: Roster, height: int) -> Table:
    table = Table(box=None, header_style="bold")
    for name in ("area", "pid", "state", "unrest", *COUNTS, "restarts"):
        table.add_column(name, justify="left" if name == "state" else "right")
    room = max(1, height - 6)
    # Where not all fit, show those that are not done yet.
    by_need = sorted(roster.latest.values(), key=lambda report: report.state == "converged")
    for report in sorted(by_need[:room], key=lambda report: report.id):
        counts = roster.area_counts(report.id)
        table.add_row(
            Text(printable(roster.job.problem.area_name(report.id))),
            str(report.pid or ""),
            Text(report.state, STATE_COLOURS[report.state]),
            "" if report.unrest is None else f"{report.unrest:.1e}",
            *(str(counts[name]) for name in COUNTS),
            str(report.incarnation),
        )
    if len(by_need) > room:
        table.caption = f"and {len(by_need) - room} more areas"
    return table


class SeriesProgress:
    """How far a series has got, and how fast it goes. It is given the time, and has no clock."""

    def __init__(self, expected: Callable[[], int | None], began_s: float) -> None:
        self._expected = expected
        self._counts: Counter[str] = Counter()
        # Frames end in bursts, so the first few say little unless the wait for them counts.
        self._marks = deque([(began_s, 0)])

    def add(self, block: FrameBlock, now_s: float) -> None:
        self._counts.update(block.statuses)
        if now_s - self._marks[-1][0] >= LIVE_REFRESH_S:
            self._marks.append((now_s, self.done))
        while len(self._marks) > 2 and now_s - self._marks[1][0] > RATE_WINDOW_S:
            self._marks.popleft()

    @property
    def done(self) -> int:
        return self._counts.total()

    @property
    def total(self) -> int | None:
        expected = self._expected()
        return None if expected is None else max(expected, self.done)

    def words(self, now_s: float) -> str:
        if not self.done:
            return "waiting for the first frame"
        parts, total = [counted(self.done, "frame")], self.total
        if total is not None:
            parts[0] += f" ({self.done * 100 // total}%)"
        then_s, before = self._marks[0]
        if self.done > before and now_s > then_s:
            rate_hz = (self.done - before) / (now_s - then_s)
            parts.append(f"{rate_hz:{',.0f' if rate_hz >= 100 else '.3g'}} a second")
            if total is not None and total > self.done:
                parts.append(f"{_span((total - self.done) / rate_hz)} left")
        failures = sorted(self._counts.keys() - {"converged"})
        return ", ".join([*parts, *(f"{self._counts[name]:,} {name}" for name in failures)])


@contextlib.contextmanager
def frame_progress(expected: Callable[[], int | None]) -> Iterator[FrameObserver]:
    """`expected` gives the number of frames in the run, as well as it is known so far."""
    series = SeriesProgress(expected, began_s := time.monotonic())

    def line() -> str:
        now_s = time.monotonic()
        return f"{now_s - began_s:6.1f} s  {series.words(now_s)}"

    def view(_height: int) -> Group:
        return Group(Text(line()), ProgressBar(series.total, series.done, BAR_WIDTH))

    def observe(block: FrameBlock) -> None:
        series.add(block, time.monotonic())
        refresh()

    with _display(line, view) as refresh:
        yield observe


def _span(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 1), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"
