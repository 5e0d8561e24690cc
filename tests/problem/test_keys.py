"""Keys and blocks: a tap becomes an unknown through a block that no solver has heard of."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import msgspec
import numpy as np
import pytest

import rbj
from agents.arrays import from_plain, to_plain
from agents.messages.task import Task
from agents.models import keys
from agents.models.keys import Quantity, keys_of
from agents.models.linear import LinearModel
from agents.models.phasor import PhasorModel
from launcher.grid.controls import edited
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.readings import POWERS, Readings, true_values
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.job.central import solve_centrally
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.problems.compiler.one_frame import compile_frame
from launcher.problems.custom import _Variables
from launcher.problems.parts import Block, Problem, split
from tests.support import CASES, reference_problem

# The transformer from bus 5 to bus 6 of case14, whose file says 0.932.
TRUE_TAP = 0.97


@dataclass(frozen=True)
class TapModel:
    """Power meters whose coefficients are c₀ + c₁/t + c₂/t², where t is the variable `tap`."""

    terms: tuple[PhasorModel, ...]
    tap: int

    is_linear, is_polar, dc_estimate = False, True, None
    size = property(lambda self: self.terms[0].size)
    count = property(lambda self: self.terms[0].count)
    own_rows = property(lambda self: self.terms[0].own_rows)

    @cached_property
    def _entries(self):
        rows, columns = self.terms[0].pattern
        rows = np.append(rows, np.arange(self.count))
        order = np.argsort(rows, kind="stable")
        return order, rows[order], np.append(columns, np.full(self.count, self.tap))[order]

    @property
    def pattern(self):
        return self._entries[1:]

    def residuals(self, z):
        return self.linearise_frames(z[None], self.own_rows, False)[0][0]

    def linearise_frames(self, z, rows, warming):
        t, model = z[:, [self.tap]], self.terms[0]
        c0, c1, c2 = (term.coefficients for term in self.terms)
        at_tap = replace(rows, coefficients=c0 + c1 / t + c2 / t**2)
        residuals, entries = model.linearise_frames(z, at_tap, warming)
        # Power is linear in the coefficients.
        slopes = replace(rows, coefficients=-c1 / t**2 - 2 * c2 / t**3, values=0 * rows.values)
        by_tap = model.linearise_frames(z, slopes, warming)[0]
        return residuals, np.hstack([entries, by_tap])[:, self._entries[0]]

    def take(self, rows, columns):
        terms = tuple(term.take(rows, columns) for term in self.terms)
        return TapModel(terms, columns.tolist().index(self.tap))


def filed_value(value, sigma):
    zero = np.zeros(1, np.int64)
    return LinearModel(1, zero, zero, np.ones(1), np.array([value]), np.array([sigma]))


def scada_with_flows(grid, noise):
    ends = np.arange(len(grid.ends.terminals)).repeat(2)
    kinds, ones = np.resize(POWERS, len(ends)), np.ones(len(ends))
    flows = Readings(kinds, grid.ends.terminals[ends], ends, ones, ones)
    errors = noise * np.random.default_rng(1).standard_normal(len(ends))
    flows = replace(flows, values=true_values(grid, flows, grid.state) + errors)
    return synthesise(grid, 1, "scada", noise=noise)[0].followed_by(flows)


@cache
def with_unknown_tap(noise=1.0, filed_sigma=0.025):
    """case14 in two areas, which its transformers join. The tap is the last variable."""
    grid = load_grid(str(CASES / "case14.m"))
    controls = grid.controls
    (end,) = np.flatnonzero((grid.ends.terminals == 4) & (grid.ends.far_terminals == 5))

    def tapped(tap):
        taps = np.where(np.arange(len(controls.taps)) == end, tap, controls.taps)
        return edited(grid, controls.closed, taps)

    readings = scada_with_flows(tapped(TRUE_TAP), noise)
    formulation = compile_frame(grid, readings).formulation
    model, size = formulation.model, formulation.model.size
    samples = np.array([0.5, 1, 2])
    sampled = np.array(
        [compile_frame(tapped(t), readings).formulation.model.coefficients for t in samples]
    )
    terms = np.linalg.solve(np.vander(1 / samples, increasing=True), sampled)
    moved = np.unique(model.term_rows[np.abs(sampled[0] - sampled[1]) > 1e-9])
    others = np.setdiff1d(np.arange(model.count), moved)
    # No slot of the model is -1, so that makes room for the tap.
    widened = (
        msgspec.structs.replace(model, coefficients=c).take(moved, np.r_[:size, -1]) for c in terms
    )

    node_areas = np.where(np.arange(grid.size) < 5, 1, 2)
    row_areas, tap = node_areas[formulation.equations.sites], keys_of(Quantity.TAP, end)
    every = np.append(formulation.keys, tap)
    blocks = [
        Block(formulation.keys, model.take(others, np.arange(size)), row_areas[others]),
        Block(every, TapModel(tuple(widened), size), row_areas[moved]),
        Block(tap, filed_value(controls.taps[end], filed_sigma), 1),
    ]
    parts = split(every, np.append(node_areas[formulation.nodes], 1), blocks)
    start = np.append(formulation.start, controls.taps[end])
    return Problem("case14", every, start, parts, _Variables(parts), outlier_threshold=4.0)


@pytest.mark.parametrize("exchange", ["passes", "free"])
@pytest.mark.parametrize("cost", ["wls", "l1"])
def test_two_areas_estimate_the_tap_of_the_transformer_between_them(cost, exchange):
    problem = with_unknown_tap()
    tap = len(problem.start) - 1
    assert [tap in part.columns for part in problem.parts.values()] == [True, True]
    result = rbj.simulate(problem, cost=cost, exchange=exchange, loss=0.3)
    assert result.status == "converged"
    assert abs(problem.start[tap] - TRUE_TAP) > 0.03
    assert result.x[tap] == pytest.approx(TRUE_TAP, abs=0.005)
    assert result.x == pytest.approx(solve_centrally(problem, Settings(cost=cost)), abs=1e-7)


def test_exact_readings_give_the_true_tap():
    result = rbj.simulate(with_unknown_tap(0.0, filed_sigma=100.0), cost="wls", exchange="passes")
    assert result.x[-1] == pytest.approx(TRUE_TAP, abs=1e-7)


def test_a_bad_meter_on_the_transformer_is_rejected_and_leaves_the_tap_alone():
    problem = with_unknown_tap()
    part = problem.parts[2]
    plain, (model, places) = part.model.blocks
    values = model.terms[0].values + 50 * model.terms[0].sigmas * (np.arange(model.count) == 0)
    wrong = replace(
        model, terms=(msgspec.structs.replace(model.terms[0], values=values), *model.terms[1:])
    )
    blocks = msgspec.structs.replace(part.model, blocks=(plain, (wrong, places)))
    problem = replace(problem, parts={**problem.parts, 2: replace(part, model=blocks)})
    result = rbj.simulate(problem, cost="wls", exchange="passes", reject_outliers=True)
    count = sum(each.model.count for each in problem.parts.values())
    sound = problem.without(np.arange(count) == part.rows[plain[0].count])
    assert result.x == pytest.approx(solve_centrally(sound, Settings(cost="wls")), abs=1e-7)


def test_a_model_of_blocks_goes_in_a_bundle():
    grid = reference_problem("case33bw-scada", 2)
    model, owners = grid.subject.formulation.model, grid.owners
    row_areas = grid.subject.node_areas[grid.subject.formulation.equations.sites]
    prior = Block(grid.keys[-1:], filed_value(0.1, 0.01), 1)
    problem = replace(
        grid, parts=split(grid.keys, owners, [Block(grid.keys, model, row_areas), prior])
    )
    task = make_job(problem, Settings()).tasks[1]
    stored = msgspec.json.encode(task, enc_hook=to_plain)
    again = msgspec.json.decode(stored, type=Task, dec_hook=from_plain).model
    z = task.start[: again.size]
    assert len(again.blocks) == 2
    assert again.residuals(z).tolist() == task.model.residuals(z).tolist()
    assert again.unweighted().residuals(z)[-1] == pytest.approx(grid.start[-1] - 0.1)


def test_only_the_parts_of_a_phasor_stay_together_and_only_its_angle_turns():
    mixed = np.concatenate(
        [
            keys_of(Quantity.VOLTAGE, 7, np.array([keys.MAGNITUDE, keys.ANGLE])),
            keys_of(Quantity.POSITION, 7, np.arange(2)),
            keys_of(Quantity.CURRENT, 7, np.array([keys.REAL, keys.IMAGINARY])),
            keys_of(Quantity.GAIN, 7),
        ]
    )
    assert keys.leaders(mixed).tolist() == [0, 0, 2, 3, 4, 4, 6]
    assert np.flatnonzero(keys.is_angle(mixed)).tolist() == [1]


def test_a_block_may_name_only_variables():
    stray = Block(keys_of(Quantity.TAP, 1), filed_value(1.0, 1.0), 1)
    with pytest.raises(ValueError, match="not a variable"):
        split(keys_of(Quantity.TAP, 2), np.ones(1, np.int64), [stray])
