"""`rbj plan`."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from launcher.cli.options import OUTPUT, Flags, option, with_flags
from launcher.cli.terminal import printable
from launcher.files.errors import InputError
from launcher.files.limits import require_choice

PLACEMENT = "Placement"
NEXT_STEPS = {
    "any": "rbj-agent area-N/bundle.json    # for each area\nrbj monitor .",
    "compose": "docker compose up",
    "swarm": "docker build -t {image} .\ndocker stack deploy -c stack.yml rbj",
    "systemd": 'sudo systemctl enable --now "$PWD"/units/{host}/*.service    # on each host\n'
    'sudo systemctl enable --now "$PWD"/units/rbj-monitor.service',
}
NEGATIONS = {"unweighted": "weighted", "verify": "no-verify"}


@with_flags
def plan(
    flags: Flags,
    target: Annotated[
        str,
        option(
            PLACEMENT,
            "What will start the agents: compose, swarm, systemd, or any other means.",
            "--for",
            metavar="NAME",
            default="any",
        ),
    ] = "any",
    hosts: Annotated[
        Path | None,
        option(PLACEMENT, "The machines, for systemd or any.", metavar="FILE", default="this one"),
    ] = None,
    monitor: Annotated[
        str | None,
        option(
            PLACEMENT,
            "Where those machines reach the monitor.",
            metavar="HOST:PORT",
            default="127.0.0.1:27000",
        ),
    ] = None,
    dashboard: Annotated[
        str | None,
        option(OUTPUT, "The monitor's live page, for compose or systemd.", metavar="[HOST:]PORT"),
    ] = None,
    publish: Annotated[
        str | None,
        option(OUTPUT, "Where the monitor sends each frame, likewise.", metavar="mqtt://…"),
    ] = None,
    out: Annotated[Path, option(OUTPUT, "A new folder.", metavar="DIR", default="plan")] = Path(
        "plan"
    ),
) -> None:
    """Write a deployment for Compose, Swarm or systemd, or bundles to start by any means.

    Example: rbj plan --topology ieee123 --for compose --out feeder
    """
    require_choice("--for", target, tuple(NEXT_STEPS))
    if target in ("compose", "swarm") and (hosts or monitor):
        raise InputError(f"--for {target} places the agents itself; drop --hosts and --monitor")
    if target in ("any", "swarm") and (dashboard or publish):
        raise InputError(f"with --for {target}, give --dashboard and --publish to `rbj monitor`")
    job = flags.job()

    from launcher.deploy import image, targets
    from launcher.deploy.live import LiveNeeds
    from launcher.deploy.wiring import LOOPBACK

    needs = LiveNeeds.of(job, dashboard, publish)
    if target == "compose":
        targets.plan_for_compose(out, job, _as_given(flags), needs)
    elif target == "swarm":
        targets.plan_for_swarm(out, job, needs)
    else:
        targets.plan_for_hosts(out, job, hosts, monitor, target == "systemd", needs)
    steps = NEXT_STEPS[target].format(
        image=image.image_name(targets.extras(job, needs)),
        host="THAT-HOST" if hosts else LOOPBACK,
    )
    if target == "any" and needs.is_emulated:
        steps = f"rbj emulate pmus.json    # on each host\n{steps}"
    lines = [f"cd {shlex.quote(str(out.absolute()))}", *steps.splitlines()]
    heading = f"planned {job.problem.name} in {len(job.tasks)} areas. To run it:"
    print(printable("\n  ".join([heading, *lines])))


def _as_given(flags: Flags) -> dict[str, object]:
    """The flags as they would be typed, each with its value, or with None if it takes none."""
    given: dict[str, object] = {}
    for field, value in asdict(flags).items():
        flag = field.removesuffix("_hz").removesuffix("_ms").removesuffix("_s").replace("_", "-")
        if value is True:
            given[flag] = None
        elif value is False and flag in NEGATIONS:
            given[NEGATIONS[flag]] = None
        elif value is not None and value is not False:
            given[flag] = value
    return given
