"""Small planned deployments on loopback, with the agents started by hand."""

import contextlib
import json
import re
import shutil
import socket
from pathlib import Path

from agents.runtime import bundle
from launcher.deploy.plan import bundle_path
from launcher.deploy.wiring import new_key_pair
from tests.support import PATIENCE_S, ROOT, command, reference_flags
from tests.warm import WarmProcess

FEEDER = [*reference_flags("ieee123-pmu"), "--timeout", "600", "--no-verify"]


def free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in sockets]


def write_hosts(path, hosts):
    tables = (
        "\n".join(["[[host]]", *(f"{key} = {json.dumps(value)}" for key, value in host.items())])
        for host in hosts
    )
    path.write_text("\n".join(tables))
    return path


def plan_three_areas(parent):
    """The plan's folder, and its bundles by area."""
    monitor, *ports = free_ports(4)
    hosts = [{"name": f"h{port}", "address": "127.0.0.1", "ports": str(port)} for port in ports]
    hosts_file, folder = write_hosts(parent / "hosts.toml", hosts), parent / "plan"
    placement = ["--hosts", hosts_file, "--monitor", f"127.0.0.1:{monitor}"]
    done = command("rbj", "plan", *FEEDER, "--areas", 3, *placement, "--out", folder)
    assert done.returncode == 0, done.stderr
    bundles = map(bundle.read, folder.glob("area-*/bundle.json"))
    return folder, {each.task.id: each for each in bundles}


@contextlib.contextmanager
def running(program, *arguments):
    process = WarmProcess(Path(program).name, arguments)
    try:
        yield process
    finally:
        process.kill()
        process.finish(PATIENCE_S)


def exit_status(process):
    process.finish(PATIENCE_S)
    return process.returncode


def agent(folder, area):
    return running("rbj-agent", bundle_path(folder, area))


def telemetry(run_folder):
    """Each area's latest report."""
    path = run_folder / "telemetry.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return {report["id"]: report for report in map(json.loads, lines)}


def released_plan(target, parent):
    """What rbj 0.1.0 planned for `ieee123` in three areas."""
    return with_keys(shutil.copytree(ROOT / "tests/data/plans-0.1.0" / target, parent / target))


def with_keys(folder):
    """A plan is stored without them."""
    for holder in range(4):
        pair = new_key_pair()
        rewrite(folder, {f"<public {holder}>": pair.public, f"<secret {holder}>": pair.secret})
    return folder


def rewrite(folder, changes):
    pattern = "|".join(map(re.escape, changes))
    for path in folder.rglob("*.*"):
        if path.is_file():
            path.write_text(re.sub(pattern, lambda old: str(changes[old[0]]), path.read_text()))
