"""The state of each area, link and source, in the words that every display uses."""

from collections import defaultdict
from typing import Literal

from msgspec import Struct

from agents.sources.health import SourceReport
from launcher.outputs.results.roster import Roster

# Agents report, and send to each neighbour, several times a second even when they are idle.
SILENCE_S = 2.0

AreaState = Literal[
    "starting",  # it has not reported yet
    "up",
    "cut_off",  # it reports, but hears none of its neighbours
    "silent",  # it has stopped reporting
    "ended",
    "failed",
]
LinkState = Literal["up", "down", "unknown"]


class AreaHealth(Struct, frozen=True):
    id: int
    name: str
    state: AreaState
    detail: str = ""
    restarts: int = 0


class LinkHealth(Struct, frozen=True):
    ends: tuple[int, int]
    state: LinkState  # down if either end has stopped hearing the other
    loss: float | None  # the share of packets that the shim dropped


class SourceHealth(Struct, frozen=True):
    """Where several areas read one source, the word of one that has trouble with it."""

    source: str
    areas: list[int]
    state: str  # a `SourceState`, or "unknown" while none of its areas reports
    detail: str
    lag_ms: float | None


class Health(Struct, frozen=True):
    areas: list[AreaHealth]
    links: list[LinkHealth]
    sources: list[SourceHealth]


def health_of(roster: Roster, now_s: float) -> Health:
    areas = [_area(roster, area, now_s) for area in sorted(roster.job.tasks)]
    heard = {area.id for area in areas if area.state in ("up", "cut_off")}
    links = [_link(roster, ends, heard) for ends in sorted(roster.job.routes.shared)]
    readers: dict[str, dict[int, SourceReport]] = defaultdict(dict)
    for area, report in sorted(roster.latest.items()):
        for source in report.sources:
            readers[source.source][area] = source
    return Health(areas, links, [_source(reports, heard) for reports in readers.values()])


def _area(roster: Roster, area: int, now_s: float) -> AreaHealth:
    name, report = roster.job.problem.area_name(area), roster.latest.get(area)
    if report is None:
        return AreaHealth(area, name, "starting")
    state: AreaState = "up"
    detail, silent_s = "", now_s - roster.heard_s[area]
    if report.state in ("failed", "diverged"):
        state, detail = "failed", report.reason
    elif report.final:
        state = "ended"
    elif silent_s > SILENCE_S:
        state, detail = "silent", f"no word for {silent_s:.0f} s"
    elif report.links and all(link.silent_s > SILENCE_S for link in report.links.values()):
        state, detail = "cut_off", "it hears no neighbour"
    return AreaHealth(area, name, state, detail, report.incarnation)


def _link(roster: Roster, ends: tuple[int, int], heard: set[int]) -> LinkHealth:
    ways = [
        roster.latest[receiver].links[sender]
        for sender, receiver in (ends, ends[::-1])
        if receiver in heard and sender in roster.latest[receiver].links
    ]
    dropped, received = sum(way.dropped for way in ways), sum(way.received for way in ways)
    state: LinkState = "up" if received else "unknown"
    if any(way.silent_s > SILENCE_S for way in ways):
        state = "down"
    return LinkHealth(ends, state, dropped / (dropped + received) if dropped + received else None)


def _source(reports: dict[int, SourceReport], heard: set[int]) -> SourceHealth:
    current = [report for area, report in reports.items() if area in heard]
    if not current:
        url = next(iter(reports.values())).source
        return SourceHealth(url, list(reports), "unknown", "its area does not report", None)
    worst = min(current, key=lambda report: report.state == "ok")
    return SourceHealth(worst.source, list(reports), worst.state, worst.detail, worst.lag_ms)
