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
def open_displays(
    job: Job,
    warn: Callable[[str], None],
    dashboard: str | None = None,
    publish: str | None = None,
    metrics: str | None = None,
) -> Iterator[Displays]:
    """Every flag is checked first. Each one's library is imported only if it is asked for."""
    for flag, given in (("--dashboard", dashboard), ("--publish", publish)):
        if given is not None and job.tracked is None:
            raise InputError(f"{flag} is for tracking; add --series or --live")
    for flag, where in (("--dashboard", dashboard), ("--metrics", metrics)):
        if where is not None:
            host_and_port(flag, where)
    if publish is not None:
        require_broker(publish)
    displays = Displays()
    with contextlib.ExitStack() as stack:
        if metrics is not None:
            require_extra("--metrics", "prometheus_client")
            from launcher.outputs.displays.metrics import serve_metrics

            served = stack.enter_context(serve_metrics(metrics, job.tracked is not None))
            displays.observers.append(served.observe)
            displays.frame_observers.append(served.add)
        if dashboard is not None and job.tracked is not None:
            require_extra("--dashboard", "tornado")
            from launcher.outputs.displays.dashboard.model import PageModel
            from launcher.outputs.displays.dashboard.server import serve_dashboard

            rows = dict(zip(job.tracked.ids, job.tracked.terminals.tolist(), strict=True))
            model = PageModel(job, rows)
            displays.dashboard_url = stack.enter_context(serve_dashboard(dashboard, model))
            displays.observers.append(model.observe)
            displays.frame_observers.append(model.add)
        if publish is not None:
            require_extra("--publish", "paho.mqtt", "paho-mqtt")
            from launcher.outputs.displays.publisher import FrameMessages, Publisher

            messages = FrameMessages(job.run, job.problem.subject.sketch())
            publisher = Publisher(publish, messages, warn)
            stack.callback(publisher.close)
            displays.frame_observers.append(publisher.add)
        yield displays
