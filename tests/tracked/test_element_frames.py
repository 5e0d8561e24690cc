"""Status and tap on a format that lists elements, in one phase and in three."""

import pytest

from launcher.inputs.formats.detection import load_grid
from tests.formats.pgm.town import town, write
from tests.metering.small_case import PHASORS
from tests.tracked.support import Bench, everywhere, meter, simulated


@pytest.mark.parametrize("three_phase", [False, True])
def test_each_branch_opens_and_each_tap_moves(tmp_path, three_phase):
    write(tmp_path / "input.json", town())
    grid = load_grid(str(tmp_path / "input.json"), three_phase)
    ends, buses, controls = grid.ends, grid.terminals.buses, grid.controls
    rows = {}
    for end, circuit in enumerate(ends.circuits):
        place = buses[ends.terminals[end]], buses[ends.far_terminals[end]], circuit
        rows.setdefault(circuit, meter("status", *place, id=f"status {circuit}"))
        if controls.taps[end] > 0:
            rows.setdefault(place, meter("tap", *place, id=f"tap {end}"))
    bench = Bench(tmp_path, grid, [*everywhere(grid, PHASORS), *rows.values()])
    closed = {row.id: 1 if row.type == "status" else 1.02 for row in rows.values()}
    # The readings are of another grid, so that the estimate depends on every admittance.
    readings = bench.frame()
    frames = [readings | closed | {name: 0} for name in closed if name.startswith("status")]
    assert controls.ideal.any() and 1.02 in closed.values()
    tracked = simulated(bench.problem(), [readings | closed, *frames], cost="wls")
    assert {frame.status for frame in tracked} == {"converged", "partial"}
    bench.compare([readings | closed, *frames], tracked, cost="wls")
