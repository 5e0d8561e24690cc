"""The reader of MATPOWER files: its arithmetic, and what it refuses."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from launcher.files.errors import InputError
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.formats.matpower.case_file import read_case
from launcher.inputs.formats.matpower.statements import read_workspace
from launcher.problems.loading.problems import load_problem
from tests.metering.small_case import (
    BUSES,
    LINES,
    bus,
    case_text,
    changed,
    generator,
    line,
    write_case,
)

SEEDED = settings(
    derandomize=True,
    deadline=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
FIRST_STATEMENT_LINE = case_text().count("\n") + 1


def value_of(text):
    return read_workspace(text, Path("case.m")).fields["x"].tolist()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("mpc.x = 50/4", [[12.5]]),
        ("mpc.x = -2^2 + 2^-1 * 4", [[-2]]),
        ("mpc.x = 2^3^2", [[64]]),
        ("mpc.x = 1 - 2 - 3, y = 8", [[-4]]),
        ("mpc.x = [1 -2, 3 - 4, 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("mpc.x = [1 - 2]", [[-1]]),
        ("a = 2; mpc.x = [a (3) (a -1)]", [[2, 3, 1]]),
        ("mpc.x = [12/sqrt(4) -Inf\n 1d2 .5 ... the rest; 9\n;]", [[6, -np.inf], [100, 0.5]]),
        ("mpc.x = [1 2 % 3 ] it's\n 3 4];", [[1, 2], [3, 4]]),
        ("mpc.x = [1 2]; mpc.x = [mpc.x; 2.*mpc.x.^2]", [[1, 2], [2, 8]]),
        ("mpc.x = [1 2 3; 4 5 6]; mpc.x(end, 2:end) = 0", [[1, 2, 3], [4, 0, 0]]),
        ("mpc.x = [1 2]; y = mpc.x; y(1, 1) = 5;", [[1, 2]]),
        ("mpc.name = {'50% }'; 'it''s ...'}; mpc.x = 1", [[1]]),
        ("mpc.x = 1\n%{\nmpc.x = 2\n%{\n%}\nmpc.x = 3\n%}", [[1]]),
        ("mpc.x = 1\nif 0\n if 1, k = f(a(end)); end\n mpc.x = 2;\nend", [[1]]),
        ("if 0, mpc.x = 1; elseif 2, mpc.x = 2; else, mpc.x = 3; end", [[2]]),
        ("if 0\n mpc.x = 1;\nelse\n mpc.x = 3;\nend", [[3]]),
        ("[a, ~, c] = idx_brch; define_constants; mpc.x = [c ANGMIN PF]", [[3, 12, 14]]),
        ("function s = mine\ns.x = 4;\nend\n", [[4]]),
        ("function\xa0s\xa0=\xa0pasted\ns.x = [1\xa02];", [[1, 2]]),
        ("function [baseMVA, x] = old\nx = 4;\nreturn;\nx = 5;", [[4]]),
    ],
)
def test_arithmetic_follows_matlab(text, value):
    assert value_of(text) == value


def test_trailing_conversions_apply_in_order(tmp_path):
    statements = """define_constants;
        Zbase = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / Zbase;
        mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
        mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(0.8));
        mpc.bus(:, PD) = mpc.bus(:, PD) * 0.8;"""
    _, buses, branches = read_case(Path(write_case(tmp_path, statements=statements)))
    assert buses.injections[1] == pytest.approx(-(0.024 + 0.018j) / 100)
    assert branches.impedances[0] == pytest.approx((0.02 + 0.08j) / 121)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc = 3;",
        "mpc.bus(:, 3) = rand(5, 1);",
        "disp('hello')",
        "for k = 1:3, mpc.bus(k, 3) = 0; end",
        "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;",
        "mpc.branch(2, :) = [];",
        "mpc.bus(9, 3) = 1;",
        "mpc.bus(3) = 1;",
        "mpc.bus = mpc.bus';",
        "x = mpc.bus * mpc.bus;",
        "x = 3i;",
        "if 1, load other; end",
        "if 0",
        "x = 1:1e12;",
        "x = " + "(" * 500,
        "x = 1:2e7; x = [x x];",
    ],
    ids=lambda statement: statement[:30],
)
def test_a_statement_that_is_not_understood_is_refused_by_line(tmp_path, statement):
    with pytest.raises(InputError, match=rf"small\.m, line {FIRST_STATEMENT_LINE}: "):
        load_grid(write_case(tmp_path, statements=statement))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buses": changed(BUSES, 2, bus(2))}, "line 7: .* lists bus 2 a second time"),
        ({"buses": changed(BUSES, 2, bus(3.5))}, "line 7: .* 3.5, which is not whole"),
        ({"buses": changed(BUSES, 2, bus(3, "NaN"))}, "line 7: .* nan for PD"),
        ({"buses": changed(BUSES, 2, bus(3, kind=7))}, "line 7: .* type 7"),
        ({"buses": changed(BUSES, 2, bus(3)[:-1])}, "line 7: the row has 12 values"),
        ({"buses": changed(BUSES, 0, bus(1))}, "reference bus or a generator"),
        ({"generators": [generator(9)]}, "line 12: .* names bus 9"),
        ({"lines": changed(LINES, 1, line(2, 8))}, "line 16: .* names bus 8"),
        ({"lines": changed(LINES, 1, line(2, 2))}, "line 16: .* joins bus 2 to itself"),
        ({"lines": changed(LINES, 1, line(2, 3, 0, 0, tap=1.1))}, "line 16: .* no impedance"),
        ({"lines": [row[:4] for row in LINES]}, "has 4 columns"),
        ({"lines": []}, "gives no mpc.branch"),
        ({"statements": "mpc.bus3p = [1 3];"}, "bus3p is not read"),
        ({"statements": "mpc.baseMVA = 0;"}, "baseMVA must be"),
        ({"statements": "mpc.bus(:, 3) = mpc.bus(:, 3) * 1e3;"}, "power flow does not converge"),
    ],
)
def test_a_bad_table_gets_a_clear_message(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_problem(write_case(tmp_path, **changes), None, None, 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, line_end):
    path = tmp_path / "SAVED.M"
    path.write_bytes(("% Zürich\n" + case_text()).replace("\n", line_end).encode(encoding))
    assert (load_grid(str(path)).state == load_grid(write_case(tmp_path)).state).all()


@pytest.mark.parametrize(
    ("topology", "message"),
    [
        ("IEEE-123", "did you mean 'ieee123'"),
        ("sensor", "did you mean 'sensors'"),
        ("small", "did you mean 'small.m'"),
        ("", "unknown topology"),
        ("x" * 5000, "unknown topology"),
        ("missing.m", "no such file"),
        ("missing.raw", "no such file"),
        ("notes.txt", "is not a kind of grid file"),
        (".", "is a folder"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_topology_is_explained(tmp_path, monkeypatch, topology, message):
    monkeypatch.chdir(tmp_path)
    write_case(tmp_path)
    (tmp_path / "notes.txt").write_text("Bus 7 is new.")
    with pytest.raises(InputError, match=message):
        load_grid(topology)


WORDS = "mpc.bus mpc.branch mpc.gen mpc.baseMVA mpc x if else end sqrt Inf NaN 0 1 2 1e308 1e-320"
PIECES = st.sampled_from([*WORDS.split(), *"[](){}:;,=+-*/^'\"%.~ \n", "...", "(:, 3)", "[]"])


@SEEDED
@given(st.text() | st.lists(PIECES, max_size=25).map("".join))
def test_any_statement_gives_a_grid_or_a_clear_error(tmp_path, statements):
    path = tmp_path / "any.m"
    path.write_bytes(case_text(statements=statements).encode(errors="replace"))
    with contextlib.suppress(InputError):
        assert np.isfinite(load_grid(str(path)).admittance.data).all()


@SEEDED
@given(st.lists(st.tuples(st.integers(0, 200), PIECES | st.floats().map(str)), max_size=3))
def test_any_damage_gives_a_problem_or_a_clear_error(tmp_path, damage):
    cells = case_text().split("\t")
    for place, piece in damage:
        cells[place % len(cells)] = piece
    path = tmp_path / "any.m"
    path.write_text("\t".join(cells))
    with contextlib.suppress(InputError):
        assert np.isfinite(load_problem(str(path), None, 1, 0).start).all()


@SEEDED
@given(st.lists(st.lists(st.floats(allow_nan=False), min_size=3, max_size=3), min_size=1))
def test_both_table_readers_give_back_every_number(rows):
    body = "\n".join(" ".join(map(repr, row)).replace("inf", "Inf") for row in rows)
    assert value_of(f"mpc.x = [{body}]") == value_of(f"mpc.x = [{body} []]") == rows
