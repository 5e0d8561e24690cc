import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rbj
from launcher.files.errors import InputError
from launcher.files.tables import write_table
from launcher.inputs.formats.opendss.circuit import read_opendss
from launcher.inputs.formats.opendss.script import MODEL_COMMANDS, ScriptReader
from tests.support import ROOT, launched, read_csv

pytest.importorskip("opendssdirect")

VILLAGE = ROOT / "tests" / "data" / "opendss" / "village.dss"
IEEE_TAPS = {"1a": 7, "2a": -1, "3a": 0, "3c": -1, "4a": 8, "4b": 1, "4c": 5}
REGULATED_BUSES = {"RG1": "150r", "RG2": "9r", "RG3": "25r", "RG4": "160r"}

# OpenDSS's own voltages, and the currents of its loads and sources, with none of our code between.
ASK_OPENDSS = """
import json, sys
from collections import Counter
sys.modules["pandas"] = None  # slow to import, and not needed
from opendssdirect import dss

def complexes(pairs):
    return map(complex, pairs[::2], pairs[1::2])

dss.Text.Commands([f'redirect "{sys.argv[1]}"', "solve"])
dss.Text.Commands(["set controlmode=off tolerance=1e-12 maxiterations=200", "solve"])
amps = Counter()
for name in dss.Circuit.AllElementNames():
    if name.startswith(("Load.", "Generator.", "Vsource.")):
        dss.Circuit.SetActiveElement(name)
        bus, element = dss.CktElement.BusNames()[0].split(".")[0], dss.CktElement
        for node, current in zip(element.NodeOrder(), complexes(element.Currents())):
            amps[bus, node] -= current
rows = []
for bus in dss.Circuit.AllBusNames():
    dss.Circuit.SetActiveBus(bus)
    base = 1000 * dss.Bus.kVBase()
    for node, volts in zip(dss.Bus.Nodes(), complexes(dss.Bus.Voltages())):
        v, i = volts / base, amps[bus, node] * base / 1e6
        rows.append([bus, "abc4"[node - 1], v.real, v.imag, i.real, i.imag])
print(json.dumps(rows))
"""


def solved_by_opendss(model):
    """The voltage and the injected current at each live bus and phase, in per unit."""
    output = subprocess.check_output([sys.executable, "-c", ASK_OPENDSS, model])
    return {
        (bus, phase): (complex(*parts[:2]), complex(*parts[2:]))
        for bus, phase, *parts in json.loads(output)
        if abs(complex(*parts[:2])) > 1e-6
    }


def write_exact_meters(path, solved, kind):
    rows = []
    for (bus, phase), (v, i) in solved.items():
        power = v * i.conjugate()
        readings = {
            "phasor": {"v_re": v.real, "v_im": v.imag, "i_re": i.real, "i_im": i.imag},
            "scada": {"vm": abs(v), "p": power.real, "q": power.imag},
        }
        rows += [(name, bus, phase, value, 1e-3) for name, value in readings[kind].items()]
    columns = "type", "bus", "phase", "value", "sigma"
    write_table(path, dict(zip(columns, zip(*rows, strict=True), strict=True)))
    return path


async def estimate_across_processes(model, solved, kind, areas, folder):
    meters = write_exact_meters(folder / "meters.csv", solved, kind)
    flags = "--topology", model, "--measurements", meters, "--areas", areas, "--loss", 0.3
    async with launched(folder / "run", *flags) as run:
        result = await run.result()
    assert result["status"] == "converged"
    assert len({area["pid"] for area in result["areas"]}) == areas
    return {
        (row["bus"], row["phase"]): complex(float(row["v_re"]), float(row["v_im"]))
        for row in read_csv(folder / "run" / "estimate.csv")
        if row["v_re"]
    }


def public(name):
    if "RBJ_TEST_DATA" not in os.environ:
        pytest.skip("RBJ_TEST_DATA does not name a folder with EPRI's OpenDSS models")
    return Path(os.environ["RBJ_TEST_DATA"], name).absolute()


def village_with(folder, commands):
    shutil.copytree(VILLAGE.parent, folder, dirs_exist_ok=True)
    (folder / VILLAGE.name).write_text(VILLAGE.read_text() + commands)
    return folder / VILLAGE.name


@pytest.fixture(scope="module")
def village():
    return read_opendss(VILLAGE)


@pytest.mark.parametrize(
    ("name", "kind", "areas"),
    [
        ("village", "phasor", 3),
        ("village", "scada", 3),
        ("opendss-ieee13/IEEE13Nodeckt.dss", "phasor", 4),
        ("opendss-ieee123/IEEE123Master.dss", "phasor", 13),
        ("opendss-ieee13/IEEE13Nodeckt.dss", "scada", 4),
        ("opendss-ieee123/IEEE123Master.dss", "scada", 13),
    ],
)
async def test_exact_meters_give_back_the_state_of_opendss(tmp_path, name, kind, areas):
    model = VILLAGE if name == "village" else public(name)
    solved = solved_by_opendss(model)
    estimate = await estimate_across_processes(model, solved, kind, areas, tmp_path)
    assert estimate.keys() == solved.keys()
    error = max(abs(estimate[node] - voltage) for node, (voltage, _) in solved.items())
    print(f"{error:.1e} pu from OpenDSS")
    assert error < 1e-6


async def test_ieee123_at_the_published_taps_has_the_published_voltages(tmp_path):
    folder = public("opendss-ieee123")
    taps = [f"Transformer.reg{name}.taps=[1 {1 + 0.00625 * n}]" for name, n in IEEE_TAPS.items()]
    model = tmp_path / "published.dss"
    master = folder / "IEEE123Master.dss"
    model.write_text("\n".join([f'Redirect "{master}"', *taps, "Set ControlMode=off"]))
    solved = solved_by_opendss(model)
    estimate = await estimate_across_processes(model, solved, "phasor", 13, tmp_path)
    rows = read_csv(folder / "published-voltages.csv")
    rows = [row for row in rows if row["node"] not in ("610", "XF1")]
    ours = np.array(
        [
            estimate[REGULATED_BUSES.get(row["node"], row["node"]), row["phase"].lower()]
            for row in rows
        ]
    )
    magnitudes = np.abs(np.abs(ours) - [float(row["vm_pu"]) for row in rows])
    angles = np.abs(np.angle(ours, deg=True) - [float(row["va_deg"]) for row in rows])
    print(f"{magnitudes.max():.4f} pu and {angles.max():.2f}° from IEEE, over {len(rows)} nodes")
    assert magnitudes.max() < 0.002
    assert np.radians(angles.max()) < 0.002


def test_the_matrix_holds_the_network_and_neither_loads_nor_sources(village):
    solved, terminals = solved_by_opendss(VILLAGE), village.terminals
    injections = village.admittance @ village.state
    names = zip(terminals.buses, terminals.phases, strict=True)
    for name, node, passive in zip(names, terminals.nodes, terminals.passive, strict=True):
        if name in solved:
            assert injections[node] == pytest.approx(solved[name][1], abs=1e-8)
            assert passive == (solved[name][1] == 0)


def test_the_start_carries_the_shifts_of_the_windings(village):
    assert np.abs(np.angle(village.state * np.exp(-1j * village.start_angles))).max() < 0.05


def test_buses_behind_an_open_switch_are_reported_as_isolated():
    estimate = rbj.simulate(rbj.load(VILLAGE)).estimate
    rows = zip(estimate["bus"], estimate["status"], strict=True)
    assert {bus for bus, status in rows if status == "isolated"} == {"quarry", "pit"}


def test_flows_are_found_by_phase_and_element(tmp_path):
    solved = solved_by_opendss(VILLAGE)
    meters = write_exact_meters(tmp_path / "meters.csv", solved, "phasor")
    voltage, current = solved["church", "c"]
    flow = f"p,Church,3,{(voltage * current.conjugate()).real},1e-3,square,Line.church_way\n"
    table = meters.read_text().replace("sigma", "sigma,to_bus,circuit")
    meters.write_text(table + flow)
    assert np.abs(rbj.simulate(rbj.load(VILLAGE, meters)).residuals["residual"]).max() < 1e-4
    meters.write_text(table + "p,square,a,0.1,1e-3,mill,\n")
    with pytest.raises(InputError, match=r"'line\.mill_lane', 'line\.mill_lane_2'"):
        rbj.load(VILLAGE, meters)


def test_a_neutral_conductor_is_estimated_too(tmp_path):
    model = village_with(
        tmp_path,
        """
        New Transformer.kiosk buses=[mill kiosk.1.2.3.4] conns=[delta wye] kvs=[11 0.4]
        New Reactor.earth phases=1 bus1=kiosk.4 r=2 x=0
        New Line.lane phases=4 bus1=kiosk.1.2.3.4 bus2=house.1.2.3.4 length=0.3 r1=0.3 r0=0.4
        New Load.house phases=1 bus1=house.1.4 kv=0.23 kw=20
        Set VoltageBases=[33 11 0.4 0.208]
        CalcVoltageBases
        """,
    )
    solved = solved_by_opendss(model)
    meters = write_exact_meters(tmp_path / "meters.csv", solved, "phasor")
    estimate = rbj.simulate(rbj.load(model, meters, areas=3), loss=0.3).estimate
    row = list(zip(estimate["bus"], estimate["phase"], strict=True)).index(("house", "4"))
    assert 0.01 < estimate["vm"][row] == pytest.approx(abs(solved["house", "4"][0]), abs=1e-6)


def test_a_model_leaves_nothing_behind_and_opens_nothing(tmp_path, monkeypatch, village, capfd):
    folder, editor = tmp_path / "my model", tmp_path / "editor"
    editor.write_text(f"#!/bin/sh\ntouch '{tmp_path}/opened'\n")
    editor.chmod(0o755)
    model = village_with(
        folder,
        f"""
        Set Editor="{editor}" ShowExport=yes DataPath="{folder}" TraceControl=yes Recorder=yes
        New Loadshape.day npts=2 mult=(file=day.csv) action=dblsave
        New EnergyMeter.head element=Line.high_street
        Set CaseName="{folder}/case" DemandInterval=yes
        RegControl.booster.debugtrace=yes
        Solve
        Show voltages
        sh currents
        Export voltages "{folder}/voltages.csv"
        exp powers
        Save circuit dir="{folder}/saved"
        Dump
        Plot profile
        FileEdit wires.dss
        DOScmd touch "{folder}/ran"
        """,
    )
    (folder / "day.csv").write_text("1\n0.5\n")
    monkeypatch.chdir(folder)
    before = set(tmp_path.rglob("*"))
    assert read_opendss(Path(model.name)).state == pytest.approx(village.state)
    assert set(tmp_path.rglob("*")) == before
    assert Path.cwd() == folder
    assert capfd.readouterr() == ("", "")


def test_a_model_written_on_windows_is_read(tmp_path, village):
    (tmp_path / "Common Files").mkdir()
    shutil.copy(VILLAGE.parent / "wires.dss", tmp_path / "Common Files" / "Wires.DSS")
    text = VILLAGE.read_text().replace("wires.dss", r'"common files\wires.dss" // codes')
    text = "/* Dörfli\nNew nonsense\n*/\n" + text + "BusCoords absent.csv\n"
    (tmp_path / "a.dss").write_text(text, encoding="utf-16", newline="\r\n")
    assert read_opendss(tmp_path / "a.dss").state == pytest.approx(village.state)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("New Line.x bus1=mill bus2=y colour=red", r"village\.dss, line 40: OpenDSS says.*colour"),
        ("Sovle", "line 40: unknown OpenDSS command 'Sovle'"),
        ("Redirect absent.dss", r"line 40: no such file: 'absent\.dss'"),
        ("Redirect village.dss", "redirect in a circle"),
        ("Clear", "defines no circuit"),
        ("New Line.x bus1=mill bus2=shed", "no base voltage at 'shed'"),
        ("Edit Load.works kw=90000 vminpu=0 vlowpu=0\nSet ControlMode=off", "does not converge"),
    ],
)
def test_a_bad_model_is_refused_with_the_cause(tmp_path, commands, message):
    with pytest.raises(InputError, match=message):
        read_opendss(village_with(tmp_path, commands))


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(InputError, match="pip install OpenDSSDirect"):
        read_opendss(VILLAGE)


WORDS = [
    "redirect ",
    "cd ",
    "set ",
    "new ",
    "export ",
    "buscoords ",
    "var @a=",
    "datapath=",
    "file=",
]


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.lists(st.sampled_from([*WORDS, *"\n\n \"'([])=!/*~a"]) | st.text("ab@é\x01", max_size=3)))
def test_any_script_gives_model_commands_or_a_clear_error(tmp_path_factory, pieces):
    folder = tmp_path_factory.mktemp("script")
    (folder / "a.dss").write_text("".join(pieces), encoding="utf-8")
    verbs = [*sorted(MODEL_COMMANDS), "redirect", "cd", "export"]
    try:
        commands = list(ScriptReader(verbs, ["datapath"], folder).read(folder / "a.dss"))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert not any(c.text.split()[0] == "export" and "=" not in c.text for c in commands)
