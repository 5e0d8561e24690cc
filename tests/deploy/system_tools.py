"""Running this machine's tools, for the tests that need Docker or root."""

import subprocess
import sys

from tests.support import ROOT

TOOL_PATIENCE_S = 900


def call(*arguments, check=True, **options):
    """The command's standard output. A failure shows all that it printed."""
    words = [*map(str, arguments)]
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    done = subprocess.run(words, capture_output=True, text=True, timeout=TOOL_PATIENCE_S, **options)
    assert not (check and done.returncode), f"{words}\n{done.stdout}\n{done.stderr}"
    return done.stdout.strip()


def succeeds(*arguments):
    return subprocess.run(arguments, capture_output=True, timeout=TOOL_PATIENCE_S).returncode == 0


def download_wheels(cache, python_version, requirements, user="lab"):
    """Into pytest's cache, in a folder for each user, since two may be downloading at once."""
    folder = cache.mkdir(f"wheels-{user}-{python_version}")
    call(
        *(sys.executable, "-m", "pip", "download", "--dest", folder, "--only-binary", ":all:"),
        *("--python-version", python_version, "--constraint", ROOT / "constraints.txt"),
        *requirements,
    )
    return folder
