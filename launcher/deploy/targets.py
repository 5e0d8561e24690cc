"""What `rbj plan` writes for each kind of deployment."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

from launcher.deploy import compose, image
from launcher.deploy.hosts import Host, Shares, is_address, read_hosts, spread
from launcher.deploy.live import SNAPSHOT, LiveNeeds, require_reach_from_containers
from launcher.deploy.plan import (
    PLAN_FILE,
    area_folder,
    bundle_path,
    input_files,
    make_plan,
    write_bundles,
    write_plan,
)
from launcher.deploy.systemd import write_units
from launcher.deploy.wiring import LOOPBACK, HostPort, Keys
from launcher.files.atomic import claim_folder, write_atomically
from launcher.files.errors import InputError
from launcher.files.text import shown
from launcher.inputs.formats.detection import BUILT_IN, detect, topology_path
from launcher.inputs.series.parquet_sheet import is_parquet
from launcher.job.tasks import Job
from launcher.lab.replay.emulation import EMULATION_FILE, emulation_of, with_pmus_on_loopback
from launcher.problems.grids.emulated_sources import PORT

CONTAINER_PMUS = "0.0.0.0", PORT  # where the emulated PMUs of a container listen
MQTT_TEMPLATE = """\
# The containers read this folder, as user 10001. A broker with a table here takes its credentials
# from it; any other takes RBJ_MQTT_USERNAME and RBJ_MQTT_PASSWORD from your environment.
#
# ["broker.lab:8883"]
# username = "rbj"
# password_file = "broker.secret"
# ca_file = "lab-ca.pem"
"""


def plan_for_hosts(
    folder: Path,
    job: Job,
    hosts: Path | None,
    monitor: str | None,
    with_units: bool,
    needs: LiveNeeds = SNAPSHOT,
) -> None:
    if hosts is not None and monitor is None:
        raise InputError("with --hosts, give --monitor: the address at which the hosts reach it")
    monitor_place = _parse_place(monitor or LOOPBACK)
    shares = spread(job.tasks, read_hosts(hosts) if hosts else (Host(LOOPBACK),), hosts)
    # Each host runs emulated PMUs for its own areas, so that they outlive the monitor's machine.
    pmus_port = monitor_place.port - 1 or 2
    places = _places(shares, monitor_place, pmus_port if needs.is_emulated else None)
    keys = Keys.fresh(job.tasks)
    with _filling(folder, job):
        wired = job
        if needs.is_emulated:
            write_atomically(folder / EMULATION_FILE, emulation_of(job, LOOPBACK, pmus_port))
            wired = with_pmus_on_loopback(job, pmus_port)
        write_bundles(folder, wired, keys, places, monitor_place)
        if with_units:
            write_units(folder, job.run, shares, needs)
        write_plan(folder, make_plan(job, keys, monitor_place.listen))


def plan_for_compose(
    folder: Path, job: Job, flags: Mapping[str, object], needs: LiveNeeds = SNAPSHOT
) -> None:
    """The file's first service writes the bundles, so that every start has keys of its own."""
    require_reach_from_containers(job, needs)
    files, extra = input_files(job), extras(job, needs)
    flags = {
        **flags,
        **{flag: compose.inside(path) for flag, path in files.items()},
        **{flag: getattr(job.settings, flag) for flag in compose.VARIABLE_FLAGS},
    }
    text = compose.compose_file(
        sorted(job.tasks), flags, _mounted(job), image.image_name(extra), needs
    )
    with _filling(folder, job):
        image.write_build_context(folder, extra)
        if needs.is_emulated:
            emulation_of(job, *CONTAINER_PMUS)  # so that a rate that no PMU has is refused now
        if needs.uses_mqtt or needs.publish:
            (folder / "mqtt").mkdir()
            write_atomically(folder / "mqtt" / image.MQTT_CONFIG.name, MQTT_TEMPLATE)
        write_atomically(folder / "docker-compose.yml", text)


def plan_in_container(job: Job, owner: tuple[int, int]) -> None:
    """What the Compose file's first service does. `owner` is who gets the results."""
    if {area_folder(image.BUNDLES, area) for area in job.tasks} != set(image.BUNDLES.iterdir()):
        raise InputError("these flags change the areas; write a new file with `rbj plan`")
    if LiveNeeds.of(job).is_emulated:
        if not image.EMULATION.parent.is_dir():
            raise InputError(
                f"this file has no PMUs; run `docker compose -f {compose.LIVE_FILE} up`"
            )
        write_atomically(image.EMULATION, emulation_of(job, *CONTAINER_PMUS))
        os.chown(image.EMULATION, image.USER_ID, image.USER_ID)
    keys = _write_container_bundles(image.BUNDLES, job)
    for area in job.tasks:
        os.chown(bundle_path(image.BUNDLES, area), image.USER_ID, image.USER_ID)
    if image.RUNS.stat().st_uid == 0:  # the engine made it
        with contextlib.suppress(PermissionError):  # some shared folders have no owners
            os.chown(image.RUNS, *owner)
    os.chown(image.PLAN, *owner)
    write_plan(image.PLAN, make_plan(job, keys, compose.MONITOR.listen))
    os.chown(image.PLAN / PLAN_FILE, *owner)


def plan_for_swarm(folder: Path, job: Job, needs: LiveNeeds = SNAPSHOT) -> None:
    require_reach_from_containers(job, needs)
    extra = extras(job, needs)
    text = compose.stack_file(sorted(job.tasks), _mounted(job), image.image_name(extra), needs)
    with _filling(folder, job):
        keys = _write_container_bundles(folder, job)
        for area in job.tasks:
            if bundle_path(folder, area).stat().st_size > compose.MAX_SECRET_BYTES:
                raise InputError(
                    f"the bundle of area {area} is larger than the 500 kB of a Swarm secret; "
                    "use more --areas"
                )
        write_plan(folder, make_plan(job, keys, compose.MONITOR.listen, relocate=compose.inside))
        image.write_build_context(folder, extra)
        if needs.is_emulated:
            write_atomically(folder / EMULATION_FILE, emulation_of(job, *CONTAINER_PMUS))
        (folder / "runs").mkdir()
        write_atomically(folder / "stack.yml", text)


def _write_container_bundles(folder: Path, job: Job) -> Keys:
    keys = Keys.fresh(job.tasks)
    places = {area: HostPort(f"area-{area}", image.PORT) for area in job.tasks}
    write_bundles(folder, job, keys, places, compose.MONITOR, str(image.STATE))
    return keys


@contextlib.contextmanager
def _filling(folder: Path, job: Job) -> Iterator[None]:
    """Take a new or empty folder, and leave it empty again if the plan cannot be finished."""
    for path in (folder.resolve(), *input_files(job).values()):
        if not str(path.resolve()).isprintable():
            raise InputError("a plan cannot name a path with control characters", path)
    for path in input_files(job).values():
        if not (path.is_file() or path.is_dir()):
            raise InputError("is a pipe or a device, and a monitor must read it again", path)
    claim_folder(folder)
    try:
        yield
    except BaseException as error:
        for entry in folder.iterdir():
            if entry.is_dir():
                shutil.rmtree(entry)
            else:
                entry.unlink()
        if isinstance(error, OSError):
            raise InputError(f"cannot be written: {error.strerror}", folder) from None
        raise


def _mounted(job: Job) -> list[Path]:
    """The files and folders that a container needs in order to read the inputs."""
    files = input_files(job)
    if _extra(job) != "opendss":
        return list(files.values())
    from launcher.inputs.formats.opendss.circuit import included_files

    master = files.pop("topology").resolve()
    included = (path.resolve() for path in included_files(master))
    outside = [path for path in included if not path.is_relative_to(master.parent)]
    return [master.parent, *outside, *files.values()]


def extras(job: Job, needs: LiveNeeds) -> str | None:
    """Those that the image needs, as pip takes them."""
    series = input_files(job).get("series")
    parquet = "parquet" * (series is not None and is_parquet(series))
    names = _extra(job), parquet, "mqtt" * bool(needs.uses_mqtt or needs.publish)
    return ",".join(filter(None, names)) or None


def _extra(job: Job) -> str | None:
    topology = str(job.problem.origin["topology"])
    kind = None if topology in BUILT_IN else detect(topology_path(topology))
    return kind.extra if kind else None


def _places(shares: Shares, monitor: HostPort, reserved: int | None) -> dict[int, HostPort]:
    places: dict[int, HostPort] = {}
    taken = {monitor}
    for host, areas in shares.items():
        every = (
            HostPort(host.address or host.machine, port)
            for port in host.port_range
            if port != reserved
        )
        free = [place for place in every if place not in taken][: len(areas)]
        if len(free) < len(areas):
            raise InputError(f"host {host.name} has too few ports left; widen its `ports`")
        places |= zip(areas, free, strict=True)
        taken.update(free)
    return places


def _parse_place(text: str) -> HostPort:
    match = re.fullmatch(r"(?:\[(.+)\]|([^:]+))(?::([0-9]{1,5}))?", text)
    if match and is_address(match[1] or match[2]) and 0 < int(match[3] or image.PORT) < 2**16:
        return HostPort(match[1] or match[2], int(match[3] or image.PORT))
    raise InputError(f"--monitor must be ADDRESS or ADDRESS:PORT, not {shown(text)}")
