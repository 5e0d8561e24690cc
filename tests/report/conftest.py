"""Run folders of each kind, made once. Tests that change one take a copy."""

import csv
import functools
import itertools
import shutil

import pytest

import rbj
from tests.report.pages import NAMES, Spring
from tests.support import CASES, command

FAULTS = """
[[crash]]
area = 3
at_s = 0.1
for_s = 0.05

[[partition]]
areas = [5, 6]
at_s = 0.2
for_s = 0.1

[[partition]]
areas = [1]
at_s = 1000
"""


def converged(out):
    rbj.simulate(rbj.load("ieee123"), out=out)


def troubled(out):
    (faults := out.with_suffix(".toml")).write_text(FAULTS)
    rbj.simulate(rbj.load("ieee123"), netem=faults, out=out)


def degraded(out):
    (faults := out.with_suffix(".toml")).write_text("[[crash]]\narea = 3\nrestart = false\n")
    rbj.simulate(rbj.load("ieee123"), netem=faults, out=out)


def diverged(out):
    rbj.simulate(rbj.load("ieee123"), algorithm="rbj", step=5, out=out)


def launched(out):
    rbj.launch(rbj.load(CASES / "case14.m", areas=2), out=out)


def killed(out):
    """What SIGKILL leaves: no result, and half a line of telemetry."""
    troubled(out)
    for path in out.iterdir():
        if path.name not in ("setup.json", "telemetry.jsonl"):
            path.unlink()
    with (out / "telemetry.jsonl").open("a") as file:
        file.write('{"time_s":9.5,"form')
    assert command("rbj", "report", out).returncode == 0


def sensors(out):
    rbj.simulate(rbj.sensor_network(60, dimensions=3, areas=3), out=out)


def custom(out):
    areas = {
        area: rbj.Area(Spring, [0.0], [area + 1] * (area < 3), {"goal": area}) for area in (1, 2, 3)
    }
    rbj.simulate(rbj.custom_problem(areas), out=out)


def named_sensors(out):
    """Sensors and areas with awkward names. Three meters read each, and one of them is wrong."""
    rows = [(NAMES[0], "", 0, 0, 0.1)]
    for number, name in enumerate(NAMES):
        after = (number + 1) % len(NAMES)
        step = after - number, after**2 - number**2
        rows += [(name, NAMES[after], step[0] + error, step[1], 0.1) for error in (0, 0, 0, 50)]
    readings = _write(out.with_suffix(".csv"), "sensor,to_sensor,x,y,sigma", rows)
    _simulate_named(out, "--topology", "sensors", "--measurements", readings)


def named_buses(out):
    """The same for a single-phase OpenDSS feeder, whose file has an awkward name too."""
    lines = [f"New Circuit.named phases=1 basekv=2.4 bus1='{NAMES[0]}.1'"]
    for number, (one, other) in enumerate(itertools.pairwise(NAMES)):
        lines.append(f"New Line.l{number} phases=1 bus1='{one}.1' bus2='{other}.1' length=1")
    lines += ["Set VoltageBases=[4.16]", "CalcVoltageBases"]
    (grid := out.with_name("<i>it's $HOME.dss")).write_text("\n".join(lines))
    readings = [
        ("v_re", 1.0),
        ("v_re", 1.0),
        ("v_re", 1.0),
        ("v_im", 0.0),
        ("v_re", 1.5),
        ("i_re", 0.0),
    ]
    rows = [(kind, name, value, 0.01, "a") for name in NAMES for kind, value in readings]
    meters = _write(out.with_suffix(".csv"), "type,bus,value,sigma,phase", rows)
    _simulate_named(out, "--topology", grid, "--measurements", meters)


def _simulate_named(out, *flags):
    areas = _write(out.with_suffix(".areas"), "bus,area", zip(NAMES, NAMES, strict=True))
    done = command("rbj", "simulate", *flags, "--areas", areas, "--out", out)
    assert done.returncode == 0, done.stderr


def _write(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])
    return path


RUNS = (converged, troubled, degraded, diverged, launched, killed, sensors, custom)
MAKERS = {make.__name__: make for make in (*RUNS, named_sensors, named_buses)}


@pytest.fixture(scope="session")
def run_folder(tmp_path_factory):
    @functools.cache
    def folder(kind):
        MAKERS[kind](out := tmp_path_factory.mktemp("report") / kind)
        return out

    return folder


@pytest.fixture
def copy(run_folder, tmp_path):
    folder = shutil.copytree(run_folder("converged"), tmp_path / "copy")
    (folder / "report.html").unlink()
    return folder
