"""How a run ended. Only the agents can say `converged`; this reads their reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from agents.lists import first_few
from launcher.job.routing import Routes
from launcher.outputs.results.roster import Direction, Roster

Status = Literal["converged", "not_converged", "diverged", "degraded"]

# Once an area is lost for good, the others get this long to settle without it.
LEAST_GRACE_S, MOST_GRACE_S = 1.0, 10.0
# When time is up, a link or an area is silent if it has been for this long, or for half the run.
SILENCE_S = 10.0
NAMES_SHOWN = 8


@dataclass(frozen=True)
class Verdict:
    status: Status
    reason: str
    # Areas whose part of the estimate is stale, or rests on their own measurements alone.
    degraded_areas: tuple[int, ...] = ()


def ending(roster: Roster, lost: Mapping[int, str], lost_for_s: float) -> Verdict | None:
    """The verdict, if there is no reason to wait any longer."""
    job, reports = roster.job, roster.latest.values()
    for report in reports:
        if report.state in ("diverged", "failed"):
            name = job.problem.area_name(report.id)
            if report.state == "failed":
                return Verdict("not_converged", f"area {name} failed: {report.reason}")
            return Verdict("diverged", f"area {name} diverged: {report.reason}{_step_hint(roster)}")
    if len(reports) == len(job.tasks) and all(r.state == "converged" for r in reports):
        floor = roster.rounding_floor
        reason = f"the areas agree to within {job.settings.tol:g}"
        if floor is not None:
            reason = (
                f"the areas agree to within {floor:.1e}, where rounding sets a floor above --tol"
            )
        return Verdict("converged", reason)
    if not lost:
        return None
    living = [roster.latest.get(area) for area in job.tasks if area not in lost]
    settled = all(report is not None and report.still for report in living)
    if living and lost_for_s < (LEAST_GRACE_S if settled else MOST_GRACE_S):
        return None
    return _without(roster, lost)


def given_up(roster: Roster, lost: Mapping[int, str], now_s: float, why: str) -> Verdict:
    """The verdict on a run that ran out of time."""
    if lost:
        return _without(roster, lost)
    job = roster.job
    silence_s = min(SILENCE_S, now_s / 2)
    missing = [
        a for a in job.tasks if a not in roster.latest or now_s - roster.heard_s[a] > silence_s
    ]
    if len(missing) == len(job.tasks):
        return Verdict("not_converged", f"{why}, with no word from any agent")
    silent = [
        (sender, area)
        for area, report in sorted(roster.latest.items())
        for sender, link in report.links.items()
        if area not in missing and (link.silent_s > silence_s or not link.received)
    ]
    if not silent and not missing:
        return Verdict("not_converged", f"{why}{_progress(roster)}{_speed_hint(roster)}")
    name = job.problem.area_name
    arrows = [f"{name(a)}->{name(b)}" for a, b in silent]
    links = f"; silent links: {first_few(arrows, NAMES_SHOWN)}"
    apart = _cut_off(job.routes, silent, missing)
    if not apart or (len(silent) == 2 * len(job.routes.shared) and not missing):
        return Verdict("not_converged", why + links)
    areas = _areas(roster, missing or apart)
    cause = f"no word from {areas}" if missing else f"{areas} cut off from the rest"
    return Verdict(
        "degraded",
        f"{why}: {cause}{links if silent else ''}",
        tuple(sorted({*apart, *_undetermined(roster)})),
    )


def interrupted(roster: Roster) -> Verdict:
    return Verdict("not_converged", f"interrupted{_progress(roster)}")


def _without(roster: Roster, lost: Mapping[int, str]) -> Verdict:
    name = roster.job.problem.area_name
    causes = first_few([f"area {name(a)} {why}" for a, why in sorted(lost.items())], NAMES_SHOWN)
    if len(lost) == len(roster.job.tasks):
        return Verdict("not_converged", causes)
    apart = _cut_off(roster.job.routes, [], list(lost))
    beyond = [area for area in apart if area not in lost]
    also = f", which leaves {_areas(roster, beyond)} cut off from the rest" if beyond else ""
    open_ended = [area for area in _undetermined(roster) if area not in apart]
    if open_ended:
        also += f"; without that, the meters do not settle all of {_areas(roster, open_ended)}"
    return Verdict("degraded", causes + also, tuple(sorted(apart + open_ended)))


def _undetermined(roster: Roster) -> list[int]:
    return [area for area, report in sorted(roster.latest.items()) if report.undetermined]


def _cut_off(routes: Routes, silent: list[Direction], dead: list[int]) -> list[int]:
    """The dead areas, and those outside the largest group that still hears each other."""
    broken = {*silent, *((b, a) for a, b in silent)}
    working = {
        pair: shared
        for pair, shared in routes.shared.items()
        if pair not in broken and not set(pair) & set(dead)
    }
    groups = Routes(tuple(a for a in routes.areas if a not in dead), working).components()
    connected: set[int] = set()
    for island in map(set, routes.components()):
        if inside := [group for group in groups if group[0] in island]:
            connected |= set(sorted(inside, key=len)[-1])
    return [area for area in routes.areas if area not in connected]


def _progress(roster: Roster) -> str:
    if roster.unrest is None:
        return ""
    method = roster.job.method
    return f", while an area still had a step of {roster.unrest / method.gain:.1e} to take"


def _speed_hint(roster: Roster) -> str:
    algorithm = roster.job.settings.algorithm
    if algorithm == "schur":
        return ""
    return f"; {algorithm} is slow where areas are tightly coupled, so try --algorithm schur"


def _step_hint(roster: Roster) -> str:
    method = roster.job.method
    return "" if method.algorithm == "schur" else f"; try a --step below {method.step:.3g}"


def _areas(roster: Roster, areas: list[int]) -> str:
    noun = "area" if len(areas) == 1 else "areas"
    return f"{noun} {first_few(areas, NAMES_SHOWN, roster.job.problem.area_name)}"
