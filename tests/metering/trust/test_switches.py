"""A switch that the grid file has wrong is named, and the meters around it are not blamed."""

import numpy as np
import pytest

import rbj
from launcher.problems.findings import WrongSwitch
from tests.metering.small_case import BUSES, LINES, at, bus, changed, exact, line, load, write_case

MESH = [*LINES, line(2, 5, x=0.2)]
FLOWS = [(kind, *ends) for ends in [(1, 2), (1, 3), (3, 4), (4, 5)] for kind in "pq"]
ON_THE_TIE = [("p", 2, 5), ("q", 2, 5)]
OPEN_TIE = changed(MESH, 5, line(2, 5, x=0.2, status=0))


def estimate(folder, field, filed, places, buses=BUSES, spoil=None, **options):
    rows = exact(write_case(folder, buses, field, name="field.m"), places)
    noise = np.random.default_rng(0).standard_normal(len(rows))
    for number, (row, error) in enumerate(zip(rows, noise, strict=True)):
        row[2] += row[3] * (error / 2 + (spoil or {}).get(number, 0))
    return rbj.simulate(load(folder, write_case(folder, buses, filed), rows), **options)


@pytest.mark.parametrize("cost", ["l1", "wls"])
@pytest.mark.parametrize("tie", [[], ON_THE_TIE], ids=["unmetered", "metered"])
def test_a_line_that_is_open_in_the_field(tmp_path, tie, cost):
    result = estimate(tmp_path, OPEN_TIE, MESH, [*at(range(1, 6)), *FLOWS, *tie], cost=cost)
    assert result.findings.wrong_switches == (WrongSwitch("2", "5", "1", closed=False),)
    assert "between buses '2' and '5' is open" in result.fit and len(result.warnings) == 1
    assert result.outliers == 0 and not any(result.residuals["outlier"])


def test_a_line_that_is_closed_in_the_field(tmp_path):
    result = estimate(tmp_path, MESH, OPEN_TIE, [*at(range(1, 6)), *FLOWS])
    assert result.findings.wrong_switches == (WrongSwitch("2", "5", "1", closed=True),)


def test_a_coupler_that_is_open_in_the_field(tmp_path):
    buses, lines = [*BUSES, bus(6, 15, 5)], [*LINES, line(2, 6)]
    field, filed = ([*lines, line(5, 6, 0, 0, status=status)] for status in (0, 1))
    places = [*at(range(1, 7)), *FLOWS, ("p", 2, 6), ("q", 2, 6)]
    result = estimate(tmp_path, field, filed, places, buses)
    assert result.findings.wrong_switches == (WrongSwitch("5", "6", "1", closed=False),)


def test_a_bad_meter_elsewhere_keeps_its_flag(tmp_path):
    places = [*at(range(1, 6)), *FLOWS, *ON_THE_TIE]
    result = estimate(tmp_path, OPEN_TIE, MESH, places, spoil={0: 25})
    assert len(result.findings.wrong_switches) == 1
    assert np.flatnonzero(result.residuals["outlier"]).tolist() == [0]


def test_readings_that_were_rejected_stay_flagged(tmp_path):
    places = [*at(range(1, 6)), *FLOWS, *ON_THE_TIE]
    result = estimate(tmp_path, OPEN_TIE, MESH, places, reject_outliers=True)
    assert len(result.findings.wrong_switches) == 1 and result.outliers >= 2


def test_a_flow_meter_that_reads_nothing_is_not_taken_for_an_open_line(tmp_path):
    case = write_case(tmp_path, BUSES, MESH)
    rows = exact(case, [*at(range(1, 6)), *FLOWS, *ON_THE_TIE])
    rows[-1][2] = rows[-2][2] = 0
    result = rbj.simulate(load(tmp_path, case, rows))
    assert result.findings.wrong_switches == () and result.residuals["outlier"][-2:] == [True] * 2
