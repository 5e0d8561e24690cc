"""CGMES models give pypowsybl's flows, in either form, and faults in them are named."""

import re
import sys
import zipfile

import numpy as np
import pytest

import rbj
from launcher.files.errors import InputError
from launcher.grid.model import Meter
from launcher.inputs.formats.cgmes import documents
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_table import locate
from tests.formats.comparing import estimated, flows, phasors, public, solved_by_pypowsybl

networks = pytest.importorskip("pypowsybl.network")


def saved(network, path, version="16"):
    """The text of each profile."""
    network.save(path, "CGMES", {"iidm.export.cgmes.cim-version": version})
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        return {name[:-4].rpartition("_")[2]: archive.read(name).decode() for name in names}


def written(folder, profiles):
    for number, text in enumerate(profiles.values()):
        (folder / f"{number}.xml").write_text(text)
    return str(folder)


@pytest.fixture(scope="module")
def ieee9(tmp_path_factory):
    return saved(networks.create_ieee9(), tmp_path_factory.mktemp("ieee9") / "model.zip")


def assert_same_flows(grid, network, tolerance_mva):
    """Each branch end of pypowsybl's has one of ours with the same flow."""
    ours, count = flows(grid, grid.state), 0
    for table in (network.get_branches(all_attributes=True), network.get_3_windings_transformers()):
        for row in table.itertuples():
            found = [power for (_, _, circuit), power in ours.items() if circuit == row.Index]
            for side, power in enumerate(found, 1):
                wanted = np.nan_to_num([getattr(row, f"{part}{side}") for part in "pq"])
                assert abs(power - complex(*wanted)) < tolerance_mva
            count += len(found) > 1
    assert count >= len(network.get_lines()) > 0


@pytest.mark.parametrize("size", [14, 118])
def test_ieee_cases_give_the_estimate_that_pypowsybl_predicts(tmp_path, size):
    network = solved_by_pypowsybl(getattr(networks, f"create_ieee{size}")())
    saved(network, tmp_path / "ieee.zip")
    buses, levels = network.get_bus_breaker_view_buses(), network.get_voltage_levels()
    wanted = phasors(buses.v_mag, buses.v_angle) / levels.nominal_v[buses.voltage_level_id].values
    rows = [f"vm,{bus},,,{abs(v)},0.004" for bus, v in zip(buses.index, wanted, strict=True)]
    for row in network.get_branches(all_attributes=True).itertuples():
        place = f"{row.bus_breaker_bus1_id},{row.bus_breaker_bus2_id},{row.Index}"
        rows += [f"p,{place},{row.p1},1", f"q,{place},{row.q1},1"]
    (tmp_path / "m.csv").write_text("\n".join(["type,bus,to_bus,circuit,value,sigma", *rows]))
    problem = rbj.load(tmp_path / "ieee.zip", tmp_path / "m.csv", areas=3)
    result = rbj.simulate(problem, cost="wls", tol=1e-9)
    found = dict(zip(result.estimate["bus"], estimated(result), strict=True))
    assert np.abs([found[bus] for bus in buses.index] - wanted).max() < 1e-7
    assert "folded into their charging" in problem.notes[0]


def test_belgovia_injects_what_pypowsybl_says_at_the_stored_voltages():
    grid, network = load_grid(str(public("cgmes"))), networks.load(public("cgmes"))
    text = next(public("cgmes").glob("*_SV_*")).read_text()
    stored = {
        re.search(r'resource="#_(.*?)"', one)[1]: phasors(
            *(re.search(rf"SvVoltage\.{part}>(.*?)<", one)[1] for part in ("v", "angle"))
        )
        for one in re.findall(r"(?s)<cim:SvVoltage .*?</cim:SvVoltage>", text)
    }
    voltages = [stored[bus] for bus in grid.terminals.buses] / (grid.terminals.base_volts * 3**0.5)
    ours, sizes = flows(grid, 1000 * voltages), {bus: abs(kv) for bus, kv in stored.items()}
    kinds = "generators", "loads", "static_var_compensators", "shunt_compensators", "boundary_lines"
    tables = [getattr(network, f"get_{kind}")() for kind in kinds]
    for bus, row in network.get_buses().iterrows():
        excess = sum((t.p + 1j * t.q)[t.bus_id == bus].sum() for t in tables) + sum(
            power
            for (near, _, circuit), power in ours.items()
            if np.isclose(sizes[near], row.v_mag, 1e-12) and circuit not in tables[-1].index
        )
        # The stored state is only so nearly a solution, in pypowsybl's model too.
        assert round(abs(excess.real), 2) <= 0.28 and round(abs(excess.imag), 2) <= 1.01
    assert_same_flows(grid, solved_by_pypowsybl(network), 1e-3)


@pytest.mark.parametrize("version", ["16", "100"])
@pytest.mark.parametrize("name", ["four_substations_node_breaker", "metrix_tutorial_six_buses"])
def test_node_breaker_models_give_pypowsybls_flows(tmp_path, name, version):
    saved(getattr(networks, f"create_{name}_network")(), tmp_path / "model.zip", version)
    grid = load_grid(str(tmp_path / "model.zip"))
    assert_same_flows(grid, solved_by_pypowsybl(networks.load(tmp_path / "model.zip")), 1e-3)
    assert "VsConverter" in grid.notes[0]


def test_the_switches_decide_where_the_topology_is_stale_or_missing(tmp_path):
    network = networks.create_metrix_tutorial_six_buses_network()
    profiles = saved(network, tmp_path / "before.zip")
    network.open_switch("NOD1_NOD1  NE1  1_DJ5")
    profiles["SSH"] = saved(network, tmp_path / "after.zip")["SSH"]
    solved_by_pypowsybl(network)
    assert (network.get_lines().p1.fillna(0).abs() < 1e-6).sum() == 1
    for name, kept in [("stale", profiles), ("none", {k: profiles[k] for k in ("EQ", "SSH")})]:
        (tmp_path / name).mkdir()
        grid = load_grid(written(tmp_path / name, kept))
        assert_same_flows(grid, network, 1e-3)
    assert "no TP" in grid.notes[0]


def test_a_line_that_is_open_at_one_end_still_draws_its_charging(tmp_path):
    network = networks.create_ieee9()
    network.update_lines(id="L7-8-0", connected2=False)
    saved(network, tmp_path / "model.zip")
    assert_same_flows(load_grid(str(tmp_path / "model.zip")), solved_by_pypowsybl(network), 1e-3)


@pytest.mark.parametrize("missing", ["EQ", "SSH", "TP"])
def test_a_missing_profile_is_named(tmp_path, ieee9, missing):
    with pytest.raises(InputError, match=f"lacks the {missing} "):
        load_grid(written(tmp_path, {key: text for key, text in ieee9.items() if key != missing}))


def test_a_boundary_set_is_asked_for_and_may_lie_apart(tmp_path):
    files = {path.name: path.read_text() for path in public("cgmes").glob("*.xml")}
    boundary = files.pop("CommonData_and_Boundary_merged.xml")
    with pytest.raises(InputError, match="lacks the boundary set"):
        load_grid(written(tmp_path, files))
    (tmp_path / "common").mkdir()
    with zipfile.ZipFile(tmp_path / "common" / "set.zip", "w") as archive:
        archive.writestr("../../outside.xml", boundary)
    assert load_grid(str(tmp_path)).size == 15
    assert not list(tmp_path.parent.glob("outside.xml"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "cim:SynchronousMachine",
            "cim:FluxCapacitor",
            "FluxCapacitor 'B.-G'.* cannot be modelled",
        ),
        ("<rdf:RDF", '<!DOCTYPE r [<!ENTITY e SYSTEM "x.txt">]><rdf:RDF', "line 2: has a DOCTYPE"),
        ("</rdf:RDF>", "", r"line \d+: is not valid XML"),
        ("</rdf:RDF>", "<a>" * 30, "nested deeper"),
    ],
)
def test_a_fault_is_named(tmp_path, ieee9, old, new, message):
    with pytest.raises(InputError, match=message):
        load_grid(written(tmp_path, ieee9 | {"EQ": ieee9["EQ"].replace(old, new)}))


def test_two_moments_are_refused_and_a_copy_is_not(tmp_path, ieee9):
    assert load_grid(written(tmp_path, ieee9 | {"copy": ieee9["SSH"]})).size == 9
    with pytest.raises(InputError, match="two SSH profiles"):
        load_grid(written(tmp_path, ieee9 | {"later": ieee9["SSH"].replace("T00:", "T01:")}))


@pytest.mark.parametrize(
    "limit", ["MAX_FILE_BYTES", "MAX_TOTAL_BYTES", "MAX_DOCUMENTS", "MAX_NESTING"]
)
def test_an_archive_is_read_within_limits(tmp_path, ieee9, monkeypatch, limit):
    with zipfile.ZipFile(tmp_path / "inner.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in ieee9.items():
            archive.writestr(f"{name}.xml", text)
    with zipfile.ZipFile(tmp_path / "outer", "w") as archive:
        archive.write(tmp_path / "inner.zip", "inner.zip")
    assert len(list(documents.documents(tmp_path / "outer"))) == 4
    monkeypatch.setattr(documents, limit, 20_000 if "BYTES" in limit else 1)
    with pytest.raises(InputError, match="the limit of"):
        load_grid(str(tmp_path / "outer"))


def test_a_damaged_archive_and_a_missing_extra_are_named(tmp_path, ieee9, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match="pip install pypowsybl"):
        load_grid(written(tmp_path, ieee9))
    (tmp_path / "x.zip").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(InputError, match="not a zip archive that can be read"):
        load_grid(str(tmp_path / "x.zip"))


def test_a_meter_names_a_bus_by_its_id_or_by_a_unique_name(tmp_path, ieee9):
    names = iter(["Quay", "Twin", "Twin", *"abcdef"])
    pattern = r'(<cim:TopologicalNode rdf:ID="_(\w+)">\s*<cim:IdentifiedObject.name>)[^<]*'
    first = re.search(pattern, ieee9["TP"])[2]
    renamed = re.sub(pattern, lambda match: match[1] + next(names), ieee9["TP"])
    grid = load_grid(written(tmp_path, ieee9 | {"TP": renamed}))
    found = locate(grid, [Meter("vm", name, 1, 1) for name in (first, f"_{first}", "QUAY")], None)
    assert [grid.terminals.buses[terminal] for terminal in found.terminals] == [first] * 3
    with pytest.raises(InputError, match="'Twin' may be any of the buses"):
        locate(grid, [Meter("vm", "Twin", 1, 1)], None)
