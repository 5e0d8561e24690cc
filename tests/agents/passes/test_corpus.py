"""Step control on the corpus of hard cases, against the second release."""

import csv
from pathlib import Path

import pytest

from agents.numerics.step_control import Move
from tests.agents.passes.corpus import CASES, play

with Path(__file__).with_name("released_steps.csv").open() as file:
    RELEASED = {row.pop("case"): row for row in csv.DictReader(file)}
QUICK = [case for case in CASES if case.is_quick]


def released(case, column):
    return int(RELEASED[case.name][column])


def test_every_case_has_its_released_counts():
    assert list(RELEASED) == [case.name for case in CASES]


@pytest.mark.parametrize(
    "cases",
    [pytest.param(QUICK, id="quick"), pytest.param(CASES, id="all", marks=pytest.mark.exhaustive)],
)
def test_the_corpus_converges_in_no_more_steps_than_released(cases):
    outcomes = [play(case.job()) for case in cases]
    for case, outcome in zip(cases, outcomes, strict=True):
        assert outcome.moves[Move.GIVE_UP] <= released(case, "given_up"), case.name
    assert sum(each.steps for each in outcomes) <= sum(released(case, "steps") for case in cases)
    assert sum(each.passes for each in outcomes) <= sum(released(case, "passes") for case in cases)
