"""Every type of measurement, the rows that are refused, and the verdict on the fit."""

import contextlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from agents.numerics.normalised_residuals import outlier_threshold
from launcher.files.errors import InputError
from launcher.inputs.meters.readings import Kind
from launcher.problems.fit import judge
from launcher.problems.loading.problems import load_problem
from tests.metering.small_case import (
    BUSES,
    LINES,
    PHASORS,
    POLAR,
    SCADA,
    at,
    changed,
    error,
    exact,
    line,
    load,
    run,
    voltages,
    write_case,
    write_meters,
)

ALL, LOADED = range(1, 6), (1, 2, 3, 5)
TYPES = [kind.name for kind in Kind]
TREE = [(1, 2), (3, 2), (3, 4), (5, 4)]


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path)


def flows(kinds):
    return [(kind, near, far) for near, far in TREE for kind in kinds]


def test_units_and_signs_are_those_of_the_manual(case):
    rows = exact(case, [*at([5], TYPES), *[(kind, 5, 4) for kind in TYPES[4:]]])
    read = {kind: value for kind, _, value, *_ in rows[:12]}
    voltage = complex(read["v_re"], read["v_im"])
    current = ((-0.25 - 0.09j) / voltage).conjugate()
    assert (read["p"], read["q"]) == pytest.approx((-25, -9))
    assert complex(read["i_re"], read["i_im"]) == pytest.approx(current)
    assert read["vm"] * np.exp(1j * np.radians(read["va"])) == pytest.approx(voltage)
    assert read["im"] * np.exp(1j * np.radians(read["ia"])) == pytest.approx(current)
    assert complex(read["i_p"], read["i_q"]) == pytest.approx((-0.25 - 0.09j) / abs(voltage))
    assert [row[2] for row in rows[12:]] == pytest.approx([row[2] for row in rows[4:12]])


@pytest.mark.parametrize(
    "places",
    [
        at(ALL, PHASORS),
        at(ALL, SCADA),
        at(LOADED, POLAR) + at([4], ["vm", "va"]),
        at([1], ["v_re", "v_im"]) + flows(["i_re", "i_im"]),
        at([2], ["vm", "va"]) + flows(["im", "ia"]),
        at([3], ["vm"]) + flows(["p", "q"]),
        at([3], ["vm"]) + flows(["i_p", "i_q"]),
        at(ALL, SCADA) + flows(["im"]),
        at(ALL, SCADA) + flows(["i_re", "i_im"]),
        at(LOADED, TYPES) + flows(TYPES[4:]),
    ],
)
@pytest.mark.parametrize("cost", ["l1", "wls"])
def test_any_mix_of_exact_meters_gives_back_the_power_flow(tmp_path, case, places, cost):
    assert error(run(load(tmp_path, case, exact(case, places)), cost=cost), case) < 1e-8


@pytest.mark.parametrize("kind", TYPES)
def test_no_type_is_ignored(tmp_path, case, kind):
    rows = exact(case, [*at(ALL), ("va", 1), (kind, 5)])
    rows[-1][2] += 3 * rows[-1][3]
    assert error(run(load(tmp_path, case, rows), cost="wls"), case) > 1e-6


def test_phasor_angles_need_not_share_the_files_reference(tmp_path, case):
    rows = exact(case, at(ALL, [*SCADA, "va"]))
    plain = voltages(run(load(tmp_path, case, rows)))
    for row in rows[3::4]:
        row[2] = (row[2] + 183 + 180) % 360 - 180
    turned = voltages(run(load(tmp_path, case, rows)))
    assert turned == pytest.approx({n: v * np.exp(1j * np.radians(183)) for n, v in plain.items()})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["p", 2, -30, 0], "sigma must be positive, not 0"),
        (["p", 2, -30, -0.9], "sigma must be positive, not -0.9; a percentage"),
        (["p", 2, -30, ""], "sigma is empty"),
        (["p", 2, 1e200, 1], "beyond the limit"),
        (["p", 2, "much", 1], "value 'much' is not a number"),
        (["p", 22, -30, 1], "unknown bus '22'"),
        (["p", "", -30, 1], "the bus is empty"),
        (["p", 2, -30, 1, 22], "unknown bus '22'"),
        (["freq", 2, 1, 1], "unknown type 'freq'; the types are v_re"),
        (["vm", 2, 1, 1, 3], "to_bus must be empty"),
        (["p", 2, 1, 1, "", 2], "no to_bus"),
    ],
)
def test_a_bad_row_is_named_by_file_line_and_cause(tmp_path, case, row, message):
    with pytest.raises(InputError, match=f"meters.csv, line 17: .*{message}"):
        load(tmp_path, case, [*exact(case, at(ALL)), row])


def test_a_phase_in_a_single_phase_grid_is_refused(tmp_path, case):
    path = tmp_path / "phases.csv"
    path.write_text("type,bus,phase,value,sigma\nvm,1,b,1.0,0.01\n")
    with pytest.raises(InputError, match=r"line 2: .* the grid is single-phase"):
        load_problem(case, path, 1, 0)


def test_an_empty_value_is_skipped_with_a_warning(tmp_path, case):
    problem = load(tmp_path, case, [["p", 2, "", 1], ["q", 2, "NaN", ""], *exact(case, at(ALL))])
    assert problem.notes[0].startswith("Skipped lines 2, 3 of ")
    assert error(run(problem), case) < 1e-8
    with pytest.raises(InputError, match="holds no measurement"):
        run(load(tmp_path, case, [["p", 2, "", 1]]))


def test_a_spreadsheets_spelling_gives_the_same_estimate(tmp_path, case):
    rows = exact(case, at(ALL))
    path = tmp_path / "saved.csv"
    lines = [f" {sigma};{value};x;{bus}.0; {kind.upper()}" for kind, bus, value, sigma, *_ in rows]
    text = "\r\n".join(["Meters", "Sigma;Value;Note;Bus;Type", *lines])
    path.write_text(text.replace(".", ","), "utf-16")
    assert error(run(load_problem(case, path, 2, 0)), case) < 1e-8


CELLS = st.sampled_from([*TYPES, *"123459", "", "-1", "1e308", "1e-14", "nan"]) | st.text(
    max_size=4
)
NUMBERS = st.floats() | st.floats(0.001, 10)
BUS = st.integers(1, 5)
ROWS = st.tuples(st.sampled_from(TYPES), BUS, NUMBERS, NUMBERS, st.just("") | BUS)


@settings(
    derandomize=True,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(ROWS | st.lists(CELLS, min_size=4, max_size=6), max_size=3), st.integers(1, 15))
def test_any_rows_give_a_problem_or_a_clear_error(tmp_path, case, rows, kept):
    path = write_meters(tmp_path, [["vm", 1, 1, 0.01], *rows, *exact(case, at(ALL))[-kept:]])
    with contextlib.suppress(InputError):
        problem = load_problem(case, path, 1, 0)
        assert np.isfinite(problem.subject.fit(problem.start, True).residuals["residual"]).all()


@pytest.fixture
def redundant(case):
    return exact(case, at(ALL) + flows(["p", "q"]))


def test_a_gross_error_is_flagged_alone(tmp_path, case, redundant):
    redundant[4][2] += 8
    result = run(load(tmp_path, case, redundant))
    assert np.flatnonzero(result.residuals["outlier"]).tolist() == [4]
    assert result.residuals["estimate"][4] == pytest.approx(-30, abs=0.3)
    assert result.residuals["residual"][4] == pytest.approx(-40, abs=1.5)
    assert result.fit.startswith("Good fit but for outliers: 1 of 23")
    assert not result.warnings


@pytest.mark.parametrize(("row", "value"), [(3, 110_000), (3, 100), (3, 0), (4, -30_000)])
@pytest.mark.parametrize("areas", [1, 3])
def test_one_wild_reading_is_set_aside(tmp_path, case, redundant, row, value, areas):
    redundant[row][2] = value
    result = run(load(tmp_path, case, redundant, areas))
    assert error(result, case) < 2e-3
    assert np.flatnonzero(result.residuals["outlier"]).tolist() == [row]


def test_a_wild_reading_that_spoils_the_run_is_named(tmp_path, case):
    rows = exact(case, at(ALL))
    rows[13][2] *= 1000
    (warning,) = run(load(tmp_path, case, rows), rounds=50).warnings
    assert warning.endswith("power flow: line 15 (p reads -2.5e+04, against -25).")


def test_a_fit_is_not_called_good_where_a_sign_looks_wrong():
    residuals = np.r_[[9.0] * 3, np.zeros(37)]
    assert judge(residuals, 20, True).verdict.startswith("Good fit but")
    assert judge(residuals, 20, True).doubted().verdict.startswith("Doubtful fit")


def test_a_column_named_to_still_makes_a_flow(tmp_path, case, redundant):
    path = write_meters(tmp_path, redundant)
    path.write_text(path.read_text().replace("to_bus", "To"))
    assert error(run(load_problem(case, path, 2, 0)), case) < 1e-8


def test_live_readings_on_an_isolated_bus_point_to_the_switches(tmp_path, case):
    rows = exact(case, at(ALL))
    cut = write_case(tmp_path, BUSES, changed(LINES, 4, line(4, 5, status=0)), name="cut.m")
    assert (
        "lines 14, 15, 16, because the bus is isolated in the grid file. Yet it reads as live"
        in (load(tmp_path, cut, rows).notes[-1])
    )


def test_a_failed_run_makes_no_claim_about_outliers(tmp_path, case, redundant):
    redundant[4][2] += 8
    result = run(load(tmp_path, case, redundant), rounds=1)
    assert result.status == "not_converged"
    assert not any(result.residuals["outlier"])
    assert (result.fit, result.warnings) == ("", [])


@pytest.mark.parametrize(
    ("kinds", "factor", "cause"),
    [
        ("p q", 0.01, "look like per unit"),
        ("p q", 1000, "look like kW"),
        ("p q", -1, "positive p and q, but"),
        ("q", -1, "positive q, but"),
        ("vm", 110, "looks like kV"),
    ],
)
@pytest.mark.parametrize("cost", ["l1", "wls"])
def test_wrong_units_get_a_warning_with_the_likely_cause(
    tmp_path, case, kinds, factor, cause, cost
):
    rows = exact(case, at(ALL))
    for row in rows:
        if row[0] in kinds.split():
            row[2:4] = row[2] * factor, row[3] * abs(factor)
    (warning,) = run(load(tmp_path, case, rows), rounds=200, cost=cost).warnings
    assert "implausible" in warning
    assert cause in warning


def test_the_verdict_follows_the_residuals():
    noise = np.random.default_rng(0).standard_normal(1000)
    assert judge(noise * 0.7, 500, True).verdict.startswith("Good fit: all 1000")
    assert judge(noise * 1.5, 500, True).verdict.startswith("Loose fit: the noise is about 2.")
    for bad, verdict in [(125, "Good fit but"), (126, "Doubtful fit"), (251, "Poor fit")]:
        assert judge(np.r_[[9.0] * bad, noise[bad:] / 2], 500, True).verdict.startswith(verdict)
    assert judge(noise * 20, 500, True).implausible
    assert judge(noise * 0, 1000, True).verdict.startswith("Unchecked")


@pytest.mark.parametrize("count", [100, 5000])
def test_clean_noise_is_flagged_in_one_set_of_fifty(count):
    sets = np.random.default_rng(0).standard_normal((1000, count))
    assert 0.01 < (np.abs(sets).max(axis=1) > outlier_threshold(count)).mean() < 0.03
