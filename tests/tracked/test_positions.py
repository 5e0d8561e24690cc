"""Rows of `status` and `tap` in a snapshot."""

import numpy as np
import pytest

import rbj
from launcher.inputs.formats.detection import load_grid
from launcher.problems.loading.grids import tracked_problem
from tests.metering.small_case import (
    BUSES,
    LINES,
    SCADA,
    at,
    bus,
    changed,
    exact,
    line,
    load,
    write_case,
)
from tests.tracked.support import Bench, everywhere, meter


def test_rows_do_what_edits_of_a_case_do(tmp_path):
    buses = [*BUSES, bus(6, 4, 1), bus(7, 3, 1), bus(8, 2, 1)]
    more = [line(5, 6, 0, 0, status=0), line(2, 7, status=0), line(2, 8)]
    grid = load_grid(write_case(tmp_path, buses, LINES + more))
    rows = [meter("status", *pair, id=str(pair)) for pair in ((2, 1), (5, 6), (2, 7), (8, 2))]
    rows += [meter("tap", 3, 4, id="near"), meter("tap", 5, 4, id="far")]
    positions = {"(2, 1)": 0, "(5, 6)": 1, "(2, 7)": 1, "(8, 2)": 0, "near": 0.97, "far": 1.04}
    lines = changed(changed(LINES, 0, line(1, 2, status=0)), 3, line(3, 4, tap=0.97))
    lines = [*lines[:4], line(5, 4, tap=1.04), line(5, 6, 0, 0), line(2, 7), line(2, 8, status=0)]
    bench = Bench(tmp_path, grid, [*everywhere(grid, SCADA), *rows])
    points = bench.check_against_file(positions, write_case(tmp_path, buses, lines, name="new.m"))
    assert np.isnan(points[:, 0]).tolist() == [False] * 7 + [True]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["status", 1, 2, "", 2]], "line 17: a status is 1 for closed or 0 for open, not 2"),
        ([["tap", 3, -4, "", 4]], "line 17: a tap is the winding's ratio"),
        ([["tap", 3, 1, "", 4], ["tap", 3, 1.1, "", 4]], "line 18: .* line 17 gives it 1"),
        ([["status", 1, 1, ""]], "line 17: a status belongs to a branch"),
        ([["status", 1, 1, "", 5]], "line 17: no branch joins bus '1' to bus '5'"),
        ([["status", 1, 1, "", 2, 3]], "line 17: no circuit '3'"),
        ([["status", 1, 0, "", 2], ["status", 1, 0, "", 3]], "rows applied, .* no branch in"),
    ],
)
def test_a_bad_row_is_refused(tmp_path, rows, message):
    case = write_case(tmp_path)
    with pytest.raises(rbj.InputError, match=message):
        load(tmp_path, case, exact(case, at(range(1, 6))) + rows)


def test_a_flow_on_a_branch_that_a_status_opens_is_left_out(tmp_path):
    case = write_case(tmp_path)
    rows = [*exact(case, [*at(range(1, 6)), ("p", 1, 2)]), ["status", 1, 0, "", 2]]
    assert "Not used: line 17" in " ".join(load(tmp_path, case, rows).notes)


def test_an_area_is_handed_only_the_switches_that_it_depends_on(tmp_path):
    grid = load_grid("ieee123")
    rows = [meter("status", 13, 152, id="trunk"), meter("status", 97, 197, id="twig")]
    tracked = tracked_problem(
        Bench(tmp_path, grid, everywhere(grid, SCADA) + rows, areas=None).problem()
    )
    areas = dict(zip(grid.terminals.buses, grid.terminals.areas.tolist(), strict=True))
    handed = {
        number: {tracked.meters[k] for k in tracked.meters_of[areas[number]]}
        for number in ("1", "60", "300")
    }
    for number, wanted in ("1", set()), ("60", {"trunk"}), ("300", {"trunk", "twig"}):
        assert {one.id for one in handed[number] if one.type == "status"} == wanted
        measured = {one.bus for one in handed[number] if one.type != "status"} - {"149"}
        assert {areas[bus] for bus in measured} == {areas[number]}
