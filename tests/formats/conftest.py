"""What makes the tests of grid formats quick."""

import copy
import functools
import subprocess
import sys
from types import SimpleNamespace

import pytest

from launcher.inputs.formats.opendss import circuit
from tests.support import PATIENCE_S
from tests.warm import WarmProcess


@pytest.fixture(autouse=True)
def warm_opendss_engine(monkeypatch):
    """It still has a process of its own. Tests that run a command start it as users do."""

    def run(words, **_):
        module, *arguments = words[words.index("-m") + 1 :]
        process = WarmProcess(module, arguments)
        output = process.finish(PATIENCE_S)
        return subprocess.CompletedProcess(words, process.returncode, *output)

    monkeypatch.setattr(circuit, "subprocess", SimpleNamespace(run=run, DEVNULL=None))


@pytest.fixture(scope="session")
def copy_of_an_empty_net():
    make = functools.cache(sys.modules["pandapower.create"].create_empty_network)
    return lambda *args, **options: copy.deepcopy(make(*args, **options))


@pytest.fixture(autouse=True)
def quick_empty_nets(request, monkeypatch):
    """pandapower builds an empty net for every net made or read. A copy takes a tenth as long."""
    if "pandapower" in sys.modules:
        for module in ("pandapower", "pandapower.io_utils"):
            quick = request.getfixturevalue("copy_of_an_empty_net")
            monkeypatch.setattr(sys.modules[module], "create_empty_network", quick)
