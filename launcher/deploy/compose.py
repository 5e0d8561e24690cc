"""The Compose file and the Swarm stack file."""

import contextlib
import json
import os
import re
import socket
import subprocess
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from launcher.deploy import image
from launcher.deploy.live import SNAPSHOT, LiveNeeds, dashboard_place
from launcher.deploy.plan import area_folder
from launcher.deploy.wiring import HostPort
from launcher.problems.grids.emulated_sources import HOST as EMULATOR
from launcher.run.backend import MAX_RESTARTS

MONITOR = HostPort("monitor", image.PORT)
LIVE_FILE = "docker-compose.live.yml"  # in a clone
MAX_SECRET_BYTES = 500 * 1024 - 1
ENGINE_TIMEOUT_S = 10
# Each may be set through the environment as RBJ_LOSS and so on.
VARIABLE_FLAGS = ("loss", "algorithm", "seed")

_COMPOSE = """\
# Written by `rbj plan --for compose`. Start it with `docker compose up`.
# RBJ_LOSS, RBJ_ALGORITHM and RBJ_SEED set those flags; RBJ_FLAGS adds any others.

x-common: &common
  image: ${{RBJ_IMAGE:-{image}}}
  pull_policy: never
  entrypoint: [python, -m, launcher.deploy.container]
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# SELinux denies a container the host's files, unless they are relabelled for good.
x-with-files: &with-files
  <<: *common
  security_opt: ["no-new-privileges:true", "label:disable"]

x-linked: &linked
  <<: *common
  depends_on:
    plan: {{condition: service_completed_successfully}}
{dns}
x-area: &area
  <<: *linked
  command: [area]
  restart: on-failure{restarts}
{area_environment}
services:
  # Writes fresh bundles and keys at every start. As root, it can give each file its owner.
  plan:
    <<: *with-files
    pull_policy: {pull_policy}
    build:
      context: .
      args:
        BASE: ${{RBJ_BASE:-{base}}}
    command:
      - plan
{flags}
    environment:
      RBJ_FLAGS: ${{RBJ_FLAGS:-}}
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    network_mode: none
    tmpfs: [/tmp]
    volumes:
{plan_volumes}

  # Before it opens a socket, it becomes the owner of this folder, so the results are yours.
  monitor:
    <<: [*with-files, *linked]
    command: [{monitor_command}]
{monitor_openings}    user: "0:0"
    cap_add: [SETUID, SETGID, KILL]  # KILL lets its init pass Ctrl-C on to that user
    tmpfs: [/tmp]
    volumes:
{monitor_volumes}
{pmus}{areas}
networks:
  default:
    internal: {is_internal}
{outside}
volumes:
  plan:
{volumes}
"""
_NO_OUTSIDE_NAMES = """\
  # The name of a container that is down fails at once, and reaches no outside resolver.
  dns: [127.0.0.1]
  dns_search: [.]
  dns_opt: ["ndots:1", "timeout:1", "attempts:1"]
"""
# Named with no value, they come from whoever starts the containers, and are in no file.
_CREDENTIALS = "RBJ_MQTT_USERNAME, RBJ_MQTT_PASSWORD"
_COMPOSE_MQTT = f"environment: [{_CREDENTIALS}, RBJ_MQTT_CONFIG={image.MQTT_CONFIG}]\n"
_MQTT_MOUNT = f"./mqtt:{image.MQTT_CONFIG.parent}:ro"
_COMPOSE_PMUS = f"""
  {EMULATOR}:
    <<: *area
    command: [pmus]
    volumes: ["pmus:{image.EMULATION.parent}:ro"]
"""
_COMPOSE_AREA = f"""
  area-{{area}}:
    <<: *area
    volumes: ["bundle-{{area}}:{image.BUNDLE.parent}:ro", "state-{{area}}:{image.STATE}"{{more}}]
"""

_STACK = """\
# Written by `rbj plan --for swarm`. Start it with `docker stack deploy -c stack.yml NAME`.
version: "3.8"

x-common: &common
  image: ${{RBJ_IMAGE:-{image}}}
  init: true
  read_only: true
  cap_drop: [ALL]
{dns}
x-area: &area
  <<: *common
  command: [rbj-agent, {bundle}]
  deploy:
    endpoint_mode: dnsrr
    restart_policy: {{condition: on-failure, delay: 1s{restarts}}}
{area_environment}
services:
  monitor:
    <<: *common
    command: [rbj, monitor, {plan}]
    user: "{uid}:{gid}"
    working_dir: /
    deploy:
      endpoint_mode: dnsrr
      restart_policy: {{condition: none}}
      # The node that has this folder and the input files.
      placement: {{constraints: ["node.hostname == ${{RBJ_NODE:-{node}}}"]}}
    secrets:
      - {{source: plan, target: {plan}/plan.json, uid: "{uid}", mode: 0600}}
    volumes:
{monitor_volumes}
{pmus}{areas}
networks:
  default:
    driver: overlay
    internal: {is_internal}

volumes:
{volumes}

secrets:
  plan: {{file: ./plan.json}}
{secrets}
"""
_STACK_PMUS = f"""
  {EMULATOR}:
    <<: *area
    command: [rbj, emulate, {image.EMULATION}]
    secrets: [{{source: pmus, target: {image.EMULATION}}}]
"""
_STACK_AREA = """
  area-{area}:
    <<: *area
    secrets: [{{source: bundle-{area}, target: {bundle}, uid: "{uid}", mode: 0600}}]
    volumes: ["state-{area}:{state}"]
"""


def inside(path: Path) -> str:
    """Where a container finds one of this machine's input files."""
    return f"/inputs{path.resolve()}"


def compose_file(
    areas: Collection[int],
    flags: Mapping[str, object],
    inputs: Iterable[Path],
    name: str,
    needs: LiveNeeds = SNAPSHOT,
) -> str:
    """`flags` maps a flag's name to its value, or to None if it takes none."""
    mounts = _input_mounts(inputs)
    bundles = [f"bundle-{area}:{area_folder(image.BUNDLES, area)}" for area in areas]
    shared = [f"./runs:{image.RUNS}", f"plan:{image.PLAN}", *mounts]
    pmus = [f"pmus:{image.EMULATION.parent}"] * needs.is_emulated
    is_open = needs.reaches_devices or needs.publish
    return _COMPOSE.format(
        dns="" if is_open else _NO_OUTSIDE_NAMES,
        is_internal=json.dumps(not needs.reaches_devices),
        outside="  outside:\n" * bool(needs.monitor_flags),
        area_environment=f"  {_COMPOSE_MQTT}" * needs.uses_mqtt,
        pmus=_COMPOSE_PMUS * needs.is_emulated,
        **_monitor_openings(needs),
        image=name,
        pull_policy="build" if name == image.OF_A_CLONE else "never",
        base=image.BASE,
        restarts="" if needs.is_live else f":{MAX_RESTARTS}",
        flags=_items(_argument(flag, value) for flag, value in flags.items()),
        plan_volumes=_items([f".:{image.PROJECT}:ro", *shared, *pmus, *bundles]),
        monitor_volumes=_items(
            [*shared, *[_MQTT_MOUNT] * bool(needs.publish), *_state_mounts(areas)]
        ),
        areas="".join(
            _COMPOSE_AREA.format(area=area, more=f', "{_MQTT_MOUNT}"' * needs.uses_mqtt)
            for area in areas
        ),
        volumes="  pmus:\n" * needs.is_emulated
        + "\n".join(f"  {kind}-{area}:" for kind in ("bundle", "state") for area in areas),
    )


def _monitor_openings(needs: LiveNeeds) -> dict[str, str]:
    """Only the monitor joins a network that leads outside."""
    command, lines = ["monitor"], ["networks: [default, outside]\n"] * bool(needs.monitor_flags)
    if needs.dashboard:
        host, port = dashboard_place(needs.dashboard)
        command.append(f'"--dashboard=0.0.0.0:{port}"')
        lines.append(f'ports: ["${{RBJ_DASHBOARD:-{host}:{port}}}:{port}"]\n')
    if needs.publish:
        command.append(_literal(f"--publish={needs.publish}"))
        lines.append(_COMPOSE_MQTT)
    openings = "".join(f"    {line}" for line in lines)
    return {"monitor_command": ", ".join(command), "monitor_openings": openings}


def stack_file(
    areas: Collection[int], inputs: Iterable[Path], name: str, needs: LiveNeeds = SNAPSHOT
) -> str:
    """Bundles travel as Swarm secrets. The monitor runs as the user who plans."""
    mounts = [f"./runs:{image.RUNS}", "{type: tmpfs, target: /tmp}", *_input_mounts(inputs)]
    return _STACK.format(
        image=name,
        bundle=image.BUNDLE,
        plan=image.PLAN,
        restarts="" if needs.is_live else f", max_attempts: {MAX_RESTARTS}",
        dns="" if needs.reaches_devices else "  dns: [127.0.0.1]\n",
        is_internal=json.dumps(not needs.reaches_devices),
        area_environment=f"  environment: [{_CREDENTIALS}]\n" * needs.uses_mqtt,
        pmus=_STACK_PMUS * needs.is_emulated,
        node=_this_node(),
        uid=os.getuid(),
        gid=os.getgid(),
        monitor_volumes=_items([*mounts, *_state_mounts(areas)]),
        areas="".join(
            _STACK_AREA.format(area=area, bundle=image.BUNDLE, uid=image.USER_ID, state=image.STATE)
            for area in areas
        ),
        volumes="\n".join(f"  state-{area}:" for area in areas),
        secrets=f"  pmus: {{file: ./{image.EMULATION.name}}}\n" * needs.is_emulated
        + "\n".join(f"  bundle-{a}: {{file: ./area-{a}/bundle.json}}" for a in areas),
    )


def _this_node() -> str:
    """Swarm knows a node by its engine's host name, which under Docker Desktop is not ours."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        asking = ["docker", "info", "--format", "{{.Name}}"]
        said = subprocess.run(asking, capture_output=True, text=True, timeout=ENGINE_TIMEOUT_S)
        if said.returncode == 0 and re.fullmatch(r"[\w.-]+", name := said.stdout.strip()):
            return name
    return socket.gethostname()


def _state_mounts(areas: Iterable[int]) -> list[str]:
    return [f"state-{area}:{area_folder(image.PLAN, area)}:ro" for area in areas]


def _input_mounts(inputs: Iterable[Path]) -> list[str]:
    return [
        f"{{type: bind, source: {_literal(str(path))}, target: {_literal(inside(path))}, "
        "read_only: true}"
        for path in sorted({path.resolve() for path in inputs})
    ]


def _argument(flag: str, value: object) -> str:
    if flag in VARIABLE_FLAGS:
        return f"--{flag}=${{RBJ_{flag.upper()}:-{value}}}"
    return _literal(f"--{flag}" if value is None else f"--{flag}={value}")


def _literal(text: str) -> str:
    """A YAML string in which Compose finds no variable."""
    return json.dumps(text.replace("$", "$$"), ensure_ascii=False)


def _items(entries: Iterable[str]) -> str:
    return "\n".join(f"      - {entry}" for entry in entries)
