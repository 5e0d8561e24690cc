"""A base image without a registry, and a Compose project to try it with."""

import functools
import os
import subprocess

from launcher.deploy.image import BASE
from tests.deploy.machine import call, succeeds

STAND_IN = "rbj-stand-in-base:bookworm"


def base_image(scratch):
    """The Dockerfile's own base if it has been pulled, or else Debian with Python."""
    for name in (BASE, STAND_IN):
        if succeeds("docker", "image", "inspect", name):
            return name
    root, archive = scratch / "root", scratch / "root.tar"
    # Python runs without the packages being configured, which would take most of the time.
    options = ["--foreign", "--variant=minbase", "--include=python3,python3-pip"]
    call("debootstrap", *options, "bookworm", root)
    for package in (root / "var/cache/apt/archives").glob("*.deb"):
        files = subprocess.check_output(["dpkg-deb", "--fsys-tarfile", package])
        subprocess.run(["tar", "-xC", root, "--keep-directory-symlink"], input=files, check=True)
    unwanted = ["var/cache", "var/lib/apt", "usr/share/doc", "usr/share/locale", "usr/share/man"]
    call("tar", "-cf", archive, "-C", root, *(f"--exclude=./{path}" for path in unwanted), ".")
    call("docker", "import", "--change", "ENV PATH=/usr/bin:/usr/sbin", archive, STAND_IN)
    return STAND_IN


@functools.cache
def compose_command():
    return ["docker", "compose"] if succeeds("docker", "compose", "version") else ["docker-compose"]


class Project:
    def __init__(self, folder, name, **environment):
        self.folder, self.name = folder, name
        self._environment = os.environ | environment | {"COMPOSE_HTTP_TIMEOUT": "600"}

    def compose(self, *arguments, **environment):
        command = [*compose_command(), "--project-name", self.name, *arguments]
        return call(*command, cwd=self.folder, env=self._environment | environment)

    def down(self):
        self.compose("down", "--volumes", "--timeout", "1")

    def container(self, service):
        labels = [f"project={self.name}", f"service={service}"]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return call("docker", "ps", "--all", "--quiet", *filters)

    def runs(self):
        return sorted((self.folder / "runs").glob("*"))


def inspect(name, field):
    return call("docker", "inspect", "--format", "{{" + field + "}}", name)
