"""Exact values, meters that are switched off, and files that hold more than one time."""

import pytest

from launcher.files.errors import InputError
from launcher.inputs.meters.meter_table import read_meters
from tests.metering.small_case import at, error, exact, load, run, voltages, write_case


@pytest.mark.parametrize("cost", ["l1", "wls"])
@pytest.mark.parametrize("sigma", [1e-9, 1e-12, 1e-30, 1e-300])
def test_a_tiny_sigma_is_an_exact_value(tmp_path, sigma, cost):
    case = write_case(tmp_path)
    rows = exact(case, at([1, 2, 3, 5]))
    for index, row in enumerate(rows):
        row[2] += (-1) ** index * row[3]
    rows += [["p", 4, 0, sigma], ["q", 4, 0, sigma], ["vm", 1, 1.02, sigma], ["va", 1, 0, sigma]]
    problem = load(tmp_path, case, rows)
    result = run(problem, cost=cost)
    assert error(result, case) < 3e-3
    assert voltages(result)["1"] == pytest.approx(1.02, abs=1e-8)
    assert result.residuals["estimate"][-4:-2] == pytest.approx([0, 0], abs=1e-6)
    assert not any(result.residuals["outlier"])
    assert any("Taken as exact" in note for note in problem.notes) == (sigma < 1e-9)


@pytest.mark.parametrize("sigma", ["inf", "Inf", "+Infinity", "∞", "1e99", "1E+308"])
def test_an_infinite_sigma_switches_a_meter_off(tmp_path, sigma):
    case = write_case(tmp_path)
    problem = load(tmp_path, case, [["p", 2, "broken", sigma], *exact(case, at(range(1, 6)))])
    assert "Skipped line 2" in problem.notes[0]
    assert error(run(problem), case) < 1e-8


def test_a_meter_that_is_off_determines_nothing(tmp_path):
    case = write_case(tmp_path)
    rows = exact(case, at([1, 2, 3]))
    with pytest.raises(InputError, match="not observable"):
        load(tmp_path, case, [*rows, ["p", 5, -25, "inf"], ["q", 5, -9, "inf"]])
    with pytest.raises(InputError, match="every meter is switched off"):
        load(tmp_path, case, [["p", 5, -25, "inf"]])


def stamped(folder, heading, rows):
    lines = [f"{stamp},vm,{bus},1,0.01" for stamp, bus in rows]
    (folder / "m.csv").write_text("\n".join([f"{heading},type,bus,value,sigma", *lines]))
    return folder / "m.csv"


@pytest.mark.parametrize(
    ("heading", "first", "second", "again"),
    [
        ("Time Stamp", "2026-02-03T08:00:00.00Z", "2026-02-03T08:00:00.02Z", "123"),
        ("time", "03.02.2026 08:00", "03.02.2026 08:15", "2"),
        ("time", "1770105600000", "1770106500000", "2"),
        ("time", "0", "1", "123"),
        ("time", "morning", "evening", "3"),
        ("date,time", "2/3/26,8:00", "2/4/26,8:00", "1"),
    ],
)
def test_the_same_meters_at_two_times_are_refused(tmp_path, heading, first, second, again):
    rows = [(first, bus) for bus in "123"] + [(second, bus) for bus in again]
    with pytest.raises(InputError, match=r"line 5: the meter of line \d.*--series") as refusal:
        read_meters(stamped(tmp_path, heading, rows))
    assert all(stamp.replace(",", " ") in str(refusal.value) for stamp in (first, second))


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("time", [("08:00:01", 1), ("08:00:02", 2), ("08:03:00", 3)]),
        ("time", [("08:00:59", 1), ("08:01:00", 2), ("08:01:01", 3), ("08:01:02", 1)]),
        ("time", [("08:00", 1), ("08:00", 1)]),
        ("time", [("2026-02-03T08:00Z", 1), ("2026-02-03T09:00+01:00", 1)]),
        ("id,time", [("main,08:00:00", 1), ("check,08:00:01", 1)]),
    ],
)
def test_one_scan_is_a_snapshot_whatever_its_stamps(tmp_path, heading, rows):
    assert len(read_meters(stamped(tmp_path, heading, rows))[0]) == len(rows)
