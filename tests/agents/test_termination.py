import numpy as np

from agents.free.termination import CONVERGED, TerminationDetector

HERE = np.zeros(2)


def exchange(calm, levels, z=HERE, unrest=0.0):
    for neighbour, level in levels.items():
        calm.hear(neighbour, level)
    calm.observe(z, unrest)


def converged_calm():
    calm = TerminationDetector([1, 2], reach=3, threshold=1e-8)
    for _ in range(5):
        assert not calm.converged
        exchange(calm, {1: CONVERGED, 2: CONVERGED})
    assert calm.converged
    return calm


def test_silence_from_one_neighbour_is_not_agreement():
    calm = TerminationDetector([1, 2], reach=3, threshold=1e-8)
    exchange(calm, {1: CONVERGED, 2: CONVERGED})
    for _ in range(100):
        exchange(calm, {1: CONVERGED})
    assert calm.level == 0


def test_the_level_stays_one_above_the_lowest_neighbour():
    calm = TerminationDetector([1, 2], reach=9, threshold=1e-8)
    for _ in range(100):
        exchange(calm, {1: CONVERGED, 2: 2})
    assert calm.level == 3


def test_small_steps_that_add_up_are_not_stillness():
    calm = TerminationDetector([1], reach=3, threshold=1e-8)
    for turn in range(200):
        exchange(calm, {1: CONVERGED}, HERE + 4e-9 * turn, unrest=4e-9)
        assert not calm.converged


def test_a_long_way_here_calls_for_a_long_stillness():
    calm = TerminationDetector([1], reach=1, threshold=1e-8)
    for _ in range(400):
        exchange(calm, {1: CONVERGED}, unrest=1.0)
    still = 0
    while not calm.converged:
        exchange(calm, {1: CONVERGED})
        still += 1
    assert still == 100


def test_a_restless_neighbour_takes_convergence_back():
    calm = converged_calm()
    calm.hear(2, 0)
    assert calm.level == 1


def test_a_converged_area_is_needed_until_its_neighbours_have_converged_too():
    calm = converged_calm()
    assert not calm.is_needed
    calm.hear(2, 50)
    assert calm.converged
    assert calm.is_needed
