"""`--pseudo`: the grid file's loads stand in for missing meters, and say so."""

import numpy as np
import pandapower
import pytest

import rbj
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.readings import Kind
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.snapshot import grid_problem
from tests.metering.small_case import (
    BUSES,
    LINES,
    PHASORS,
    at,
    bus,
    changed,
    error,
    exact,
    line,
    load,
    write_case,
    write_meters,
)
from tests.support import ROOT


def test_a_feeder_with_one_meter_is_estimated_and_the_files_say_how(tmp_path):
    case = write_case(tmp_path)
    result = rbj.simulate(load(tmp_path, case, exact(case, [("vm", 1), ("p", 2)]), pseudo=0.3))
    table = result.residuals
    assert list(zip(table["type"], table["bus"], strict=True))[2:] == [
        *[("pseudo_q", "2"), ("pseudo_p", "3"), ("pseudo_q", "3")],
        *[("pseudo_p", "5"), ("pseudo_q", "5")],
    ]
    assert table["value"][2:] == pytest.approx([-10, -20, -8, -25, -9])
    assert table["sigma"][2:] == pytest.approx([3, 6, 2.4, 7.5, 2.7])
    assert result.checks["type"] == table["type"] and "5 pseudo-measurements" in result.fit
    assert error(result, case) < 1e-8


def test_the_sigmas_own_up_to_loads_that_differ_from_the_file(tmp_path):
    field = write_case(tmp_path, changed(BUSES, 4, bus(5, 32, 11)), name="field.m")
    case, true = write_case(tmp_path), abs(load_grid(field).state[4])
    few = rbj.simulate(load(tmp_path, case, exact(field, [("vm", 1)]), pseudo=0.3))
    many = rbj.simulate(load(tmp_path, case, exact(field, at(range(1, 6))), pseudo=0.3))
    sigma = few.uncertainty["vm_sigma"][4]
    assert 5 * many.uncertainty["vm_sigma"][4] < abs(few.estimate["vm"][4] - true) < 2 * sigma
    assert many.findings.pseudo == 0


@pytest.mark.parametrize(
    "name", ["opendss/village.dss", "opendss/four-wire.dss", "cases/load-and-pv/grid.json"]
)
def test_other_formats_need_only_the_voltage_at_the_source(name):
    grid = load_grid(str(ROOT / "tests/data" / name))
    readings = synthesise(grid, 0, "scada", noise=0)[0]
    at_source = np.isin(grid.terminals.nodes[readings.terminals], grid.references)
    readings = readings.take(at_source & (readings.kinds == Kind.vm))
    result = rbj.simulate(grid_problem(grid, readings, 2, 0, pseudo=0.25))
    assert result.converged and result.error < 1e-5 and result.findings.pseudo


def test_joined_buses_each_get_their_own_load(tmp_path):
    case = write_case(tmp_path, [*BUSES, bus(6, 3, 1)], [*LINES, line(5, 6, r=0, x=0)])
    rows = [*exact(case, [("vm", 1)]), ["p", 5, -25, 0.2], ["q", 5, -9, 0.2]]
    result = rbj.simulate(load(tmp_path, case, rows, pseudo=0.3))
    assert result.residuals["value"][-2:] == pytest.approx([-3, -1]) and error(result, case) < 1e-8


def test_joined_buses_of_pandapower_do_too(tmp_path):
    net = pandapower.create_empty_network(sn_mva=10)
    source, left, right = pandapower.create_buses(net, 3, 20)
    pandapower.create_ext_grid(net, source)
    pandapower.create_line_from_parameters(net, source, left, 2, 0.2, 0.3, 0, 1)
    pandapower.create_switch(net, left, right, "b")
    pandapower.create_load(net, left, 2, 0.5, scaling=0.5)
    pandapower.create_sgen(net, right, 0.4, 0.1)
    pandapower.to_json(net, grid := str(tmp_path / "grid.json"))
    result = rbj.simulate(load(tmp_path, grid, [["vm", source, 1, 0.002]], pseudo=0.3))
    assert result.residuals["value"][1:] == pytest.approx([-1, -0.25, 0.4, 0.1])


def test_it_is_an_option_of_a_run_as_well_as_of_loading(tmp_path):
    case = write_case(tmp_path)
    meters = write_meters(tmp_path, exact(case, at([1])))
    result = rbj.simulate(rbj.load(case, meters, partial=True), pseudo=0.3)
    assert result.points == pytest.approx(rbj.simulate(rbj.load(case, meters, pseudo=0.3)).points)
    assert result.settings["pseudo"] == 0.3


@pytest.mark.parametrize("share", [0, -0.1, 30, float("nan"), "a third"])
def test_a_share_that_makes_no_sense_is_refused(share):
    with pytest.raises(rbj.InputError, match="--pseudo must be a number from"):
        rbj.load("ieee123", pseudo=share)


def test_phasors_that_need_none_stay_linear(tmp_path):
    case = write_case(tmp_path)
    problem = load(tmp_path, case, exact(case, at(range(1, 6), PHASORS)), pseudo=0.3)
    assert problem.is_linear and error(rbj.simulate(problem), case) < 1e-8
