"""The dashboard, the broker and the metrics that a run was asked for, opened together."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from launcher.files.errors import InputError
from launcher.files.extras import require_extra
from launcher.job.tasks import Job
from launcher.outputs.displays.listening import host_and_port
from launcher.outputs.results.frames import FrameObserver
from launcher.outputs.results.roster import Observer


@dataclass(frozen=True)
class DisplayFlags:
    """The flags of the same names."""

    dashboard: str | None = None
    publish: str | None = None
    metrics: str | None = None

    def check(self, is_tracking: bool) -> None:
        """Refuse what cannot work wherever it is opened."""
        for flag, given in (("--dashboard", self.dashboard), ("--publish", self.publish)):
            if given is not None and not is_tracking:
                raise InputError(f"{flag} is for tracking; add --series or --live")
        for flag, where in (("--dashboard", self.dashboard), ("--metrics", self.metrics)):
            if where is not None:
                host_and_port(flag, where)
        if self.publish is not None:
            require_broker(self.publish)


def require_broker(url: str) -> None:
    from agents.sources.mqtt.broker import parse_broker

    try:
        parse_broker(url)
    except ValueError as error:
        raise InputError(f"--publish: {error}") from None


@dataclass
class Displays:
    observers: list[Observer] = field(default_factory=list)
    frame_observers: list[FrameObserver] = field(default_factory=list)
    dashboard_url: str | None = None


@contextlib.contextmanager
def open_displays(job: Job, flags: DisplayFlags, warn: Callable[[str], None]) -> Iterator[Displays]:
    """Each one's library is imported only if it is asked for."""
    flags.check(is_tracking=job.tracked is not None)
    displays = Displays()
    with contextlib.ExitStack() as stack:
        if flags.metrics is not None:
            require_extra("--metrics", "prometheus_client")
            from launcher.outputs.displays.metrics import serve_metrics

            metrics = stack.enter_context(serve_metrics(flags.metrics, job.tracked is not None))
            displays.observers.append(metrics.observe)
            displays.frame_observers.append(metrics.add)
        if flags.dashboard is not None and job.tracked is not None:
            require_extra("--dashboard", "tornado")
            from launcher.outputs.displays.dashboard.model import PageModel
            from launcher.outputs.displays.dashboard.server import serve_dashboard

            rows = dict(zip(job.tracked.ids, job.tracked.terminals.tolist(), strict=True))
            model = PageModel(job, rows)
            displays.dashboard_url = stack.enter_context(serve_dashboard(flags.dashboard, model))
            displays.observers.append(model.observe)
            displays.frame_observers.append(model.add)
        if flags.publish is not None:
            require_extra("--publish", "paho.mqtt", "paho-mqtt")
            from launcher.outputs.displays.publisher import FrameMessages, Publisher

            messages = FrameMessages(job.run, job.problem.subject.sketch())
            publisher = Publisher(flags.publish, messages, warn)
            stack.callback(publisher.close)
            displays.frame_observers.append(publisher.add)
        yield displays
