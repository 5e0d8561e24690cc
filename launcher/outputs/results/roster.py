"""What is known of the agents: each one's latest report, and its counts over all its lives."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from agents.arrays import Floats
from agents.messages.telemetry import Report
from launcher.job.tasks import Job

# (sender, receiver)
Direction = tuple[int, int]


@dataclass
class Roster:
    job: Job
    latest: dict[int, Report] = field(default_factory=dict)
    heard_s: dict[int, float] = field(default_factory=dict)
    first_heard_s: float | None = None
    _past_lives: dict[int, Counter[tuple[int | None, str]]] = field(default_factory=dict)

    def post(self, report: Report, now_s: float) -> bool:
        """Take a report, unless it does not belong to this run."""
        task = self.job.tasks.get(report.id)
        if (
            task is None
            or report.run != self.job.run
            or len(report.x) != task.own
            or not report.links.keys() <= set(task.linked)
        ):
            return False
        last = self.latest.get(report.id)
        if last is not None and last.incarnation != report.incarnation:
            self._past_lives[report.id] = self._counts(report.id)
        self.latest[report.id], self.heard_s[report.id] = report, now_s
        if self.first_heard_s is None:
            self.first_heard_s = now_s
        return True

    @property
    def x(self) -> Floats:
        return self.job.problem.assemble({area: last.x for area, last in self.latest.items()})

    @property
    def unrest(self) -> float | None:
        """The most that any area still had cause to move, once every area has said."""
        known = [last.unrest for last in self.latest.values() if last.unrest is not None]
        return max(known) if len(known) == len(self.job.tasks) else None

    @property
    def rounding_floor(self) -> float | None:
        """The size of the last steps, where rounding kept them above the tolerance."""
        floor = max((last.floor or 0.0 for last in self.latest.values()), default=0.0)
        return floor if floor > self.job.settings.tol else None

    def area_counts(self, area: int) -> Counter[str]:
        """updates, sent and sent_bytes, and the counts of all the links into the area."""
        totals: Counter[str] = Counter()
        for (_, name), count in self._counts(area).items():
            totals[name] += count
        return totals

    def link_counts(self) -> dict[Direction, Counter[str]]:
        """received, dropped, received_bytes, stale and rejected."""
        links: dict[Direction, Counter[str]] = {}
        for receiver, senders in self.job.routes.neighbours.items():
            links |= {(sender, receiver): Counter() for sender in senders}
            for (sender, name), count in self._counts(receiver).items():
                if sender is not None:
                    links[sender, receiver][name] = count
        return links

    def _counts(self, area: int) -> Counter[tuple[int | None, str]]:
        """Keyed by the sender of a link, or None for the area itself, and by name."""
        counts = self._past_lives.get(area, Counter()).copy()
        report = self.latest.get(area)
        if report is not None:
            for name in ("updates", "sent", "sent_bytes"):
                counts[None, name] += getattr(report, name)
            for sender, link in report.links.items():
                for name in ("received", "dropped", "received_bytes", "stale"):
                    counts[sender, name] += getattr(link, name)
                counts[sender, "rejected"] += sum(link.rejected.values())
        return counts


# Called as a run goes on, with the roster and the time so far.
Observer = Callable[[Roster, float], None]
