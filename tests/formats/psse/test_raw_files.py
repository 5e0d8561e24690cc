"""PSS/E RAW files give the network that they describe, or say where they are wrong."""

import re

import numpy as np
import pytest

from launcher.files.errors import InputError
from launcher.grid.model import Meter
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.formats.psse.raw_file import _Network
from launcher.inputs.formats.psse.records import read_records
from launcher.inputs.meters.meter_table import locate
from tests.formats.comparing import flows, phasors, public, solved_by_pypowsybl
from tests.formats.psse.small_raw import (
    BUSES,
    generator,
    line,
    switched_shunt,
    transformer,
    winding,
    write_raw,
)

# The largest mismatch at the stored voltages, in MW and Mvar, that pypowsybl's model leaves.
MISMATCHES = {
    **dict.fromkeys(["IEEE_14_bus", "IEEE_14_bus_delimiter", "IEEE_14_bus_rev35"], (0.006, 0.012)),
    "IEEE_14_bus_nodeBreaker_rev35": (0.006, 0.012),
    "IEEE_24_bus": (0.038, 1.09),
    "IEEE_30_bus": (0.009, 0.028),
    "IEEE_57_bus": (0.013, 0.029),
    "IEEE_118_bus": (0.088, 0.090),
    "remoteControl": (0.004, 0.002),
    "twoSubstations_rev35": (0.053, 0.004),
    "SwitchedShunt": (1220, 364),
}


def small(folder, version=33, **sections):
    return load_grid(str(write_raw(folder, version, **sections)))


@pytest.mark.parametrize("name", MISMATCHES)
def test_the_stored_voltages_of_public_files_fit(name):
    path = public(f"psse/{name}.raw")
    grid, network = load_grid(str(path)), _Network(read_records(path), path)
    excess = network.stored * (grid.admittance @ network.stored).conj() * 100 - network.injections
    # Its swing generator is out of service.
    excess = excess[1:] if name.startswith("twoSub") else excess
    found = [float(f"{round(np.abs(part).max(), 5):.3g}") for part in (excess.real, excess.imag)]
    assert (np.round(found, 3) <= MISMATCHES[name]).all()


def everything(version):
    three = [winding(version, 1.02), winding(version, 0.99, degrees=-3), winding(version, 1.01)]
    return {
        "branch": [
            line(version, 10, 20, "A1", shunts="0.01,0.05,0.02,-0.07"),
            line(version, 10, 20, "B", status=0),
            line(version, 20, 10, "C"),
        ],
        "fixed_shunt": ["31,'1',1,1.5,12", "31,'2',0,0,99"],
        "switched_shunt": [switched_shunt(version, 4, 6), switched_shunt(version, 20, 99, 0)],
        "transformer": [
            transformer("20,31,4", "0.002,0.06,100,0.003,0.05,100,0.004,0.12,100", three),
            transformer("10,31,0", "0.002,0.2,100", [winding(version, 1.03, 0, 4), "0.97,0"]),
        ],
    }


@pytest.mark.parametrize("version", [32, 34, 35])
def test_every_version_gives_the_same_grid(tmp_path, version):
    wanted, found = (small(tmp_path, one, **everything(one)) for one in (33, version))
    assert found.terminals.buses == ["10", "20", "31", "4"]
    assert list(found.ends.circuits[:6:2]) == ["A1", "B", "C"]
    assert flows(found, found.state) == flows(wanted, wanted.state)
    assert flows(found, found.state)["10", "20", "B"] == 0
    assert list(found.terminals.passive) == [False, True, False, False]


def assert_agrees_with_pypowsybl(path):
    network = pytest.importorskip("pypowsybl.network").load(path)
    solved_by_pypowsybl(network, distributed_slack=False)
    grid = load_grid(str(path))
    buses = network.get_bus_breaker_view_buses().loc[[f"B{bus}" for bus in grid.terminals.buses]]
    wanted = phasors(buses.v_mag, buses.v_angle + 5) / [230, 230, 115, 13.8]
    assert np.abs(grid.state[grid.terminals.nodes] - wanted).max() < 1e-9


def test_lines_shunts_and_outages_agree_with_pypowsybl(tmp_path):
    assert_agrees_with_pypowsybl(write_raw(tmp_path, **everything(33)))


def in_units(count, cw, cz, cm, status=1):
    """One and the same transformer, with its ratings off the buses' bases, in these units."""
    bases, ratings, taps = np.array([[230, 115, 13.8], [220, 121, 13.2], [1.05, 0.975, 1.025]])
    ratios = {1: taps * ratings / bases, 2: taps * ratings, 3: taps}[cw]
    pairs = [(0.004 + 0.12j, 200), (0.006 + 0.09j, 80), (0.005 + 0.1j, 50)][: 2 * count - 3]
    given = [{1: z * 100 / mva, 2: z, 3: complex(z.real * mva * 1e6, abs(z))} for z, mva in pairs]
    impedances = [(z[cz].real, z[cz].imag, mva) for z, (_, mva) in zip(given, pairs, strict=True)]
    shunt = (0.001 - 0.004j) * 2 * (230 / 220) ** 2
    magnetising = (shunt.real, shunt.imag) if cm == 1 else (0.001 * 200e6, abs(0.001 - 0.004j))
    windings = [winding(33, *one) for one in zip(ratios, ratings, [3, 0, -2], strict=True)][:count]
    if count == 2:
        windings[1] = f"{ratios[1]},{ratings[1]}"
    return transformer(
        "20,31,4" if count == 3 else "20,31,0",
        ",".join(str(number) for pair in impedances for number in pair),
        windings,
        f"{cw},{cz},{cm}",
        "{},{}".format(*magnetising),
        status,
    )


@pytest.mark.parametrize("count", [2, 3])
def test_all_unit_conventions_give_one_transformer(tmp_path, count):
    codes = [(cw, cz, cm) for cw in (1, 2, 3) for cz in (1, 2, 3) for cm in (1, 2)]
    grids = [small(tmp_path, transformer=[in_units(count, *code)]) for code in codes]
    assert max(abs(grid.admittance - grids[0].admittance).max() for grid in grids) < 1e-12
    assert np.degrees(grids[0].start_angles[2]) == pytest.approx(5 - 3)


@pytest.mark.parametrize("codes", [(1, 1, 1), (2, 3, 2), (3, 2, 1)])
@pytest.mark.parametrize(("count", "status"), [(2, 1), (3, 1), (3, 3)])
def test_transformers_agree_with_pypowsybl(tmp_path, codes, count, status):
    mill = transformer("31,4,0", "0.004,0.3,100", [winding(33, 1), "1,0"]).replace("'T'", "'M'")
    path = write_raw(tmp_path, transformer=[in_units(count, *codes, status), mill])
    assert_agrees_with_pypowsybl(path)


@pytest.mark.parametrize(("status", "dead"), [(0, "31 4"), (2, "31"), (3, "4"), (4, "31 4")])
def test_a_winding_out_of_service_cuts_off_its_bus(tmp_path, status, dead):
    terminals = small(tmp_path, transformer=[in_units(3, 1, 1, 1, status)]).terminals
    assert list(np.array(terminals.buses)[terminals.nodes < 0]) == dead.split()


@pytest.mark.parametrize(
    ("version", "table", "factor"),
    [
        (33, "7, 0.9,1.2, 1.1,0.8, 0,0", 0.9),
        (33, "7, -30,2, 0,1, 30,2", 1.2),
        (
            35,
            "7" + "".join(f",{t / 10},1,0" for t in range(5, 11)) + "\n1.1,2,0.2, 0,0,0",
            1.5 + 0.1j,
        ),
    ],
)
def test_an_impedance_is_corrected_by_its_table(tmp_path, version, table, factor):
    def grid(z, number):
        windings = [winding(version, 1.05, degrees=6, table=number), "1,0"]
        record = transformer("20,31,0", f"{z.real},{z.imag},100", windings)
        return small(tmp_path, version, transformer=[record], correction_table=[table])

    assert abs(grid(0.1j, 7).admittance - grid(0.1j * factor, 0).admittance).max() < 1e-12


def test_loads_that_vary_with_voltage_count_at_the_stored_one(tmp_path):
    buses = [*BUSES[:3], "4,'MILL',13.8,1,1,1,1,0.9"]
    grid = small(tmp_path, 35, bus=buses, load=["4,'1',1,1,1, 1,2, 10,5, 10,-4, 1,1,0, 3,1,1"])
    drawn = -flows(grid, grid.state)["4", "31", "T"]
    assert drawn == pytest.approx(1 + 2j + 0.9 * (10 + 5j) + 0.81 * (10 + 4j) - (3 + 1j))


def test_switches_join_buses_and_repeated_ids_are_told_apart(tmp_path):
    switch = "20,21,'@1',0.0001" + ",0" * 12
    buses = [*BUSES, "21,'',230", "22,'',230,4"]
    lines = [line(35, 10, 20), line(35, 10, -20), line(35, 10, 22)]
    grid = small(tmp_path, 35, bus=buses, branch=lines, switching_device=[switch])
    assert list(grid.terminals.nodes) == [0, 1, 2, 3, 1, -1]
    assert list(grid.ends.circuits[:8:2]) == ["1", "1#2", "1", "@1"]


@pytest.mark.parametrize(
    ("closed", "buses", "live_ends"), [("111", 4, 4), ("101", 4, 3), ("011", 5, 4)]
)
def test_the_breakers_of_a_substation_open_lines_and_split_buses(
    tmp_path, closed, buses, live_ends
):
    nodes = [f"{node},'',20,1" for node in (1, 2, 3, 4)]
    pairs = zip(["1,2", "1,3", "2,4"], closed, strict=True)
    switches = [f"{pair},'1','',2,{status}" for pair, status in pairs]
    terminals = ["20,3,'B',10,'1'", "20,1,'L','1'", "20,4,'B',10,,'2'", "20,2,'2',31,'T'"]
    substation = ["1,'YARD'", *nodes, "0", *switches, "0", *terminals, "0"]
    lines = [line(35, 10, 20), line(35, 10, 20, "2")]
    grid = small(tmp_path, 35, branch=lines, substation=substation)
    assert grid.terminals.buses[4:] == ["20-2"][: buses - 4]
    assert grid.ends.in_service[:4].sum() == live_ends


def test_a_dc_line_is_named_and_carries_what_the_stored_voltages_imply(tmp_path):
    solved = small(tmp_path).state
    buses = [
        f"{bus},'',0,{1 + 2 * (bus == 10)},1,1,1,{abs(v)},{np.angle(v, deg=True)}"
        for bus, v in zip((10, 20, 31, 4), solved, strict=True)
    ]
    link = ["'LINK',1,5,15,500", "4,1,17,12", "10,1,20,18"]
    grid = small(tmp_path, bus=buses, load=["31,'1',1,1,1,40,10"], DC_line=link)
    assert "DC line 'LINK'" in grid.notes[0]
    assert not grid.terminals.passive[3]
    assert np.abs(grid.state - solved).max() < 1e-9


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"load": ["99,'1'"]}, "line 9: the load record names bus 99"),
        ({"load": ["4,'1',1,1,1,1O.5"]}, "line 9: .* '1O.5' for PL"),
        ({"bus": [*BUSES, BUSES[1]]}, "line 8: .* bus 20 a second time"),
        ({"branch": [line(33, 10, 10)]}, "joins bus 10 to itself"),
        ({"branch": ["10,20,'1',0.1"]}, "gives no X"),
        ({"transformer": [in_units(2, 1, 1, 1).replace("'T',1", "'T',4")]}, "4 for CW"),
        ({"transformer": [transformer("20,31,0", "0,0", ["1", "1"])]}, "has no impedance"),
        ({"FACTS_device": ["'UPFC',10,20,1"]}, "'UPFC' is in series"),
        ({"GNE_device": ["'MINE','model',1,10"]}, "'MINE' is a model written"),
        ({"bus": [BUSES[0].replace(",3,", ",1,"), *BUSES[1:]]}, "nothing is energised"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, sections, message):
    with pytest.raises(InputError, match=message):
        small(tmp_path, **sections)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace(" 33,", " 30,"), "is of version 30"),
        (lambda text: "1" + text[1:], "only changes another case"),
        (lambda text: text[: text.index("0 / END OF TRANS")], "cut short"),
        (lambda text: "", "is not a PSS/E RAW file"),
    ],
)
def test_what_is_no_whole_case_is_refused(tmp_path, edit, message):
    path = write_raw(tmp_path)
    path.write_text(edit(path.read_text()))
    with pytest.raises(InputError, match=message):
        load_grid(str(path))


def test_it_is_known_without_its_suffix_and_with_blanks_for_commas(tmp_path):
    path = write_raw(tmp_path, 35, generator=[generator(35, 10)])
    (tmp_path / "case").write_text("@!IC,SBASE\n" + path.read_text().replace(",", "\t"), "utf-16")
    assert (load_grid(str(tmp_path / "case")).state == load_grid(str(path)).state).all()


def test_a_winding_is_metered_towards_either_of_the_other_buses(tmp_path):
    grid = small(tmp_path, **everything(33))
    meters = [Meter("p", "town", 1, 1, far, "T") for far in ("20", "MILL")]
    one, other = locate(grid, meters, None).ends
    assert one == other
    assert grid.ends.terminals[one] == 2


@pytest.mark.parametrize(
    "name", [name for name in MISMATCHES if not re.search("node|twoSub", name)]
)
def test_public_files_give_pypowsybls_flows_at_its_voltages(name):
    path = public(f"psse/{name}.raw")
    network, grid = pytest.importorskip("pypowsybl.network").load(path), load_grid(str(path))
    solved_by_pypowsybl(network, distributed_slack=False)
    buses = network.get_bus_breaker_view_buses().loc[[f"B{bus}" for bus in grid.terminals.buses]]
    bases_kv = network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    ours = flows(grid, phasors(buses.v_mag, buses.v_angle) / bases_kv)
    for row in network.get_branches(all_attributes=True).itertuples():
        place = tuple(row.Index.strip().split("-")[1:])
        assert abs(ours[place] - complex(row.p1, row.q1)) < 1e-9
