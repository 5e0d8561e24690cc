"""The container image: its Dockerfile, and where things lie inside it."""

from pathlib import Path

from agents import __version__
from launcher.deploy.wheel import WHEEL_NAME, build_wheel, code_digest
from launcher.files.atomic import write_atomically

BASE = "python:3.11-slim"
# The clone's own Compose file cannot know the digest of its code, so it builds at every start.
OF_A_CLONE = "rbj:clone"
USER_ID = 10001
PORT = 27000
BUNDLE = Path("/bundle/bundle.json")
STATE = Path("/state")
PLAN = Path("/plan")
BUNDLES = Path("/bundles")
PROJECT = Path("/project")
RUNS = Path("/runs")
EMULATION = Path("/pmus/pmus.json")
MQTT_CONFIG = Path("/mqtt/mqtt.toml")

_DOCKERFILE = """\
ARG BASE={base}

FROM ${{BASE}} AS build
COPY . /source
WORKDIR /source
# Wheels in wheels/ take the place of a package index.
RUN if [ -d wheels ]; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/source/wheels; fi \\
 && python3 -m venv --without-pip /opt/rbj \\
 && python3 -m pip --python /opt/rbj/bin/python install --no-cache-dir --no-compile \\
    {requirement} \\
 && find /opt/rbj/lib/*/site-packages/scipy -name tests -prune -exec rm -r {{}} +

FROM ${{BASE}}
COPY --from=build /opt/rbj /opt/rbj
ENV PATH=/opt/rbj/bin:$PATH
# To keep the image small, compile only the modules that a run imports.
RUN python -c "import agents.runtime.loop, zmq.auth.thread" \\
 && python -c "import launcher.cli.present, launcher.cli.container, launcher.deploy.plan" \\
 && install -d -o {user} -g {user} {state}
USER {user}:{user}
CMD ["rbj", "--help"]
"""


def dockerfile(requirement: str) -> str:
    return _DOCKERFILE.format(base=BASE, requirement=requirement, user=USER_ID, state=STATE)


def image_name(extra: str | None) -> str:
    """Named for its code, so that an image from before an upgrade is never taken for it."""
    return f"rbj:{__version__}-{code_digest()}" + (f"-{extra.replace(',', '-')}" if extra else "")


def write_build_context(folder: Path, extra: str | None) -> None:
    """With this, a plan builds its image from the very code that wrote it, without a checkout."""
    requirement = f"'./{WHEEL_NAME}[{extra}]'" if extra else f"./{WHEEL_NAME}"
    write_atomically(folder / "Dockerfile", dockerfile(requirement))
    write_atomically(folder / ".dockerignore", f"*\n!{WHEEL_NAME}\n!wheels\n")
    write_atomically(folder / WHEEL_NAME, build_wheel())
