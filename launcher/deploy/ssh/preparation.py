"""Checks every lab host and every link between them, and only then installs anything."""

import asyncio
import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from agents import __version__
from launcher.deploy import wheel
from launcher.deploy.capacity import require_room_for_monitor
from launcher.deploy.hosts import is_address, read_hosts, spread
from launcher.deploy.live import LiveNeeds
from launcher.deploy.plan import Plan, Posting, make_plan
from launcher.deploy.ssh.login import LOGINS_AT_ONCE, Session, all_or_first_error, host_error
from launcher.deploy.ssh.remote_script import fingerprint
from launcher.deploy.wiring import LOOPBACK, HostPort, Keys, bundle_for, interface_for
from launcher.job.tasks import Job
from launcher.lab.replay.emulation import emulation_of, with_pmus_on_loopback

LEAST_PYTHON = [3, 11]
INSTALL_TIMEOUT_S = 1800.0


@dataclass(frozen=True)
class HostPayload:
    """What one host is given to start."""

    python: str
    bundles: dict[int, str]
    is_live: bool = False
    emulation: str | None = None  # each host emulates the PMUs of its own areas


@dataclass(frozen=True)
class _Checked:
    session: Session
    python: str | None  # one that has this very code
    places: dict[int, HostPort]
    monitor_port: int
    pmus_port: int
    greeting: str


async def prepare(
    job: Job, hosts: Path, say: Callable[[str], None]
) -> tuple[Plan, list[HostPayload]]:
    """The plan, and the payload for each of its hosts. Nothing is left running."""
    needs = LiveNeeds.of(job)
    shares = spread(job.tasks, read_hosts(hosts), hosts)
    require_room_for_monitor(job, len(shares))
    gate, code = asyncio.Semaphore(LOGINS_AT_ONCE), str(fingerprint())
    sessions = [Session(host, gate) for host in shares]
    edition = code + "-mqtt" * needs.uses_mqtt  # names an environment that we install
    libraries = wheel.agent_requirements(needs.uses_mqtt)
    say(f"checking {len(shares)} host{'s' * (len(shares) > 1)}")
    try:
        checked = await all_or_first_error(
            _check(each, shares[each.host], code, edition, job.run) for each in sessions
        )
        homes = {area: host for host in checked for area in host.places}
        await all_or_first_error(_check_links(host, homes, job) for host in checked)
        installs = (_installed(host, edition, libraries, say) for host in checked)
        pythons = await all_or_first_error(installs)
    finally:
        await asyncio.gather(*(session.close() for session in sessions))
    keys = Keys.fresh(job.tasks)
    places = {area: host.places[area] for area, host in homes.items()}
    postings, payload = [], []
    for host, python in zip(checked, pythons, strict=True):
        machine, areas = host.session.host, tuple(host.places)
        # Named for its first area too, since hosts may share a home folder.
        folder = f"{machine.folder}/run-{job.run}-{areas[0]}"
        postings.append(Posting(machine, areas, folder, host.monitor_port))
        monitor = HostPort(LOOPBACK, host.monitor_port)
        wired, emulation = job, None
        if needs.is_emulated:
            wired = with_pmus_on_loopback(job, host.pmus_port)
            emulation = emulation_of(job, LOOPBACK, host.pmus_port).decode()
        bundles = {a: bundle_for(wired, a, keys, places, monitor).decode() for a in areas}
        payload.append(HostPayload(python, bundles, needs.is_live, emulation))
    return make_plan(job, keys, f"tcp://{LOOPBACK}:*", tuple(postings)), payload


async def _check(
    session: Session, areas: Sequence[int], code: str, edition: str, run: str
) -> _Checked:
    host, needed = session.host, len(areas)
    await session.open()
    facts = await session.ask("describe")
    if facts["python_version"] < LEAST_PYTHON:
        found = ".".join(map(str, facts["python_version"]))
        raise host_error(host, f"has Python {found}; install 3.11 or later, and set `python` to it")
    if facts["code"] == code:
        python = facts["python"]
    else:
        python = await session.ask("find", folder=host.folder, code=edition)
    if python is None and not host.install:
        found = f"rbj {facts['version']} ({facts['code']})" if facts["code"] else "no rbj"
        raise host_error(
            host,
            f"has {found}, and this is rbj {__version__} ({code}); install this version there, "
            "or remove `install = false`",
        )
    address = host.address or facts["address"]
    if not address or not is_address(address):
        address = host.machine
    greeting, ports = f"rbj {run} {areas[0]}", host.port_range
    held = await session.ask(
        "listen",
        interface=interface_for(address),
        first=ports[0],
        last=ports[-1],
        count=needed,
        greeting=greeting,
    )
    if len(held["ports"]) < needed:
        busy = next(port for port in ports if port not in held["ports"])
        raise host_error(
            host,
            f"has port {busy} in use, and only {len(held['ports'])} free of the {needed} that it "
            f"needs in {host.ports}; stop what uses it, or widen its `ports`",
        )
    places = {a: HostPort(address, port) for a, port in zip(areas, held["ports"], strict=True)}
    return _Checked(session, python, places, held["monitor_port"], held["pmus_port"], greeting)


async def _check_links(host: _Checked, homes: Mapping[int, _Checked], job: Job) -> None:
    others = sorted({other for area in host.places for other in job.routes.neighbours[area]})
    ends = [(homes[other], homes[other].places[other]) for other in others]
    targets = [(place.address, place.port, home.greeting) for home, place in ends]
    failures = await host.session.ask("reach", targets=targets)
    for (home, place), why in zip(ends, failures, strict=True):
        if why is not None:
            raise host_error(
                home.session.host,
                f"cannot be reached from {host.session.host.name} at {place.address}, port "
                f"{place.port} ({why}). Open TCP {home.session.host.ports} in its firewall, or "
                "set its `ports` or `address`",
            )


async def _installed(
    checked: _Checked, code: str, libraries: list[str], say: Callable[[str], None]
) -> str:
    if checked.python is not None:
        return checked.python
    host = checked.session.host
    say(f"installing rbj {__version__} on {host.name}")
    python: str = await checked.session.ask(
        "install",
        INSTALL_TIMEOUT_S,
        folder=host.folder,
        code=code,
        name=wheel.WHEEL_NAME,
        wheel=base64.b64encode(wheel.build_wheel()).decode(),
        libraries=libraries,
        wheelhouse=host.wheelhouse,
    )
    return python
