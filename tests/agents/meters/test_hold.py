import numpy as np
import pytest

from agents.sources.hold import Hold

_ = np.nan
TYPES = ["vm", "v_re", "va", "status", "tap", "P"]
SECONDS = 1.7e9 + np.array([0.1, 0.2, 0.3, 0.4, 99])
READINGS = [
    [1.0, 1, 5, 0, _, _],
    [_, _, _, _, 1.05, 7],
    [np.inf, _, _, 2, 0, _],
    [_, 2, _, 1, _, _],
    [_, _, _, _, _, 8],
]
HELD = [
    [1.0, 1, 5, 0, _, _],
    [1.0, _, _, 0, 1.05, 7],
    [1.0, _, _, 0, 1.05, 7],
    [_, 2, _, 1, 1.05, 7],
    [_, _, _, 1, 1.05, 8],
]


@pytest.mark.parametrize("batch", [1, 2, 5])
def test_magnitudes_are_held_for_a_while_and_switches_for_ever(batch):
    hold, readings = Hold(TYPES, 0.2), np.array(READINGS)
    cuts = [slice(start, start + batch) for start in range(0, 5, batch)]
    filled = np.concatenate([hold.fill(SECONDS[cut], readings[cut]) for cut in cuts])
    np.testing.assert_array_equal(filled, HELD)
    np.testing.assert_array_equal(readings, READINGS)


def test_a_whole_batch_is_remembered_and_no_hold_keeps_only_switches():
    for hold_s, expected in (0, [_, 1]), (5, [2, 1]):
        hold = Hold(["q", "status"], hold_s)
        hold.fill(np.array([0.0, 1]), np.array([[1.0, 0], [2, 1]]))
        np.testing.assert_array_equal(hold.fill(np.array([6.0]), np.array([[_, _]])), [expected])
