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
from launcher.outputs.results.frames import FrameBlock, FrameObserver
from launcher.outputs.results.roster import Observer, Roster

LIVE_REFRESH_S = 0.125
FIRST_LINE_S = 1.0
# Lines come ever further apart, so that a long run does not flood a log.
LINE_SPACING = 0.25
# The rate of a series is that of about this much of the recent past.
RATE_WINDOW_S = 10.0
BAR_WIDTH = 60
COUNTS = ("updates", "sent", "received", "dropped")
STATE_COLOURS = {"running": "yellow", "converged": "green", "diverged": "red", "failed": "red"}


@contextlib.contextmanager
def progress_view() -> Iterator[Observer]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    with Live(console=Console(stderr=True), auto_refresh=False) as live:
        view = _LiveTable(live)
        try:
            yield view
        finally:
            view.draw()


def _headline(roster: Roster, now_s: float) -> str:
    total = len(roster.job.tasks)
    if len(roster.latest) < total:
        return f"{now_s:6.1f} s  {len(roster.latest)} of {total} agents are up"
    done = sum(report.state == "converged" for report in roster.latest.values())
    unrest = "warming up" if roster.unrest is None else f"unrest {roster.unrest:.1e}"
    target = f"target {roster.job.method.threshold:.0e}"
    return f"{now_s:6.1f} s  {unrest}, {target}, {done} of {total} areas converged"


class _Lines:
    def __init__(self) -> None:
        self._began_s = time.monotonic()
        self._due_s = FIRST_LINE_S

    def __call__(self, roster: Roster, now_s: float) -> None:
        elapsed_s = time.monotonic() - self._began_s
        if elapsed_s >= self._due_s:
            self._due_s = elapsed_s + max(FIRST_LINE_S, LINE_SPACING * elapsed_s)
            say(_headline(roster, now_s))


class _LiveTable:
    def __init__(self, live: Live) -> None:
        self._live = live
        self._seen: tuple[Roster, float] | None = None
        self._due_s = 0.0
        self._worst = 1.0

    def __call__(self, roster: Roster, now_s: float) -> None:
        self._seen = roster, now_s
        if time.monotonic() >= self._due_s:
            self.draw()
            self._due_s = time.monotonic() + LIVE_REFRESH_S

    def draw(self) -> None:
        if self._seen is not None:
            roster, now_s = self._seen
            bar = ProgressBar(total=1.0, completed=self._share_done(roster), width=BAR_WIDTH)
            view = Group(Text(_headline(roster, now_s)), Padding(bar, (0, 1)), self._table(roster))
            self._live.update(view, refresh=True)

    def _share_done(self, roster: Roster) -> float:
        """On a logarithmic scale, from the worst unrest seen to the target."""
        if roster.unrest is None:
            return 0.0
        target = roster.job.method.threshold
        self._worst = max(self._worst, roster.unrest, 10 * target)
        return math.log(self._worst / max(roster.unrest, target)) / math.log(self._worst / target)

    def _table(self, roster: Roster) -> Table:
        table = Table(box=None, header_style="bold")
        for name in ("area", "pid", "state", "unrest", *COUNTS, "restarts"):
            table.add_column(name, justify="left" if name == "state" else "right")
        room = max(1, self._live.console.height - 6)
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
        parts, total = [f"{self.done:,} frame{'s' * (self.done != 1)}"], self.total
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
    pace = SeriesProgress(expected, began_s := time.monotonic())
    due_s = FIRST_LINE_S

    def line() -> str:
        now_s = time.monotonic()
        return f"{now_s - began_s:6.1f} s  {pace.words(now_s)}"

    def print_lines(block: FrameBlock) -> None:
        nonlocal due_s
        pace.add(block, now_s := time.monotonic())
        if (elapsed_s := now_s - began_s) >= due_s:
            due_s = elapsed_s + max(FIRST_LINE_S, LINE_SPACING * elapsed_s)
            say(line())

    def view() -> Group:
        return Group(Text(line()), ProgressBar(pace.total, pace.done, BAR_WIDTH))

    def draw(block: FrameBlock) -> None:
        nonlocal due_s
        pace.add(block, now_s := time.monotonic())
        if now_s >= due_s:
            due_s = now_s + LIVE_REFRESH_S
            live.update(view(), refresh=True)

    if not sys.stderr.isatty():
        yield print_lines
        return
    with Live(view(), console=Console(stderr=True), auto_refresh=False) as live:
        try:
            yield draw
        finally:
            live.update(view(), refresh=True)


def _span(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 1), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"
