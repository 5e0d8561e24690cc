"""Networks that break other estimators: odd names, shifts, switches, outages and islands."""

from dataclasses import replace

import numpy as np
import pytest

from launcher.files.errors import InputError
from launcher.grid.model import DEAD
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.snapshot import grid_problem
from launcher.problems.loading.problems import load_problem
from tests.metering.small_case import (
    BUSES,
    LINES,
    PHASORS,
    SCADA,
    at,
    bus,
    changed,
    error,
    exact,
    generator,
    line,
    load,
    run,
    voltages,
    write_case,
)

ALL = range(1, 6)


def test_bus_numbers_are_labels(tmp_path):
    plain = write_case(tmp_path)
    names = {1: 70, 2: 2, 3: 9001, 4: 5, 5: 4}
    buses = [[names[row[0]], *row[1:]] for row in reversed(BUSES)]
    lines = [[names[row[0]], names[row[1]], *row[2:]] for row in LINES]
    renamed = write_case(tmp_path, buses, lines, [generator(70)], name="renamed.m")
    rows = [[kind, names[int(number)], *rest] for kind, number, *rest in exact(plain, at(ALL))]
    found = voltages(run(load(tmp_path, renamed, rows)))
    assert [found[str(names[n])] for n in ALL] == pytest.approx(load_grid(plain).state, abs=1e-8)


@pytest.mark.parametrize("kinds", [SCADA, PHASORS])
@pytest.mark.parametrize("shifter", [line(3, 4, shift=150), line(4, 3, shift=-150)])
def test_the_start_carries_a_150_degree_shift(tmp_path, kinds, shifter):
    case = write_case(tmp_path, lines=changed(LINES, 3, shifter))
    problem = load(tmp_path, case, exact(case, at(ALL, kinds)))
    assert problem.subject.estimate(problem.start)["va"] == pytest.approx([0, 0, 0, -150, -150])
    result = run(problem)
    assert error(result, case) < 1e-8
    assert min(result.estimate["vm"]) > 0.9


def test_a_shift_in_a_loop_is_spread_around_it(tmp_path):
    ring = [line(1, 2, shift=9), line(2, 3), line(3, 1), *LINES[3:]]
    angles = np.degrees(load_grid(write_case(tmp_path, lines=ring)).start_angles)
    assert angles == pytest.approx([0, -6, -3, -3, -3])


def test_the_start_is_never_the_files_solution(tmp_path):
    buses = [bus(1, kind=3, angle=30), *([*row[:7], 0.97, 25, *row[9:]] for row in BUSES[1:])]
    case = write_case(tmp_path, buses)
    problem = load(tmp_path, case, exact(case, at(ALL)))
    start = problem.subject.estimate(problem.start)
    assert (start["vm"], start["va"]) == (pytest.approx([1] * 5), pytest.approx([30] * 5))
    assert run(problem).estimate["va"][0] == pytest.approx(30, abs=1e-12)


def busbars(folder, x=0.0):
    """Bus 5's load of 25 MW and 9 Mvar, spread over three busbars."""
    buses = [*BUSES[:4], bus(5, 10, 4), bus(6, 15, 5), bus(7)]
    lines = [*LINES, line(5, 6, 0, x), line(6, 7, 0, x)]
    case = write_case(folder, buses, lines, name="busbars.m")
    rows = exact(case, at(range(1, 5)) + at([5, 6, 7], ["vm"]))
    return case, [
        *rows,
        ["p", 5, -10, 0.3],
        ["q", 5, -4, 0.3],
        ["p", 6, -15, 0.4],
        ["q", 6, -5, 0.4],
    ]


# 1e-6 Ω is 8.3e-9 pu at 110 kV, 2.5e-7 pu at 20 kV and 6.3e-4 pu at 400 V.
@pytest.mark.parametrize("x", [0, 8.3e-9, 2e-8, 2.5e-7, 6.3e-4])
@pytest.mark.parametrize("areas", [1, 3])
def test_joined_busbars_are_all_reported(tmp_path, x, areas):
    case, rows = busbars(tmp_path, x)
    result = run(load(tmp_path, case, rows, areas))
    assert error(result, case) < 1e-8
    assert result.estimate["bus"] == list("1234567")
    assert result.residuals["estimate"] == pytest.approx([row[2] for row in rows], abs=1e-4)


def test_meters_on_joined_busbars_count_once_each(tmp_path):
    case, rows = busbars(tmp_path)
    rows[-2][2] -= 2
    joined = run(load(tmp_path, case, rows), cost="wls")
    summed = [[kind, min(int(number), 5), *rest] for kind, number, *rest in rows[:-4]]
    summed += [["p", 5, -27, 0.5], ["q", 5, -9, 0.5]]
    single = run(load(tmp_path, write_case(tmp_path), summed), cost="wls")
    assert joined.cost == pytest.approx(single.cost)
    assert joined.cost == pytest.approx(np.sum(np.square(joined.residuals["residual"])) / 2)
    assert voltages(joined)["6"] == pytest.approx(voltages(single)["5"], abs=1e-8)


def test_a_second_meter_on_a_busbar_is_not_a_second_load(tmp_path):
    case, rows = busbars(tmp_path)
    assert error(run(load(tmp_path, case, [*rows, rows[-2]]), cost="wls"), case) < 1e-8


def test_part_of_a_joined_injection_is_not_taken_for_the_whole(tmp_path):
    case, rows = busbars(tmp_path)
    problem = load(tmp_path, case, rows[:-2])
    assert any("lines 17, 18, because closed switches" in note for note in problem.notes)
    result = run(problem, cost="wls")
    assert error(result, case) < 1e-8
    assert result.residuals["estimate"][-2:] == [None, None]


def test_joined_busbars_stay_in_one_area(tmp_path):
    case, rows = busbars(tmp_path)
    assert len(set(load(tmp_path, case, rows, 5).subject.sketch().areas[4:])) == 1
    areas = tmp_path / "areas.csv"
    areas.write_text("bus,area\n1,North\n2,North\n3,North\n4,South\n6,South\n")
    problem = load(tmp_path, case, rows, areas)
    assert problem.subject.estimate(problem.start)["area"] == ["North"] * 3 + ["South"] * 4
    areas.write_text(areas.read_text() + "5,North\n")
    with pytest.raises(InputError, match="cannot be parted"):
        load(tmp_path, case, rows, areas)


@pytest.fixture
def parallel(tmp_path):
    extra = [line(2, 5, status=0), line(4, 5, status=0), line(5, 4, r=0.04, x=0.16)]
    return write_case(tmp_path, lines=[LINES[0], *extra[:2], *LINES[1:], extra[2]])


def test_flows_follow_names_past_outages_and_parallel_branches(tmp_path, parallel):
    # The load splits two to one between circuits 2 and 3, as their admittances do.
    flows = [["p", 5, -50 / 3, 0.1, 4, 2], ["q", 5, -6, 0.1, 4, 2], ["p", 5, -25 / 3, 0.1, 4, 3]]
    result = run(load(tmp_path, parallel, exact(parallel, at([1, 2, 3])) + flows), cost="wls")
    assert error(result, parallel) < 1e-8
    assert result.residuals["circuit"][-3:] == ["2", "2", "3"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["p", 4, 1, 0.1, 5], "2 branches join .* give a circuit: '2', '3'"),
        (["p", 4, 1, 0.1, 5, 9], "no circuit '9' .* '1', '2', '3'"),
        (["p", 4, 9, 0.1, 5, 1], "out of service in the grid file, yet its p reads 9"),
        (["p", 1, 1, 0.1, 5], "no branch joins bus '1' to bus '5'"),
    ],
)
def test_a_flow_with_no_clear_branch_is_refused(tmp_path, parallel, row, message):
    with pytest.raises(InputError, match=f"meters.csv, line 2: .*{message}"):
        load(tmp_path, parallel, [row, *exact(parallel, at(ALL))])


def test_an_idle_meter_on_an_open_branch_is_left_out_with_a_warning(tmp_path, parallel):
    problem = load(tmp_path, parallel, [["p", 2, 0.05, 0.1, 5], *exact(parallel, at(ALL))])
    assert problem.notes[0].startswith("Not used: line 2, because")
    assert error(run(problem), parallel) < 1e-8


def test_dead_buses_are_marked_and_the_rest_estimated(tmp_path):
    buses = [bus(9, 5, 1), *BUSES, bus(6, 5, 1), bus(7, 5, 1), bus(8, kind=4)]
    case = write_case(tmp_path, buses, [line(6, 7), *LINES, line(5, 6, status=0), line(5, 8)])
    problem = load(tmp_path, case, [["vm", 7, 0, 0.01], *exact(case, at(ALL))])
    result = run(problem)
    assert error(result, case) < 1e-8
    assert result.estimate["status"] == ["isolated"] + ["estimated"] * 5 + ["isolated"] * 3
    assert {result.estimate[name][0] for name in ("area", "v_re", "v_im", "vm", "va")} == {None}
    assert "buses '9', '6', '7', '8'" in problem.notes[0]
    assert run(load_problem(case, None, 2, 0)).converged


def test_each_live_island_keeps_its_own_reference(tmp_path):
    buses = [*BUSES, bus(6, 10, 2), bus(7, kind=2, angle=12)]
    case = write_case(tmp_path, buses, [*LINES, line(6, 7)], [generator(1), generator(7)])
    result = run(load(tmp_path, case, exact(case, [*at(range(1, 8)), ("va", 3)])))
    assert error(result, case) < 1e-8
    assert result.estimate["va"][6] == pytest.approx(12)
    assert "status" not in result.estimate


def test_an_island_whose_generator_is_off_is_dead(tmp_path):
    stopped = changed(generator(7), 7, 0)
    buses, lines = [*BUSES, bus(6, 10, 2), bus(7, kind=3)], [*LINES, line(6, 7)]
    grid = load_grid(write_case(tmp_path, buses, lines, [generator(1), stopped]))
    assert grid.terminals.nodes.tolist() == [0, 1, 2, 3, 4, DEAD, DEAD]


def test_a_bus_with_no_coordinates_is_drawn_at_its_neighbour(tmp_path):
    grid = load_grid(write_case(tmp_path))
    places = np.array([[0, 0], [1, 0], [1, 1], [np.nan] * 2, [np.nan] * 2])
    grid = replace(grid, terminals=replace(grid.terminals, coordinates=places))
    sketch = grid_problem(grid, synthesise(grid, 0)[0], 1, 0).subject.sketch()
    assert sketch.coordinates == [(0, 0), (1, 0), (1, 1), (1, 1), (1, 1)]
    assert sketch.edges == [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)]
