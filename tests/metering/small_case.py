"""A five-bus MATPOWER case to bend, and ways to meter and solve it."""

import copy

import numpy as np

from launcher.files.tables import write_table
from launcher.grid.model import Meter
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_table import locate
from launcher.inputs.meters.readings import true_values
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.problems.loading.problems import load_problem
from launcher.run.simulator import simulate

SCADA = ("vm", "p", "q")
PHASORS = ("v_re", "v_im", "i_re", "i_im")
POLAR = ("vm", "va", "im", "ia")
SIGMAS = {"p": 0.2, "q": 0.2, "va": 0.05, "ia": 0.2}


def bus(number, p=0.0, q=0.0, kind=1, angle=0.0):
    return [number, kind, p, q, 0, 0, 1, 1, angle, 110, 1, 1.1, 0.9]


def line(one, other, r=0.02, x=0.08, b=0.0, tap=0, shift=0, status=1):
    return [one, other, r, x, b, 0, 0, 0, tap, shift, status, -360, 360]


def generator(number, p=0.0):
    return [number, p, 0, "Inf", "-Inf", 1.02, 100, 1, 300, 0]


# A ring 1-2-3, and a spur 3-4-5. Bus 4 has nothing connected.
BUSES = [bus(1, kind=3), bus(2, 30, 10), bus(3, 20, 8), bus(4), bus(5, 25, 9)]
LINES = [line(1, 2, b=0.03), line(2, 3), line(1, 3, x=0.12), line(3, 4), line(4, 5)]


def case_text(buses=BUSES, lines=LINES, generators=None, statements=""):
    tables = {"bus": buses, "gen": generators or [generator(1)], "branch": lines}
    text = "function mpc = small\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in tables.items():
        body = "".join("\t" + "\t".join(map(str, row)) + ";\n" for row in rows)
        text += f"mpc.{name} = [\n{body}];\n"
    return text + statements


def write_case(folder, *tables, name="small.m", **changes):
    path = folder / name
    path.write_text(case_text(*tables, **changes))
    return str(path)


def changed(rows, index, row):
    rows = copy.deepcopy(rows)
    rows[index] = row
    return rows


def at(buses, kinds=SCADA):
    return [(kind, number) for number in buses for kind in kinds]


def exact(topology, places):
    """A CSV row for each (type, bus, to_bus, circuit), with the power flow's value."""
    grid = load_grid(topology)
    meters = [Meter(kind, str(number), 0, 1, *map(str, far)) for kind, number, *far in places]
    values = true_values(grid, locate(grid, meters, None), grid.state)
    return [
        [meter.type, meter.bus, value, SIGMAS.get(meter.type, 0.002), meter.to_bus, meter.circuit]
        for meter, value in zip(meters, values.tolist(), strict=True)
    ]


def write_meters(folder, rows):
    path = folder / "meters.csv"
    columns = zip(*([*row, "", ""][:6] for row in rows), strict=True)
    names = ("type", "bus", "value", "sigma", "to_bus", "circuit")
    write_table(path, dict(zip(names, columns, strict=True)))
    return path


def load(folder, topology, rows, areas=2, **options):
    return load_problem(topology, write_meters(folder, rows), areas, 0, **options)


def run(problem, rounds=1000, **settings):
    return simulate(make_job(problem, Settings.of(loss=0.3, **settings)), rounds)


def voltages(result):
    rows = zip(*(result.estimate[name] for name in ("bus", "v_re", "v_im")), strict=True)
    return {number: complex(re, im) for number, re, im in rows if re is not None}


def error(result, topology):
    """How far a converged run ended from the power flow."""
    assert result.converged, result.reason
    grid = load_grid(topology)
    nodes = dict(zip(grid.terminals.buses, grid.terminals.nodes, strict=True))
    return np.max([abs(v - grid.state[nodes[number]]) for number, v in voltages(result).items()])
