"""Status and tap on pandapower networks."""

import copy

import pytest

from launcher.inputs.formats.detection import load_grid
from tests.metering.small_case import SCADA
from tests.tracked.support import Bench, everywhere, meter

pp = pytest.importorskip("pandapower")

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
POSITIONS = [
    meter("status", 1, 2, id="coupler"),
    meter("status", 4, 3, id="tie"),
    meter("status", 2, 4, id="cable"),
    meter("status", 1, 3, "switch.3", id="breaker"),
    meter("status", 4, 6, id="jumper"),
    meter("status", 6, 7, id="link"),
    meter("status", 0, 5, id="star"),
    meter("tap", 1, 0, id="middle"),
    meter("tap", 0, 5, id="top"),
    meter("tap", 7, 8, id="low"),
]
MOVED = {"coupler": 0, "tie": 1, "link": 1, "breaker": 0, "middle": 1.03, "top": 1.0, "low": 0.975}


@pytest.fixture(scope="module")
def net():
    """Two supplies, with an open point between them on a cable that one end keeps charged."""
    net = pp.create_empty_network(sn_mva=10)
    for kv in 110, 20, 20, 20, 20, 10, 20, 20, 110:
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0)
    pp.create_ext_grid(net, 8, va_degree=148)
    pp.create_transformer3w(net, 0, 1, 5, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    net.trafo3w[["tap_side", "tap_step_percent", "tap_changer_type"]] = "mv", 1.5, "Ratio"
    pp.create_transformer(net, 8, 7, "25 MVA 110/20 kV", tap_pos=2)
    net.trafo["tap_side"], net.trafo["tap_step_percent"] = "lv", 1.25
    for ends in (1, 3), (2, 4), (4, 6), (6, 7):
        pp.create_line(net, *ends, 0 if ends == (4, 6) else 3, CABLE)
    pp.create_switch(net, 1, 2, "b")
    pp.create_switch(net, 3, 4, "b", closed=False)
    pp.create_switch(net, 7, 3, "l", closed=False)
    pp.create_switch(net, 1, 0, "l")
    for bus in 1, 2, 3, 4, 5, 6:
        pp.create_load(net, bus, 0.3 * bus, 0.1 * bus)
    return net


def saved(net, folder):
    pp.to_json(net, folder / "net.json")
    return folder / "net.json"


@pytest.fixture(scope="module")
def grid(net, tmp_path_factory):
    return load_grid(str(saved(net, tmp_path_factory.mktemp("net"))))


def test_rows_do_what_edits_do(tmp_path, net, grid):
    edited = copy.deepcopy(net)
    edited.switch["closed"] = [True, True, True, False]
    edited.trafo3w["tap_pos"], edited.trafo["tap_pos"] = 2, -2
    edited.line.loc[2, "in_service"] = False
    bench = Bench(tmp_path, grid, [*everywhere(grid, SCADA), *POSITIONS])
    bench.check_against_file(MOVED | {"jumper": 0, "coupler": 1}, saved(edited, tmp_path))


def test_frames_follow_switches_and_taps(tmp_path, grid):
    flows = [meter(kind, *pair, sigma=0.02) for kind in "pq" for pair in ((1, 2), (1, 3))]
    bench = Bench(tmp_path, grid, [*everywhere(grid, SCADA), *flows, *POSITIONS], areas=3)
    steps = [{"link": 0}, MOVED, MOVED | {"star": 0, "coupler": 1}, MOVED | {"star": 1, "cable": 0}]
    frames = [bench.frame(step, lost=0.02) for step in steps]
    bench.check(frames, ["converged", "converged", "partial", "partial"], cost="l1")
