import pytest

from agents.numerics.stopping import StoppingTest, Totals


def totals(length, decrease=1e-30):
    return Totals(10.0, 1e-12, decrease, 50, 0.0, length)


def floors(lengths, decrease=1e-30, damping=0.0, is_partial=False):
    """The answers to steps of these lengths, at a tolerance of 1e-8."""
    test = StoppingTest(1e-8, is_partial)
    return [test.floor(totals(0, decrease), totals(length), damping) for length in lengths]


def test_quickly_shrinking_steps_end_at_the_tolerance():
    assert floors([1e-2, 1e-4, 9e-9]) == [None, None, 0.0]


def test_a_first_step_has_no_rate_and_must_be_far_shorter():
    assert floors([2e-11]) + floors([9e-12]) == [None, 0.0]


def test_slowly_shrinking_steps_go_on_until_all_that_remain_are_within_it():
    lengths = [1e-8 * 0.9**k for k in range(40)]
    assert 0.5e-8 < lengths[floors(lengths).index(0.0)] * 0.9 / (1 - 0.9) < 1e-8


def test_a_damped_step_must_be_shorter():
    assert floors([1e-4, 9e-9, 9e-11], damping=100.0) == [None, None, 0.0]


def test_a_partial_run_ignores_steps_that_no_meter_sees():
    assert floors([1.0], is_partial=True) == [0.0]
    assert floors([1.0], decrease=1e-6, is_partial=True) == [None]


def test_a_likely_last_step_is_held_to_the_same_tolerance():
    test, before = StoppingTest(1e-8), totals(0.0, 1e-10)
    assert test.longest_last_step(before, totals(1e-5, 1e-14), 0.0) is None
    longest = test.longest_last_step(before, totals(1e-5, 1e-20), 0.0)
    assert floors([1e-5, 0.9999 * longest])[-1] == 0.0
    assert floors([1e-5, 1.0001 * longest])[-1] is None


def test_steps_that_are_only_rounding_end_with_their_size_stated():
    assert floors([1e-3, 1e-7, 2e-7, 3e-7, 2e-7, 1.5e-7, 2e-7])[-2:] == [None, 3e-7]


@pytest.mark.parametrize(("length", "decrease"), [(1e-3, 1e-30), (1e-7, 1e-9)])
def test_steps_that_are_long_or_promise_a_fall_are_no_floor(length, decrease):
    assert set(floors([length] * 20, decrease)) == {None}


def test_a_short_spell_without_progress_in_a_slow_iteration_is_no_floor():
    assert set(floors([1e-5 * 0.95**k for k in range(60)] + [1e-6] * 10)) == {None}
