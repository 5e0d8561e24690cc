"""Step control on the corpus of hard cases, against the second release."""

import csv
from pathlib import Path

import numpy as np
import pytest

from agents.numerics import step_control
from agents.numerics.step_control import Move
from agents.numerics.stopping import StoppingTest
from tests.agents.passes.corpus import CASES, COSTS, dead_area, play

with Path(__file__).with_name("released_steps.csv").open() as file:
    RELEASED = {row.pop("case"): row for row in csv.DictReader(file)}
QUICK = [case for case in CASES if case.is_quick]
# Like the release, the root gives up on these. Their cost falls slowly along a curved valley.
UNSOLVED = {
    *(f"dead_area-{cost}-4" for cost in COSTS),
    *(f"wild_reading-case118-{cost}-{seed}" for cost in ("l1", "huber") for seed in (1, 2)),
}


def released(case, column):
    return int(RELEASED[case.name][column])


def test_every_case_has_its_released_counts():
    assert list(RELEASED) == [case.name for case in CASES]


@pytest.mark.parametrize(
    "cases",
    [pytest.param(QUICK, id="quick"), pytest.param(CASES, id="all", marks=pytest.mark.exhaustive)],
)
def test_the_corpus_takes_no_more_steps_than_released(cases):
    outcomes = [play(case.job()) for case in cases]
    for case, outcome in zip(cases, outcomes, strict=True):
        allowed = released(case, "given_up") if case.name in UNSOLVED else 0
        assert outcome.moves[Move.GIVE_UP] <= allowed, case.name
    assert sum(each.steps for each in outcomes) <= sum(released(case, "steps") for case in cases)
    assert sum(each.passes for each in outcomes) <= sum(released(case, "passes") for case in cases)


@pytest.mark.parametrize(
    "case", [case for case in QUICK if case.family is not dead_area], ids=lambda case: case.name
)
def test_further_steps_leave_a_converged_estimate_within_the_tolerance(case, monkeypatch):
    first = play(case.job())
    monkeypatch.setattr(step_control, "StoppingTest", lambda tol, p: StoppingTest(tol / 1000, p))
    further = play(case.job())
    assert not further.moves[Move.GIVE_UP]
    allowed = max(1e-8, first.result.rounding_floor or 0)
    np.testing.assert_allclose(first.estimate, further.estimate, 0, allowed)
