"""Feeders with a neutral wire or a delta, metered from one conductor to another."""

import json
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

import rbj
from launcher.files.errors import InputError
from launcher.files.tables import write_table
from launcher.grid.model import Meter
from launcher.inputs.formats.opendss.circuit import read_opendss
from launcher.inputs.meters.meter_table import locate, read_meters
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.snapshot import grid_problem
from tests.support import ROOT

pytest.importorskip("opendssdirect")

FOLDER = ROOT / "tests" / "data" / "opendss"
FEEDERS = ["four-wire", "double-circuit", "wye-delta", "delta", "tertiary", "tertiary-fault"]
NAMES = "gabcn"
# OpenDSS's own voltages and injections, in per unit, under loads that the files do not have.
ASK_OPENDSS = """
import json, sys
from collections import Counter
from opendssdirect import dss

def complexes(pairs):
    return map(complex, pairs[::2], pairs[1::2])

for model in sys.argv[1:]:
    dss.Text.Commands(["clear", f'redirect "{model}"', "set loadmult=0.7"])
    dss.Text.Commands(["set tolerance=1e-12 maxiterations=200", "solve"])
    amps, rows = Counter(), []
    for name in dss.Circuit.AllElementNames():
        if name.startswith(("Load.", "Vsource.")):
            dss.Circuit.SetActiveElement(name)
            bus, element = dss.CktElement.BusNames()[0].split(".")[0], dss.CktElement
            for node, current in zip(element.NodeOrder(), complexes(element.Currents())):
                amps[bus, node] -= current
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        base = 1000 * dss.Bus.kVBase()
        for node, volts in zip(dss.Bus.Nodes(), complexes(dss.Bus.Voltages())):
            v, i = volts / base, amps[bus, node] * base / 1e6
            rows.append([bus, int(node), v.real, v.imag, i.real, i.imag])
    print(json.dumps(rows))
"""


@cache
def feeder(name):
    return read_opendss(FOLDER / f"{name}.dss")


@pytest.fixture(scope="module")
def solved():
    """For each feeder, bus and conductor: its voltage and its injected current."""
    names = "four-wire", "wye-delta", "delta"
    models = [FOLDER / f"{name}.dss" for name in names]
    output = subprocess.check_output([sys.executable, "-c", ASK_OPENDSS, *models])
    feeders = {name: {} for name in names}
    for name, line in zip(names, output.splitlines(), strict=True):
        for bus, node, *parts in json.loads(line):
            phasors = complex(*parts[:2]), complex(*parts[2:])
            feeders[name].setdefault(bus, {})[NAMES[node]] = phasors
    return feeders


def exact_meters(buses, pairs, kinds=("vm", "p", "q"), turn=1):
    """Meters on each of these pairs that a bus has. A missing neutral is the earth.

    Without `va`, the source's angles would stay those of the file's own loads.
    """
    meters = []
    for bus, own in buses.items():
        for pair in (pair for pair in pairs if pair[0] in own and pair[1] in [*own, "n"]):
            across = turn * (own[pair[0]][0] - own.get(pair[1], [0])[0])
            current = turn * own[pair[0]][1]
            v, power = across / (1 if "n" in pair else 3**0.5), across * current.conjugate()
            values = {"vm": abs(v), "va": np.angle(v, deg=True), "p": power.real, "q": power.imag}
            values |= {"v_re": v.real, "v_im": v.imag, "i_re": current.real, "i_im": current.imag}
            meters += [Meter(kind, bus, values[kind], 1e-3, phase=pair) for kind in kinds]
    return meters


def estimate(name, meters, **options):
    grid = feeder(name)
    problem = grid_problem(grid, locate(grid, meters, None), 2, 0, meters=meters, **options)
    result = rbj.simulate(problem, loss=0.3, rounds=1000)
    assert result.converged
    buses = {}
    rows = zip(result.estimate["bus"], result.estimate["phase"], result.points, strict=True)
    for bus, phase, point in rows:
        buses.setdefault(bus, {})[phase.replace("4", "n")] = complex(*point)
    return buses, problem.notes


def gaps(found, buses, turn=1):
    """The largest error of a voltage to the earth, and of one between conductors."""
    errors = [[found[bus][k] - turn * v for k, (v, _) in own.items()] for bus, own in buses.items()]
    between = [np.abs(np.subtract.outer(own, own)).max() for own in errors]
    return np.abs(np.concatenate(errors)).max(), max(between)


@pytest.mark.parametrize(
    "kinds", [("vm", "va", "p", "q"), ("v_re", "v_im", "i_re", "i_im")], ids=["polar", "linear"]
)
def test_meters_to_the_neutral_give_every_voltage(solved, kinds):
    buses, turn = solved["four-wire"], np.exp(2j)
    found, notes = estimate("four-wire", exact_meters(buses, ["an", "bn", "cn"], kinds, turn))
    assert abs(buses["p3"]["n"][0]) > 1e-3
    assert gaps(found, buses, turn)[0] < 1e-8
    assert not notes


def test_meters_at_the_loads_alone_are_enough_with_zero_injections(solved):
    buses = solved["four-wire"]
    meters = exact_meters(buses, ["an", "bn", "cn"], ("vm", "va", "p", "q"))
    meters = [m for m in meters if m.bus == "grid" or (m.type in "pq" and m.value)]
    with pytest.raises(InputError, match="--zero-injections, which is enough"):
        estimate("four-wire", meters)
    assert gaps(estimate("four-wire", meters, zero_injections=True)[0], buses)[0] < 1e-8


@pytest.mark.parametrize("pairs", [["ab", "bc", "ca"], ["ab", "cb", "ca"]], ids=["ring", "aron"])
@pytest.mark.parametrize("name", ["wye-delta", "delta"])
def test_meters_between_phases_give_the_voltages_between_phases(solved, name, pairs):
    buses = solved[name]
    meters = exact_meters(buses, pairs, ("vm", "va", "p", "q"))
    meters = [m for m in meters if m.phase != "ca" or m.bus == "gate" or "bc" in pairs]
    found, notes = estimate(name, meters)
    to_earth, between = gaps(found, buses)
    assert between < 1e-7
    assert to_earth < 0.01
    assert "voltage to earth" in notes[0]


def test_a_neutral_that_reads_as_noise_is_left_out(solved):
    buses = solved["four-wire"]
    meters = exact_meters(buses, ["an", "bn", "cn"], ("vm", "va", "p", "q"))
    meters += [Meter("vm", "p3", abs(buses["p3"]["n"][0]), 1e-4, phase="n", place=8)]
    meters += [Meter("vm", "p0", -0.001, 4e-3, phase="4", place=9)]
    found, notes = estimate("four-wire", meters)
    assert gaps(found, buses)[0] < 1e-8
    assert notes[0].startswith("Not used: line 9, because the conductor's voltage")


@pytest.mark.parametrize(("coverage", "noise", "within"), [(1, 1, 0.012), (0.4, 0, 1e-8)])
@pytest.mark.parametrize("name", FEEDERS)
def test_synthetic_scada_estimates_well(tmp_path, name, coverage, noise, within):
    grid = feeder(name)
    write_table(tmp_path / "m.csv", synthesise(grid, 0, "scada", coverage, noise)[0].table(grid))
    problem = grid_problem(grid, locate(grid, read_meters(tmp_path / "m.csv")[0], None), 2, 0)
    result = rbj.simulate(problem, rounds=1000)
    assert result.converged
    assert np.abs(result.points - problem.subject.truth).max() < within


@pytest.mark.parametrize(
    ("bus", "spellings", "written"),
    [
        ("p3", ["an", "AN", "a-n", "L1-N", "1.4", "a4", "1n"], "an"),
        ("p3", ["ca", "L3-L1", "3-1", "C A", "L3L1"], "ca"),
        ("p3", ["b", "2", "2.0", "L2", "bg", "b-e"], "b"),
        ("p3", ["n", "4", "ng"], "4"),
        ("p2", ["5n", "5_7", "5-n"], "5_n"),
        ("p2", ["8-a"], "8_a"),
        ("grid", ["an"], "a"),
    ],
)
def test_the_spellings_of_a_phase(bus, spellings, written):
    grid = feeder("double-circuit")
    meters = [Meter("vm", bus, 1, 1, phase=phase) for phase in [*spellings, written]]
    assert set(locate(grid, meters, None).table(grid)["phase"]) == {written}


@pytest.mark.parametrize("phase", ["aa", "ab", "an", "bb", "n4", "24", "bnc", "g"])
def test_a_pair_that_the_bus_lacks_is_refused(phase):
    with pytest.raises(InputError, match=f"bus 'farm' has no phase '{phase}'; it has b, 4"):
        locate(feeder("four-wire"), [Meter("vm", "farm", 1, 1, phase=phase)], None)
