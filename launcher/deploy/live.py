"""What a live run asks of a deployment, beyond agents and a monitor."""

import re
from dataclasses import dataclass
from typing import Self

from agents.sources.addresses import parse_address
from launcher.deploy.wiring import is_loopback
from launcher.files.errors import InputError
from launcher.files.text import shown
from launcher.inputs.formats.detection import BUILT_IN
from launcher.job.tasks import Job
from launcher.outputs.displays.opening import require_broker
from launcher.problems.grids.emulated_sources import is_emulated
from launcher.problems.grids.sources import uses_mqtt


@dataclass(frozen=True)
class LiveNeeds:
    is_live: bool = False
    is_endless: bool = False
    is_emulated: bool = False
    uses_mqtt: bool = False
    # Flags of the monitor.
    dashboard: str | None = None
    publish: str | None = None

    @classmethod
    def of(cls, job: Job, dashboard: str | None = None, publish: str | None = None) -> Self:
        if (dashboard or publish) and job.tracked is None:
            raise InputError("--dashboard and --publish are for tracking; add --series or --live")
        if publish:
            require_broker(publish)
        if not job.settings.live or job.tracked is None:
            return cls(dashboard=dashboard, publish=publish)
        emulated = is_emulated(job.tracked)
        if emulated and job.problem.origin["topology"] not in BUILT_IN:
            raise InputError(
                "a deployment emulates the PMUs of a built-in grid only; give --measurements, "
                "with a source for each meter"
            )
        is_endless = job.settings.frames is None
        return cls(True, is_endless, emulated, uses_mqtt(job.tracked), dashboard, publish)

    @property
    def reaches_devices(self) -> bool:
        return self.is_live and not self.is_emulated

    @property
    def monitor_flags(self) -> list[str]:
        flags = {"dashboard": self.dashboard, "publish": self.publish}
        return [f"--{flag}={value}" for flag, value in flags.items() if value]


SNAPSHOT = LiveNeeds()


def dashboard_place(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:([0-9.]+|\[[0-9a-fA-F:]+\]|localhost):)?([0-9]{1,5})", text)
    if not match or not 0 < int(match[2]) < 2**16:
        raise InputError(f"--dashboard of a container is PORT or ADDRESS:PORT, not {shown(text)}")
    return (match[1] or "localhost").replace("localhost", "127.0.0.1"), int(match[2])


def require_reach_from_containers(job: Job, needs: LiveNeeds) -> None:
    cause = "a container cannot reach this machine's loopback; give an address of the network"
    if needs.publish and is_loopback(parse_address(needs.publish).host):
        raise InputError(f"--publish: {cause}")
    if needs.reaches_devices and job.tracked is not None:
        for place, meter in enumerate(job.tracked.meters):
            if meter.source and is_loopback(parse_address(meter.source).host):
                raise job.tracked.error(place, cause)
