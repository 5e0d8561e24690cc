"""A live run in the terminal: rate, latency, areas and sources. Anywhere else, plain lines."""

import contextlib
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from agents.lists import first_few
from launcher.cli.terminal import printable, say
from launcher.cli.views.progress import LineTimer
from launcher.outputs.displays.health import AreaHealth, Health, SourceHealth, health_of
from launcher.outputs.displays.throughput import Throughput, ThroughputWindow
from launcher.outputs.results.frame_files import STATUSES
from launcher.outputs.results.frames import FrameObserver
from launcher.outputs.results.roster import Observer, Roster

REFRESH_S = 0.5
LONGEST_SPACING_S = 60.0  # between lines on the rate
NAMES_SHOWN = {"area": 20, "link": 12, "source": 4}
MAX_TROUBLES = 4
WELL = ("up", "ok")
UNSURE = ("starting", "connecting", "unknown", "ended")


class _Item(NamedTuple):
    kind: str  # area, source or link
    key: object
    name: str
    state: str
    detail: str


@contextlib.contextmanager
def live_view() -> Iterator[tuple[Observer, FrameObserver]]:
    window, lines, due_s = ThroughputWindow(), Lines(say), 0.0
    live = Live(console=Console(stderr=True), auto_refresh=False) if sys.stderr.isatty() else None

    def observe(roster: Roster, now_s: float) -> None:
        nonlocal due_s
        if now_s >= due_s:
            due_s = now_s + REFRESH_S
            recent, health = window.measure(time.monotonic()), health_of(roster, now_s)
            if live is None:
                lines(recent, health, now_s)
            else:
                live.update(screen(recent, health, now_s, live.console.height), refresh=True)

    with live or contextlib.nullcontext():
        yield observe, lambda block: window.add(block, time.monotonic())


def headline(recent: Throughput) -> str:
    return ", ".join(filter(None, [_pace(recent), _outcomes(recent)]))


def _pace(recent: Throughput) -> str:
    if recent.median_ms is None:
        return "waiting for the first frame"
    if recent.rate_hz == 0:
        return f"no frame for {recent.quiet_s:.0f} s"
    latency = f"latency {recent.median_ms:,.0f} ms (99%: {recent.p99_ms:,.0f} ms)"
    if recent.rate_hz is None:
        return latency
    return (
        f"{recent.rate_hz:{'.0f' if recent.rate_hz >= 100 else '.3g'}} frames a second, {latency}"
    )


def _outcomes(recent: Throughput) -> str:
    counts = recent.counts
    others = [f"{counts[name]:,} {_words(name)}" for name in STATUSES[1:] if counts.get(name)]
    converged = f"{counts.get('converged', 0):,} of {sum(counts.values()):,} converged"
    return ", ".join([converged, *others]) if counts else ""


class Lines:
    """A line for each change of state, and now and then one on the rate."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write, self._timer = write, LineTimer(LONGEST_SPACING_S)
        self._states: dict[tuple[str, object], str] = {}

    def __call__(self, recent: Throughput, health: Health, now_s: float) -> None:
        changed = []
        for item in _everything(health):
            # Links are many, and need no word until one goes down.
            before = self._states.get((item.kind, item.key), "up" if item.kind == "link" else None)
            if item.state != before and item.state not in UNSURE:
                self._states[item.kind, item.key] = item.state
                changed.append(item)
        for text in _grouped(changed):
            self._write(f"{now_s:6.1f} s  {text}")
        if self._timer.is_due(now_s):
            self._write(f"{now_s:6.1f} s  {headline(recent)}; {_totals(health)}")


def screen(recent: Throughput, health: Health, now_s: float, height: int) -> Group:
    """A row for each area and source. Where not all fit, those in trouble are shown."""
    rows, room = _rows(health), max(1, height - MAX_TROUBLES - 6)
    kept = sorted(sorted(range(len(rows)), key=lambda k: _is_well(*rows[k]))[:room])
    table = Table(box=None, header_style="bold")
    for name in ("area", "state", "restarts", "source", "state", "lag"):
        table.add_column(name, justify="right" if name in ("restarts", "lag") else "left")
    last = None
    for area, source in (rows[k] for k in kept):
        cells = [_line(area.name), _state(area.state), Text(str(area.restarts))]
        table.add_row(*(cells if area is not last else [Text()] * 3), *_source_cells(source))
        last = area
    notes = [_line(f" and {len(rows) - room} more rows")] * (len(rows) > room)
    troubles = [item for item in _everything(health) if item.state not in WELL + UNSURE]
    notes += [_line(f" {text}", "red") for text in _grouped(troubles)[:MAX_TROUBLES]]
    top = _line(f"{now_s:6.1f} s  {_pace(recent)}", "bold")
    return Group(top, _line(f" {_outcomes(recent)}"), _line(f" {_totals(health)}"), table, *notes)


def _rows(health: Health) -> list[tuple[AreaHealth, SourceHealth | None]]:
    sources: dict[int, list[SourceHealth | None]] = defaultdict(list)
    for source in health.sources:
        for reader in source.areas:
            sources[reader].append(source)
    return [(area, source) for area in health.areas for source in sources[area.id] or [None]]


def _grouped(items: Iterable[_Item]) -> list[str]:
    """A line for all those of one kind that are in the same state, with the first one's detail."""
    groups: dict[tuple[str, str], list[_Item]] = defaultdict(list)
    for item in items:
        groups[item.kind, item.state].append(item)
    lines = []
    for (kind, state), alike in groups.items():
        names = first_few([item.name for item in alike], NAMES_SHOWN[kind])
        detail = alike[0].detail
        if any(item.detail != detail for item in alike):
            detail = f"the first: {detail}"
        subject = f"{kind}{'s' * (len(alike) > 1)} {names}"
        lines.append(_one_line(f"{subject}: {_words(state)}" + f" ({detail})" * bool(detail)))
    return lines


def _everything(health: Health) -> Iterator[_Item]:
    names = {area.id: area.name for area in health.areas}
    for area in health.areas:
        yield _Item("area", area.id, area.name, area.state, area.detail)
    for source in health.sources:
        yield _Item("source", source.source, source.source, source.state, source.detail)
    for link in health.links:
        yield _Item("link", link.ends, "–".join(names[end] for end in link.ends), link.state, "")


def _totals(health: Health) -> str:
    states = {
        "areas up": [area.state in WELL for area in health.areas],
        "links up": [link.state in WELL for link in health.links],
        "sources ok": [source.state in WELL for source in health.sources],
    }
    return ", ".join(f"{sum(well)} of {len(well)} {what}" for what, well in states.items() if well)


def _is_well(area: AreaHealth, source: SourceHealth | None) -> bool:
    return area.state in WELL and (source is None or source.state in WELL)


def _source_cells(source: SourceHealth | None) -> list[Text]:
    if source is None:
        return []
    lag = "" if source.lag_ms is None else f"{source.lag_ms:,.0f} ms"
    return [_line(source.source), _state(source.state), Text(lag)]


def _state(state: str) -> Text:
    colour = "green" if state in WELL else "yellow" if state in UNSURE else "red"
    return _line(_words(state), colour)


def _line(text: str, style: str = "") -> Text:
    return Text(_one_line(text), style, no_wrap=True, overflow="ellipsis")


def _one_line(text: str) -> str:
    return printable(text).replace("\n", "\\n")


def _words(state: str) -> str:
    return state.replace("_", " ")
