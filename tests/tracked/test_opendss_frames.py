"""Status and tap on three-phase grids."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from launcher.files.errors import InputError
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_ids import as_meters
from launcher.inputs.meters.positions import with_positions
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.loading.grids import tracked_problem
from tests.metering.small_case import PHASORS, SCADA
from tests.tracked.support import Bench, everywhere, meter

pytest.importorskip("opendssdirect")

DATA = Path(__file__).parents[1] / "data" / "opendss"
OK, PARTIAL = "converged", "partial"
# OpenDSS gives the buses behind a line that is not enabled the first base in its list.
MORE = """
New Line.loop bus1=yard bus2=works linecode=overhead length=5 units=km enabled=no
New Line.spur bus1=square bus2=hut linecode=overhead length=1 units=km enabled=no
New Load.hut bus1=hut kv=11 kw=90
Edit Transformer.booster wdg=2 tap=1.05
Set ControlMode=off
"""
POSITIONS = [
    meter("status", "quarry", "works", id="tie"),
    meter("status", "yard", "works", id="loop"),
    meter("status", "square", "hut", id="spur"),
    meter("status", "mill", "works", id="breaker"),
    *(meter("status", "square", "mill", "line.mill_lane", k, id=f"lane {k}") for k in "abc"),
    meter("tap", "boosted", "square", phase="b", id="booster"),
    meter("tap", "grid", "yard", id="station"),
]


def village(folder, name="village.dss", before="", after=""):
    shutil.copy(DATA / "wires.dss", folder)
    text = (
        (DATA / "village.dss").read_text().replace("Set Voltage", MORE + before + "\nSet Voltage")
    )
    (folder / name).write_text(text.replace("\nSolve", f"\n{after}\nSolve"))
    return folder / name


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    return load_grid(str(village(tmp_path_factory.mktemp("village"))))


def test_rows_do_what_commands_do(tmp_path, grid):
    bench = Bench(tmp_path, grid, [*everywhere(grid, PHASORS), *POSITIONS])
    before = (
        "Enable Line.loop\nEnable Line.spur\nEdit Transformer.booster wdg=2 tap=0.975\n"
        "Edit Transformer.station wdg=1 tap=1.025"
    )
    after = "Close Line.tie term=1\nOpen Line.mill_lane 1 2\nOpen Line.mill_lane 2 2"
    positions = {"tie": 1, "loop": 1, "spur": 1, "lane b": 0, "booster": 0.975, "station": 1.025}
    points = bench.check_against_file(positions, village(tmp_path, before=before, after=after))
    assert np.abs(np.hypot(*points.T) - 1).max() < 0.15


@pytest.mark.parametrize(("kinds", "cost"), [(PHASORS, "l1"), (SCADA, "wls")])
def test_frames_follow_switches_phases_and_regulators(tmp_path, grid, kinds, cost):
    flows = [
        meter(kind, "square", "mill", "line.mill_lane", k) for kind in kinds[-2:] for k in "ab"
    ]
    bench = Bench(tmp_path, grid, [*everywhere(grid, kinds), *flows, *POSITIONS], areas=3)
    moved = {"tie": 1, "lane b": 0, "booster": 1.1, "station": 0.975, "spur": 1}
    frames = [bench.frame(lost=0.01), bench.frame(moved, turn=170)]
    frames += [bench.frame(moved | {"breaker": 0, "loop": loop}, turn=-100) for loop in (0, 1)]
    bench.check(frames, [OK, OK, PARTIAL, OK], cost=cost)


@pytest.mark.parametrize(
    ("name", "position", "value"),
    [
        ("four-wire", meter("status", "p2", "p3", id="moved"), 0),
        ("four-wire", meter("tap", "p0", "grid", id="moved"), 1.05),
        ("delta", meter("tap", "b", "a", "transformer.cb", id="moved"), 1.075),
    ],
)
def test_meters_between_conductors(tmp_path, name, position, value):
    grid = load_grid(str(DATA / f"{name}.dss"))
    meters = as_meters(grid, synthesise(grid, 0, "scada")[0])
    bench = Bench(tmp_path, grid, [*meters, position], zero_injections=True)
    frames = [bench.frame(), bench.frame(without=[m.id for m in meters if m.bus in ("p2", "a")])]
    frames.append(bench.frame({"moved": value}))
    bench.check(frames, [OK, OK, OK if value else PARTIAL], cost="wls")


def test_a_voltage_between_phases_has_the_line_to_line_base(tmp_path, grid):
    meters = [meter("vm", "mill", phase="ab"), meter("vm", "mill", phase="a")]
    meters += [meter("im", "mill", phase="ab"), meter("vm", "hut", phase="a"), *POSITIONS]
    tracked, volts = tracked_problem(Bench(tmp_path, grid, meters).problem()), 11e3 / np.sqrt(3)
    assert list(map(tracked.base, range(4))) == pytest.approx([11e3, volts, 1e6 / volts, volts])


def test_rows_that_name_no_one_thing_are_refused(grid):
    for row, message in [
        (meter("status", "square", "mill"), "2 branches join .* 'line.mill_lane_2'"),
        (meter("status", "square", "boosted", phase="a"), "no branch joins .* in phase 'a'"),
        (meter("tap", "square", "church"), "has no winding"),
    ]:
        with pytest.raises(InputError, match=message):
            with_positions(grid, [row], None)
