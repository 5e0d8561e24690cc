"""The check that refuses a set of meters which leaves a voltage undetermined."""

from dataclasses import fields

import numpy as np
import pytest

from launcher.files.errors import InputError
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.readings import Kind, Readings
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.compiler.observability import jacobian_at, undetermined_nodes
from launcher.problems.compiler.one_frame import compile_frame
from launcher.problems.grids.snapshot import grid_problem
from tests.metering.small_case import (
    BUSES,
    PHASORS,
    SCADA,
    at,
    bus,
    changed,
    error,
    exact,
    line,
    load,
    run,
    write_case,
)
from tests.support import CASES


def only(readings, kept):
    return Readings(*(getattr(readings, field.name)[kept] for field in fields(Readings)))


def test_enough_meters_by_count_can_still_leave_a_gap(tmp_path):
    case = write_case(tmp_path)
    rows = exact(case, at([1, 2]) * 3 + [("p", 4, 5), ("q", 4, 5), ("vm", 4)])
    with pytest.raises(InputError, match=r"meters\.csv: .* voltage at buses '4', '5'\. Add"):
        load(tmp_path, case, rows)


@pytest.mark.parametrize("kinds", [SCADA, PHASORS])
def test_a_zero_injection_closes_the_gap_by_a_flag(tmp_path, kinds):
    case = write_case(tmp_path)
    rows = exact(case, at([1, 2, 3], kinds))
    with pytest.raises(InputError, match=r"at bus '5'\..*--zero-injections"):
        load(tmp_path, case, rows)
    result = run(load(tmp_path, case, rows, zero_injections=True))
    assert error(result, case) < 1e-8
    assert len(result.residuals["type"]) == len(rows)


def test_the_flag_is_harmless_where_every_bus_has_a_load(tmp_path):
    case = write_case(tmp_path, changed(BUSES, 3, bus(4, 5, 1)))
    rows = exact(case, at(range(1, 6)))
    assert error(run(load(tmp_path, case, rows, zero_injections=True)), case) < 1e-8
    with pytest.raises(InputError, match=r"at bus '5'\. Add meters there or next to them\. --p"):
        load(tmp_path, case, rows[:9], zero_injections=True)


@pytest.mark.parametrize("kind", ["phasor", "scada"])
def test_a_stiff_chain_is_observable_until_one_meter_goes(tmp_path, kind):
    buses = [bus(1, kind=3), *(bus(n, 0.05, 0.01) for n in range(2, 301))]
    lines = [line(n, n + 1, *((0, 2e-8) if n % 3 else (0.005, 0.01))) for n in range(1, 300)]
    grid = load_grid(write_case(tmp_path, buses, lines))
    readings = synthesise(grid, 0, kind, noise=0)[0]
    voltage, first = readings.kinds <= Kind.va, readings.terminals == 0
    minimal = voltage == first
    assert len(grid_problem(grid, only(readings, minimal), 1, 0).start) == minimal.sum()
    with pytest.raises(InputError, match="not observable"):
        grid_problem(grid, only(readings, minimal & (readings.terminals != 150)), 1, 0)


@pytest.mark.parametrize("kind", ["phasor", "scada"])
@pytest.mark.parametrize("name", ["case33bw", "case57", "case89pegase"])
def test_the_buses_named_are_those_that_a_dense_svd_finds(name, kind):
    grid = load_grid(str(CASES / f"{name}.m"))
    everything = synthesise(grid, 0, kind)[0]
    gaps = []
    for seed, share in enumerate(np.linspace(0.5, 0.95, 10)):
        kept = np.random.default_rng(seed).random(len(everything)) < share
        formulation = compile_frame(grid, only(everything, kept)).formulation
        model = formulation.model
        jacobian = jacobian_at(model, formulation.start).toarray()
        _, values, basis = np.linalg.svd(jacobian / np.linalg.norm(jacobian, axis=1)[:, None])
        involvement = np.linalg.norm(basis[(values > 1e-13).sum() :], axis=0)
        named = set(undetermined_nodes(formulation))
        assert set(formulation.nodes[involvement > 1e-4]) <= named
        assert named <= set(formulation.nodes[involvement > 1e-8])
        gaps.append(bool(named))
    assert set(gaps) == {True, False}
