"""Every component and sensor of power-grid-model gives what that library makes of it."""

import itertools
import json

import numpy as np
import pytest

import rbj
from launcher.files.errors import InputError
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.formats.pgm import batch
from launcher.problems.loading.grids import tracked_batch
from tests.formats.comparing import estimated
from tests.formats.pgm.town import (
    branch,
    by_library,
    town,
    tracked_voltages,
    voltages_of,
    with_current_sensor,
    with_sensors,
    write,
)


def gap(found, nodes):
    """The first node sets the angle. Both must agree on what has no supply."""
    found, wanted = found * abs(found[0]) / found[0], voltages_of(nodes)
    assert (np.isnan(found) == np.isnan(wanted)).all()
    return np.nanmax(np.abs(found - wanted))


def power_flow_gap(folder, data, phases):
    path = write(folder / "input.json", data)
    grid = load_grid(str(path), three_phase=phases == 3)
    solved = by_library(path, "power_flow", phases, error_tolerance=1e-9)
    return gap(np.append(grid.state, np.nan)[grid.terminals.nodes], solved["node"])


def metered(folder, form="sym", noise=1.0):
    data = town(link=False)
    solved = by_library(
        write(folder / "input.json", data), "power_flow", 3 if form == "asym" else 1
    )
    return with_sensors(data, solved, form, 0, noise), solved


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize(
    "changes",
    [
        ({}, {}),
        ({"tap_side": 1, "tap_size": 5, "tap_pos": -2}, {"tap_side": 2}),
        ({"tap_min": 6, "tap_max": -4, "tap_pos": 9}, {"tap_side": 1, "status_3": 0}),
        ({"to_status": 0}, {"winding_1": 2, "winding_3": 1, "clock_12": 1}),
        ({"winding_from": 1, "clock": 6, "i0_zero_sequence": 0.1}, {"winding_3": 1, "clock_13": 0}),
    ],
)
def test_the_power_flow_agrees(tmp_path, changes, phases):
    assert power_flow_gap(tmp_path, town(*changes), phases) < 5e-8


def test_every_pair_of_windings_agrees(tmp_path):
    for first, second in itertools.product(range(5), repeat=2):
        clock = 6 if (first < 2) == (second < 2) else 7
        data = town({"winding_from": first, "winding_to": second, "clock": clock})
        assert power_flow_gap(tmp_path, data, 3) < 5e-8, (first, second)


def test_a_generic_branch_agrees_and_has_no_phases(tmp_path):
    values = {"r1": 1, "x1": 2, "g1": 1e-5, "b1": 1e-4, "k": 1.02, "theta": 0.03}
    data = town() | {"generic_branch": [branch(50, 1, 2, **values)]}
    assert power_flow_gap(tmp_path, data, 1) < 5e-8
    with pytest.raises(InputError, match="generic_branch 50 has no model in three phases"):
        load_grid(str(tmp_path / "input.json"), three_phase=True)


@pytest.mark.parametrize("form", ["sym", "asym"])
def test_noisy_sensors_give_the_librarys_estimate(tmp_path, form):
    path = write(tmp_path / "input.json", metered(tmp_path, form)[0])
    found = estimated(rbj.simulate(rbj.load(path, areas=3), cost="wls", loss=0.3, tol=1e-10))
    assert gap(found, by_library(path, "state_estimation", 1)["node"]) < 1e-9


@pytest.mark.parametrize("local", [False, True])
def test_a_current_sensor_pulls_the_estimate_as_it_does_the_librarys(tmp_path, local):
    data, solved = metered(tmp_path, noise=0)
    path = write(tmp_path / "input.json", with_current_sensor(data, solved, "sym", local))
    found = estimated(rbj.simulate(rbj.load(path), cost="wls"))
    wanted = by_library(path, "state_estimation", 1)["node"]
    assert gap(found, wanted) < 0.02 * gap(found, solved["node"])


@pytest.mark.parametrize("local", [False, True])
def test_exact_sensors_in_three_phases_give_back_the_power_flow(tmp_path, local):
    data, solved = metered(tmp_path, "asym", noise=0)
    data = with_current_sensor(data, solved, "asym", local, error=1)
    data["asym_voltage_sensor"][0]["u_angle_measured"] = solved["node"]["u_angle"][0].tolist()
    problem = rbj.load(write(tmp_path / "input.json", data), areas=2, three_phase=True)
    result = rbj.simulate(problem, cost="wls")
    assert gap(estimated(result), solved["node"]) < 1e-8
    assert list(result.estimate["bus"][:4]) == ["7", "7", "7", "1"]


def test_a_batch_may_change_sigmas_switches_taps_and_appliances(tmp_path):
    data = metered(tmp_path)[0]
    path, off = write(tmp_path / "input.json", data), {"from_status": 0, "to_status": 0}
    updates = [
        {},
        {"sym_power_sensor": [{"id": 104, "p_measured": 4e5, "p_sigma": 9e3}]},
        {"sym_voltage_sensor": [{"u_sigma": sigma} for sigma in ("inf", None, 0.1, None)]},
        {"line": [{"id": 11, **off}, {"id": 13, "to_status": 1}]},
        {"transformer": [{"id": 20, "tap_pos": 1}], "shunt": [{"id": 30, "b1": 3e-3}]},
        {"sym_gen": [{"id": 45, "status": 0}, {"id": 46, "status": 1}]},
        {"shunt": [{"id": 30, "status": 0}], "line": [{"id": 11, "from_status": 0}]},
    ]
    series = write(tmp_path / "update_batch.json", updates, "update")
    found = tracked_voltages(rbj.load(path, areas=2), series)
    notes = " ".join(tracked_batch(rbj.load(path), series)[0].problem.notes)
    assert "sensor 100, because in some scenario the sigma is infinite" in notes
    for number, (voltages, update) in enumerate(zip(found, updates, strict=True)):
        alone = write(tmp_path / "one.json", [update], "update") if update else None
        wanted = by_library(path, "state_estimation", 1, alone)["node"].ravel()
        assert gap(voltages, wanted) < 1e-7, number


def test_a_batch_is_checked_and_limited(tmp_path, monkeypatch):
    problem = rbj.load(write(tmp_path / "input.json", metered(tmp_path)[0]))
    stranger = write(tmp_path / "a.json", [{"line": [{"id": 77}]}], "update")
    with pytest.raises(InputError, match="line 77 of scenario 0 is not in"):
        tracked_voltages(problem, stranger)
    with pytest.raises(InputError, match="a series only for a power-grid-model grid"):
        tracked_voltages(rbj.load("case9"), stranger)
    with pytest.raises(InputError, match="give it as --series"):
        rbj.load(stranger)
    monkeypatch.setattr(batch, "MAX_VARIANTS", 2)
    sigmas = [{"sym_voltage_sensor": [{"id": 100, "u_sigma": 1 + k}]} for k in range(4)]
    with pytest.raises(InputError, match="more than the limit of 2"):
        tracked_voltages(problem, write(stranger, sigmas, "update"))


def test_compact_rows_and_the_old_layout_are_the_same_grid(tmp_path):
    data = town()
    wanted = load_grid(str(write(tmp_path / "input.json", data))).state
    rows = data | {"node": [[node["u_rated"], node["id"]] for node in data["node"]]}
    compact = {"data": rows, "attributes": {"node": ["u_rated", "id"]}, "type": "input"}
    for document in (compact, data):
        (tmp_path / "grid").write_text(json.dumps(document))
        assert (load_grid(str(tmp_path / "grid")).state == wanted).all()


def sensor(**values):
    return {"sym_voltage_sensor": [{"id": 90, "measured_object": 1, "u_measured": 1e4, **values}]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flywheel": [{"id": 70}]}, "components of type 'flywheel'"),
        ({"link": [branch(10, 4, 5)]}, "link 10 has the id of a line"),
        ({"link": [branch(16, 4, 55)]}, "link 16 has 55 for to_node, which is not listed"),
        ({"line": [branch(10, 1, 2, c1="low")]}, "line 10 has 'low' for c1"),
        ({"line": [branch(10, 1, 2, r1=1, x1=1)]}, "line 10 has no c1"),
        ({"line": [branch(10, 1, 6)]}, "different rated voltages"),
        ({"line": [[10, 1, 2]]}, "row 1 of line does not fit"),
        ({"source": []}, "nothing is energised"),
        (sensor(u_sigma=0), "must have a positive u_sigma"),
        (sensor(measured_object=10), "10 for measured_object, which is a line"),
        (sensor(u_sigma="inf"), "no sensor has a reading"),
        (sensor(u_sigma=10), "not observable"),
    ],
)
def test_a_fault_is_named(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        rbj.simulate(rbj.load(write(tmp_path / "input.json", town() | change)))
