"""Saved options, couplers, short busbars and meters on single devices, against pandapower."""

import copy

import numpy as np
import pytest

import rbj
from launcher.inputs.formats.pandapower.net import read_pandapower
from tests.formats.test_pandapower import CABLE, busbars, distance, metered, pp, saved

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture(scope="module")
def substation():
    net = busbars()
    net.trafo3w["shift_lv_degree"] = 5.0
    pp.create_switch(net, 4, 5, "b", z_ohm=0.4)
    pp.create_switch(net, 3, pp.create_line(net, 1, 3, 9, CABLE), "l", closed=False)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    return net


@pytest.mark.parametrize(
    "options",
    [
        {"consider_line_temperature": True, "algorithm": "gs", "max_iteration": 100000},
        {"switch_rx_ratio": 0.1},
        {"trafo3w_losses": "star"},
        {"neglect_open_switch_branches": True},
        {"calculate_voltage_angles": False},
        {"tdpf": True, "tdpf_update_r_theta": False},
    ],
    ids=lambda options: next(iter(options)),
)
def test_saved_options_that_change_the_model_are_honoured(tmp_path, substation, options):
    net = copy.deepcopy(substation)
    net.line["tdpf"], net.line["r_theta_kelvin_per_mw"] = True, 500.0
    net.user_pf_options = options
    grid = read_pandapower(saved(net, tmp_path))
    net.user_pf_options = {k: v for k, v in options.items() if k != "algorithm"}
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    nodes = grid.terminals.nodes
    theirs = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    assert grid.state[nodes] == pytest.approx(theirs, abs=1e-8)
    powers = (grid.state * (grid.admittance @ grid.state).conj())[nodes[4:]]
    assert -powers == pytest.approx((net.res_bus.p_mw + 1j * net.res_bus.q_mvar)[4:], abs=1e-5)


def add(net, reading, kind, value, sigma, element, side=None):
    """`create_measurement` knows fewer elements than a table may name."""
    index = pp.create_measurement(net, reading, "bus", value, sigma, 0, check_existing=False)
    net.measurement.loc[index, ["element_type", "element", "side"]] = kind, element, side


def coupled():
    """Bus 2 has a capacitor and no load, and buses 1 and 3 have loads that no meter reads."""
    net = busbars()
    net.load = net.load[net.load.bus != 2]
    pp.create_shunt(net, 2, -0.8)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    for reading, unit in ("p", "mw"), ("q", "mvar"):
        own, lines = net.res_bus[f"{reading}_{unit}"], net.res_line[f"{reading}_from_{unit}"]
        onward = own[3] + lines[1]
        pp.create_measurement(net, reading, "bus", own[5], 0.02, 5)
        pp.create_measurement(net, reading, "bus", own[6], 0.02, 6)
        pp.create_measurement(net, reading, "bus", own[0], 0.02, 0)
        add(net, reading, "switch", onward + own[2] + lines[0], 0.02, 0, "from")
        add(net, reading, "switch", -onward, 0.03, 1, "to")
    pp.create_measurement(net, "v", "bus", net.res_bus.vm_pu[0], 0.002, 0)
    return net


@pytest.mark.parametrize("ohms", [None, 0, 1e-9])
def test_two_couplers_show_what_leaves_between_them(tmp_path, ohms):
    net = coupled()
    if ohms is not None:
        net.switch = net.switch.drop(1)
        pp.create_line_from_parameters(net, 2, 3, 1, ohms, ohms, 0, 1, index=7)
        on_it = (net.measurement.element_type == "switch") & (net.measurement.element == 1)
        net.measurement.loc[on_it, ["element_type", "element"]] = "line", 7
    result = rbj.simulate(rbj.load(saved(net, tmp_path), areas=2))
    assert distance(result, net.res_bus) < 1e-8
    assert result.residuals["residual"] == pytest.approx([0] * 11, abs=1e-5)


def test_meters_on_the_devices_of_a_bus_add_up(tmp_path):
    net = busbars()
    pp.create_sgen(net, 4, 3.0, 0.2)
    pp.create_storage(net, 4, 0.7, 10)
    pp.create_sgen(net, 4, 9.0, in_service=False)
    pp.create_sgen(net, 2, 1.0)
    table = metered(net, noise=0).measurement
    net.measurement = table[(table.element_type == "bus") & ~table.element.isin([2, 4])]
    devices = [("load", 3), ("sgen", 0), ("storage", 0), ("load", 1), ("sgen", 2), ("sgen", 2)]
    for kind, index in devices:
        for reading, column in ("p", "p_mw"), ("q", "q_mvar"):
            add(net, reading, kind, net[kind].at[index, column], 0.02, index)
    net.measurement = net.measurement[
        (net.measurement.element_type != "bus")
        | (net.measurement.element != 0)
        | (net.measurement.measurement_type == "v")
    ]
    result = rbj.simulate(rbj.load(saved(net, tmp_path), areas=2))
    assert distance(result, net.res_bus) < 1e-8
    assert result.residuals["residual"] == pytest.approx([0] * len(net.measurement), abs=1e-5)


def test_part_of_a_bus_and_a_meter_that_is_off_are_left_out(tmp_path):
    net = busbars()
    pp.create_sgen(net, 4, 3.0)
    metered(net, noise=0)
    pp.create_measurement(net, "p", "sgen", 3.0, 0.02, 0, index=500)
    pp.create_measurement(net, "p", "load", 99.0, np.inf, 4, index=501)
    problem = rbj.load(saved(net, tmp_path), areas=2)
    assert any("measurement 500, because another load or" in note for note in problem.notes)
    assert any("infinite or empty std_dev: measurement 501" in note for note in problem.notes)
    assert distance(rbj.simulate(problem), net.res_bus) < 1e-8
