import copy
import json
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rbj
from launcher.files.errors import InputError
from launcher.inputs.formats.pandapower.net import read_pandapower
from launcher.inputs.formats.pandapower.safe_json import read_plain_json

pp = pytest.importorskip("pandapower")
estimation = pytest.importorskip("pandapower.estimation")
networks = pytest.importorskip("pandapower.networks")
control = pytest.importorskip("pandapower.control")

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def shifted():
    """A 150° transformer off its neutral tap, scattered indices, and lines in every state."""
    net = pp.create_empty_network(sn_mva=10)
    pp.create_bus(net, 110, index=40)
    for index in 7, 3, 12, 25, 9:
        pp.create_bus(net, 20, index=index)
    pp.create_ext_grid(net, 40, vm_pu=1.02, va_degree=20)
    pp.create_transformer(net, 40, 7, "25 MVA 110/20 kV", tap_pos=-2)
    for ends in (7, 3), (7, 25), (3, 12), (3, 12), (12, 25), (25, 9), (9, 7):
        pp.create_line(net, *ends, 2 + len(net.line), CABLE, index=30 - len(net.line))
    net.line.loc[29, "in_service"] = False
    pp.create_switch(net, 7, 24, "l", closed=False)
    for bus in 3, 12, 25, 9:
        pp.create_load(net, bus, 0.4 + bus / 20, 0.3)
    pp.create_sgen(net, 12, 1.5)
    return net


def busbars():
    """Three busbars behind closed switches, fed through a three-winding transformer."""
    net = pp.create_empty_network()
    top, a, b, c, far, farther, low = (pp.create_bus(net, kv) for kv in (110, *[20] * 5, 10))
    pp.create_ext_grid(net, top)
    pp.create_transformer3w(net, top, a, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_switch(net, a, b, "b")
    pp.create_switch(net, b, c, "b")
    pp.create_switch(net, far, farther, "b", closed=False)
    pp.create_line(net, b, far, 4, CABLE)
    pp.create_line(net, c, farther, 3, CABLE)
    for bus in a, b, c, far, farther, low:
        pp.create_load(net, bus, 0.5 * bus, 0.1 * bus)
    return net


def metered(net, noise=1.0):
    """Add a measurement table in pandapower's own signs and units."""
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    random = np.random.default_rng(0)

    def add(reading, kind, value, sigma, element, side=None):
        if np.isfinite(value):
            value += noise * sigma * random.standard_normal()
            pp.create_measurement(net, reading, kind, value, sigma, element, side)

    shunts = net.res_shunt.groupby(net.shunt.bus).sum().reindex(net.bus.index, fill_value=0)
    for bus, row in net.res_bus.iterrows():
        add("v", "bus", row.vm_pu, 0.004, bus)
        add("p", "bus", row.p_mw - shunts.p_mw[bus], 0.02, bus)
        add("q", "bus", row.q_mvar - shunts.q_mvar[bus], 0.02, bus)
    for kind, sides in SIDES.items():
        for index, row in net[f"res_{kind}"][net[kind].in_service].iterrows():
            for side in sides:
                if (current := row[f"i_{side}_ka"]) > 0.02:
                    add("p", kind, row[f"p_{side}_mw"], 0.02, index, side)
                    add("q", kind, row[f"q_{side}_mvar"], 0.02, index, side)
                    add("i", kind, current, 0.01 * current, index, side)
    return net


def saved(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return folder / "net.json"


def distance(result, table):
    assert result.converged
    assert list(result.estimate["bus"]) == [str(bus) for bus in table.index]
    theirs = (table.vm_pu * np.exp(1j * np.radians(table.va_degree))).to_numpy()
    ours = result.points @ [1, 1j]
    assert (np.isnan(ours) == np.isnan(theirs)).all()
    return np.nanmax(np.abs(ours - theirs))


@pytest.mark.parametrize("build", [shifted, busbars, networks.case14], ids=lambda f: f.__name__)
def test_wls_agrees_with_the_estimator_of_pandapower(tmp_path, build):
    net = metered(build())
    result = rbj.launch(rbj.load(saved(net, tmp_path), areas=3), cost="wls", loss=0.3)
    assert estimation.estimate(net, tolerance=1e-9)["success"]
    print(f"{distance(result, net.res_bus_est):.1e} pu from pandapower's estimate")
    assert distance(result, net.res_bus_est) < 1e-5
    assert distance(result, net.res_bus) > 2e-5, "the noise must outweigh the tolerance"
    assert len(result.residuals["residual"]) == len(net.measurement)
    assert None not in result.residuals["residual"]


def with_dead_buses():
    net = shifted()
    island = pp.create_buses(net, 2, 20)
    pp.create_line(net, *island, 1, CABLE)
    pp.create_line(net, 3, pp.create_bus(net, 20, in_service=False), 1, CABLE)
    return net


def with_rarer_elements():
    net = shifted()
    bus = pp.create_bus(net, 20)
    pp.create_switch(net, 9, bus, "b", z_ohm=0.5)
    pp.create_load(net, bus, 0.3)
    pp.create_impedance(net, 3, 9, 0.02, 0.1, 10, rtf_pu=0.03, xtf_pu=0.11)
    pp.create_xward(net, 25, 0.1, 0.1, 0, 0, 1, 20, 1.02)
    pp.create_shunt(net, 12, -0.4)
    control.ContinuousTapControl(net, 0, 1.0)
    return net


@pytest.mark.parametrize("build", [shifted, busbars, with_dead_buses, with_rarer_elements])
def test_exact_meters_give_back_the_power_flow(tmp_path, build):
    net = metered(build(), noise=0)
    assert distance(rbj.simulate(rbj.load(saved(net, tmp_path), areas=2)), net.res_bus) < 1e-8


@pytest.mark.parametrize("ohms", [0, 1e-6])
def test_a_line_with_next_to_no_impedance_converges(tmp_path, ohms):
    net = shifted()
    bus = pp.create_bus(net, 20)
    pp.create_load(net, bus, 0.7, 0.1)
    switched = copy.deepcopy(net)
    pp.create_switch(switched, 9, bus, "b")
    pp.create_line_from_parameters(net, 9, bus, 1, ohms, ohms, 0, 1)
    net.measurement = metered(switched, noise=0).measurement
    path = saved(net, tmp_path)
    assert distance(rbj.simulate(rbj.load(path, areas=3), loss=0.3), switched.res_bus) < 1e-6
    grid = read_pandapower(path)
    assert np.abs(grid.state[grid.terminals.nodes]) == pytest.approx(list(switched.res_bus.vm_pu))


def test_signs_and_units_are_converted(tmp_path):
    net = shifted()
    pp.create_measurement(net, "p", "bus", 2.0, 0.1, 3)
    pp.create_measurement(net, "q", "load", 0.3, 0.1, 0)
    pp.create_measurement(net, "p", "ext_grid", 4.0, 0.1, 0)
    pp.create_measurement(net, "p", "line", -1.0, 0.1, 27, side=12)
    pp.create_measurement(net, "i", "trafo", 0.1, 0.01, 0, side="lv")
    meters = read_pandapower(saved(net, tmp_path)).meters
    assert [(m.type, m.bus, m.to_bus, m.circuit, m.value) for m in meters] == [
        ("p", "3", "", "", -2.0),
        ("q", "3", "", "", -0.3),
        ("p", "40", "", "", 4.0),
        ("p", "12", "3", "line.27", -1.0),
        ("im", "7", "40", "trafo.0", pytest.approx(0.1 * 3**0.5 * 20 / 10)),
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"element": 99}, "there is no 'line.99'"),
        ({"side": "hv"}, "the side is 'hv', not one of from, to"),
        ({"std_dev": -0.03}, "sigma must be positive"),
        ({"measurement_type": "f"}, "the type 'f' is not one of"),
    ],
)
def test_an_unusable_measurement_is_refused_when_the_table_is_used(tmp_path, changes, message):
    net = shifted()
    pp.create_measurement(net, "p", "line", 1.0, 0.1, 30, side="from", index=5)
    net.measurement.loc[5, list(changes)] = list(changes.values())
    assert len(read_pandapower(saved(net, tmp_path)).meters) == 1
    with pytest.raises(InputError, match=f"net.json: measurement 5: {message}"):
        rbj.load(tmp_path / "net.json")


def test_a_measurement_with_no_value_is_skipped_with_a_warning(tmp_path):
    net = metered(shifted())
    net.measurement.loc[4, "value"] = np.nan
    problem = rbj.load(saved(net, tmp_path))
    assert any("measurement 4" in note for note in problem.notes)
    assert len(rbj.simulate(problem).residuals["value"]) == len(net.measurement) - 1


def test_a_power_flow_that_fails_matters_only_for_synthetic_meters(tmp_path):
    net = metered(shifted())
    net.load.p_mw *= 1000
    assert rbj.simulate(rbj.load(saved(net, tmp_path))).converged
    net.measurement = net.measurement[:0]
    with pytest.raises(InputError, match="power flow fails"):
        rbj.load(saved(net, tmp_path))


@pytest.mark.parametrize("place", ["top", "cell"])
def test_a_file_that_names_code_is_refused_before_it_is_imported(tmp_path, monkeypatch, place):
    (tmp_path / "planted.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    document = json.loads(pp.to_json(shifted()))
    if place == "top":
        document["_object"]["extra"] = thing
    else:
        buses = json.loads(document["_object"]["bus"]["_object"])
        buses["data"][0][0] = thing
        document["_object"]["bus"]["_object"] = json.dumps(buses)
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"names 'planted\.Thing', which is code"):
        read_pandapower(tmp_path / "net.json")
    assert "planted" not in sys.modules


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{\n"bus": }', "line 2: is not valid JSON"),
        ('{"type": "FeatureCollection"}', "is not a pandapower network"),
        ('{"bus": 3, "ext_grid": 3}', "pandapower cannot use this network"),
        ('{"bus": {"_module": "pandas", "_class": "DataFrame", "_object": "/a.json"}}', "valid"),
    ],
)
def test_other_json_is_refused(tmp_path, text, message):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_pandapower(tmp_path / "net.json")


def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch):
    path = saved(shifted(), tmp_path)
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match="pip install pandapower"):
        read_pandapower(path)


def objects(inner):
    module = st.sampled_from(["pandas", "pandapower.auxiliary", "planted"])
    name = st.sampled_from(["DataFrame", "pandapowerNet"])
    content = inner | inner.map(json.dumps)
    return (
        st.lists(inner, max_size=2)
        | st.fixed_dictionaries({"bus": inner})
        | st.fixed_dictionaries({"_module": module, "_class": name, "_object": content})
    )


documents = st.recursive(st.none() | st.integers() | st.text("ab{", max_size=2), objects)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.text() | documents.map(lambda document: json.dumps({"bus": document})))
def test_any_text_gives_plain_data_or_a_clear_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.json"
    path.write_bytes(text.encode())
    try:
        assert "planted" not in read_plain_json(path)
    except InputError as error:
        assert "any.json" in str(error)
