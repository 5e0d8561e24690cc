"""MATPOWER's own cases, against pandapower's copy of PYPOWER and a second, simpler parser."""

import re

import numpy as np
import pytest
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import makeYbus
from scipy import sparse

from launcher.inputs.formats.detection import load_grid
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.snapshot import grid_problem
from tests.metering.small_case import run
from tests.support import CASES

NAMES = sorted(path.stem for path in CASES.glob("case*.m"))
QUICK = {
    "case14",
    "case16am",
    "case33bw",
    "case59",
    "case70da",
    "case89pegase",
    "case141",
    "case300",
}
ROOTS = re.compile(r"([\d.]+)/sqrt\(3\)")


def text_of(name):
    return re.sub(r"%.*", "", (CASES / f"{name}.m").read_text(errors="replace"))


def number(word):
    if root := ROOTS.fullmatch(word):
        return float(root[1]) / 3**0.5
    top, _, bottom = word.partition("/")
    return float(top) / float(bottom or 1)


def tables(name):
    """The case, with each of the conversions that MATPOWER's files end in applied by name."""
    text = text_of(name)
    base = number(re.search(r"mpc\.baseMVA = (\S+);", text)[1])
    bodies = (re.search(rf"mpc\.{t} = \[(.*?)\]", text, re.S)[1] for t in ("bus", "gen", "branch"))
    bus, gen, branch = (
        np.array([list(map(number, row.split())) for row in re.split("[;\n]", body) if row.strip()])
        for body in bodies
    )
    if "Vbase^2 / Sbase" in text:
        branch[:, 2:4] /= bus[0, 9] ** 2 / base
    if "[PD, QD]) / 1e3" in text:
        bus[:, 2:4] /= 1000
    if "pf = 0.85" in text:
        bus[:, 2:4] = bus[:, [2]] * [0.85, (1 - 0.85**2) ** 0.5]
    return base, bus, gen, branch


def pypower_matrices(base, bus, branch):
    places = {label: place for place, label in enumerate(bus[:, 0])}
    buses = np.zeros((len(bus), idx_bus.bus_cols))
    buses[:, 1:13] = bus[:, 1:13]
    buses[:, 0] = np.arange(len(bus))
    branches = np.zeros((len(branch), idx_brch.branch_cols))
    branches[:, 2:11] = branch[:, 2:11]
    branches[:, :2] = [[places[one], places[other]] for one, other in branch[:, :2]]
    return [sparse.csr_array(matrix) for matrix in makeYbus(base, buses, branches)]


def marked(names, is_quick):
    return [pytest.param(n, marks=[] if is_quick(n) else pytest.mark.exhaustive) for n in names]


def is_small(name):
    return (CASES / f"{name}.m").stat().st_size < 400_000


def test_the_package_has_all_the_cases():
    assert len(NAMES) == 78


@pytest.mark.parametrize("name", marked(NAMES, is_small))
def test_admittances_and_power_flow_agree_with_pypower(name):
    grid = load_grid(str(CASES / f"{name}.m"))
    base, bus, gen, branch = tables(name)
    assert list(grid.terminals.buses) == [f"{label:.0f}" for label in bus[:, 0]]
    switches = np.hypot(branch[:, 2], branch[:, 3]) < 1e-8
    assert switches.sum() == (name == "case16am")
    branch[switches, 10] = 0
    admittance, from_ends, to_ends = pypower_matrices(base, bus, branch)
    nodes = grid.terminals.nodes
    spread = sparse.csr_array((np.ones(len(nodes)), (np.arange(len(nodes)), nodes)))
    for ours, theirs in [
        (grid.admittance, spread.T @ admittance @ spread),
        (grid.ends.currents[0::2], from_ends @ spread),
        (grid.ends.currents[1::2], to_ends @ spread),
    ]:
        assert (abs(ours - theirs).sum(axis=1) <= 1e-12 * abs(theirs).sum(axis=1)).all()

    voltages = grid.state[nodes]
    running = gen[gen[:, 7] > 0]
    places = {label: place for place, label in enumerate(bus[:, 0])}
    sites = np.array([places[label] for label in running[:, 0]])
    wanted = -(bus[:, 2] + 1j * bus[:, 3])
    np.add.at(wanted, sites, running[:, 1] + 1j * running[:, 2])
    excess = spread.T @ (voltages * (admittance @ voltages).conj() - wanted / base)
    holding = bus[sites, 1] > 1
    assert np.abs(np.delete(excess.real, nodes[bus[:, 1] == 3])).max() < 1e-8
    assert np.abs(np.delete(excess.imag, nodes[sites[holding]])).max() < 1e-8
    set_points = dict(zip(sites[holding], running[holding, 5], strict=True))
    assert np.abs(voltages[list(set_points)]) == pytest.approx(list(set_points.values()))


def is_within_3000_buses(name):
    digits = re.search(r"\d{4,}", name)
    return not name.endswith(("0k", "5k", "USA")) and (not digits or int(digits[0]) <= 3000)


@pytest.mark.parametrize("kind", ["phasor", "scada"])
@pytest.mark.parametrize("name", marked(filter(is_within_3000_buses, NAMES), QUICK.__contains__))
def test_exact_measurements_give_back_the_power_flow(name, kind):
    grid = load_grid(str(CASES / f"{name}.m"))
    result = run(grid_problem(grid, synthesise(grid, 0, kind, noise=0)[0], None, 0))
    assert result.converged, result.reason
    assert result.error < 1e-6
