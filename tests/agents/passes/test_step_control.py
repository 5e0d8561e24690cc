import pytest

from agents.arrays import MAX_MAGNITUDE
from agents.numerics.step_control import FIRST_DAMPING, MOST_RELAXED_STEPS, Move, StepControl
from agents.numerics.stopping import Totals


def at(cost, length=0.01, decrease=4.0, slope=0.0):
    return Totals(cost, 0.0, decrease, 1, slope, length)


def begun(tol=1e-8, **options):
    control = StepControl(tol, 100, **options)
    assert control.decide(at(10.0, 0.0, decrease=40.0 if tol is None else 4.0)) == (Move.STEP, 1, 0)
    return control


def test_an_uphill_step_of_a_convex_cost_is_shortened_until_it_descends():
    control = begun()
    assert control.decide(at(14.0)) == (Move.SHORTEN, 1 / 4, 0.0)
    assert control.decide(at(10.0)) == (Move.SHORTEN, 1 / 16, 0.0)
    assert control.decide(at(9.9)) == (Move.STEP, 1.0, 0.0)


def test_a_shortened_step_is_judged_by_its_full_length():
    control = begun(1e-3)
    for _ in range(12):
        move, share, _ = control.decide(at(1e9, 1.0))
    assert move == Move.SHORTEN and share < 1e-7
    assert control.decide(at(9.9, 1.0))[0] == Move.STEP


def test_a_rise_that_later_steps_undo_costs_no_pass_and_no_damping():
    control = begun(is_polar=True)
    decisions = [control.decide(at(cost, slope=1e6)) for cost in (1e7, 1e4, 9.0)]
    assert decisions == [(Move.RELAXED_STEP, 1, 0)] * 2 + [(Move.STEP, 1, 0)]


def test_the_watchdog_goes_back_if_the_rise_stays_and_never_says_converged_above_the_checkpoint():
    control = begun(is_polar=True)
    for _ in range(MOST_RELAXED_STEPS):
        assert control.decide(at(11.0, 1e-20))[0] == Move.RELAXED_STEP
    for share in 1 / 4, 1 / 16:
        assert control.decide(at(11.0, 1e-20)) == (Move.SHORTEN, share, FIRST_DAMPING)


def test_a_long_uphill_step_is_taken_back_at_once():
    assert begun(is_polar=True).decide(at(11.0, 1.0)) == (Move.SHORTEN, 1 / 4, FIRST_DAMPING)


@pytest.mark.parametrize(
    ("ratio", "factor"), [(1, 1), (1.44, 1.2), (100, 2), (0.64, 0.8), (-1, 0.5)]
)
def test_the_damping_follows_the_curvature_that_a_step_met(ratio, factor):
    control = begun(is_polar=True)
    assert control.decide(at(9.9, slope=3.8))[2] == FIRST_DAMPING  # an overshoot
    control.decide(at(9.8, slope=3.8))  # the step from here is the first that is damped
    assert control.decide(at(9.0, slope=4 * (ratio - 1)))[2] == pytest.approx(
        factor * FIRST_DAMPING
    )


def test_a_warm_up_ends_with_an_unchecked_step_only_if_none_has_overshot():
    assert begun(None, is_polar=True).decide(at(9.0))[0] == Move.LAST_STEP
    control = begun(None, is_polar=True)
    assert [control.decide(at(cost, 1.0))[0] for cost in (11, 9)] == [Move.SHORTEN, Move.CONVERGED]


@pytest.mark.parametrize("is_followed", [False, True])
def test_a_pass_that_follows_anyway_may_check_the_last_step(is_followed):
    move = begun(is_followed=is_followed).decide(at(9.0, 1e-5, decrease=1e-10))[0]
    assert move == (Move.LIKELY_LAST if is_followed else Move.STEP)


def test_the_root_gives_up_at_its_limit_or_on_a_start_that_overflows():
    control = begun()
    assert [control.decide(at(11.0))[0] for _ in range(100)][-2:] == [Move.SHORTEN, Move.GIVE_UP]
    assert StepControl(1e-8, 100).decide(at(MAX_MAGNITUDE))[0] == Move.GIVE_UP
