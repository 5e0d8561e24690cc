import pytest

from agents.numerics.step_control import Move, StepControl, Totals


def moves(lengths, tol=1e-8, decrease=1e-30):
    """The root's answers to steps of these lengths, none of which changes the cost visibly."""
    control = StepControl(tol, 100)
    return [
        control.decide(Totals(10.0, 1e-12, decrease, 50, length))[:2] for length in [0, *lengths]
    ]


def test_an_uphill_step_is_shortened_until_it_descends():
    control = StepControl(1e-8, 100)
    assert control.decide(Totals(10.0, 0.0, 4.0, 50, 0.0)) == (Move.STEP, 1.0, 0.0)
    # The cost along the step is 10 − 4α + 8α², which is least at a quarter.
    assert control.decide(Totals(14.0, 0.0, 9.0, 50, 1.0)) == (
        Move.SHORTEN,
        pytest.approx(0.25),
        0.0,
    )
    assert control.decide(Totals(9.5, 0.0, 1.0, 50, 1.0)) == (Move.STEP, 1.0, 0.0)


def test_a_shortened_step_is_judged_by_its_full_length():
    control = StepControl(1e-3, 100)
    control.decide(Totals(10.0, 0.0, 4.0, 50, 0.0))
    for _ in range(5):
        move, share, _ = control.decide(Totals(1e9, 0.0, 4.0, 50, 1.0))
    assert move == Move.SHORTEN and share < 1e-4
    assert control.decide(Totals(9.9, 0.0, 4.0, 50, 1.0))[0] == Move.STEP


def test_quickly_shrinking_steps_end_at_the_tolerance():
    assert moves([1e-2, 1e-4, 9e-9])[-2:] == [(Move.STEP, 1.0), (Move.CONVERGED, 0.0)]


def test_slowly_shrinking_steps_go_on_until_all_that_remain_are_within_it():
    lengths = [1e-8 * 0.9**k for k in range(40)]
    last = moves(lengths).index((Move.CONVERGED, 0.0)) - 1
    assert 0.5e-8 < lengths[last] * 0.9 / (1 - 0.9) < 1e-8


@pytest.mark.parametrize(("decrease", "move"), [(1e-20, Move.LIKELY_LAST), (1e-14, Move.STEP)])
def test_a_pass_that_follows_anyway_may_check_a_step_that_promises_to_be_the_last(decrease, move):
    control = StepControl(1e-8, 100, is_followed=True)
    control.decide(Totals(10.0, 1e-6, 1e-10, 50, 0.0))
    found, longest, _ = control.decide(Totals(10.0, 1e-6, decrease, 50, 1e-5))
    assert found == move
    if move == Move.LIKELY_LAST:
        assert moves([1e-5, 0.9999 * longest])[-1][0] == Move.CONVERGED
        assert moves([1e-5, 1.0001 * longest])[-1][0] == Move.STEP


def test_steps_that_are_only_rounding_end_with_their_size_stated():
    assert moves([1e-3, 1e-7, 2e-7, 3e-7, 2e-7, 1.5e-7, 2e-7])[-1] == (Move.CONVERGED, 3e-7)


@pytest.mark.parametrize(("length", "decrease"), [(1e-3, 1e-30), (1e-7, 3e-12 + 1e-9)])
def test_steps_that_are_long_or_promise_a_fall_are_no_floor(length, decrease):
    assert Move.CONVERGED not in [move for move, _ in moves([length] * 20, decrease=decrease)]
