import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from launcher.grid.model import components
from launcher.problems.partition import default_area_count, partition


@pytest.fixture(autouse=True, scope="module", params=["as installed", "without METIS"])
def machine(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "without METIS":
            patch.setitem(sys.modules, "pymetis", None)
        yield


def lattice(side):
    grid = np.arange(side * side).reshape(side, side)
    across = np.column_stack([grid[:, 1:].ravel(), grid[:, :-1].ravel()])
    return np.vstack([across, np.column_stack([grid[1:].ravel(), grid[:-1].ravel()])])


def chain(size):
    return np.column_stack([np.arange(size - 1), np.arange(1, size)])


def feeder(size):
    random = np.random.default_rng(0)
    return np.array([(k, random.integers(max(0, k - 4), k)) for k in range(1, size)])


def pieces(edges, areas):
    return components(len(areas), edges[areas[edges[:, 0]] == areas[edges[:, 1]]]).max() + 1


@pytest.mark.parametrize("count", [1, 2, 13, 30, 90, 122, 123])
def test_a_feeder_is_cut_into_connected_areas_in_silence(count, capfd):
    areas = partition(123, feeder(123), count, seed=0)
    assert set(areas) == set(range(1, count + 1))
    assert pieces(feeder(123), areas) == count
    assert np.bincount(areas).max() <= 1.5 * 123 / count + 1
    assert capfd.readouterr() == ("", "")


def test_a_mesh_is_cut_evenly_with_nearly_the_fewest_ties():
    edges = lattice(40)
    areas = partition(1600, edges, 16, seed=0)
    assert 90 <= np.bincount(areas)[1:].min() <= np.bincount(areas).max() <= 110
    ties_of_squares = 2 * 3 * 40
    assert (areas[edges[:, 0]] != areas[edges[:, 1]]).sum() <= 1.25 * ties_of_squares


def test_the_seed_fixes_the_areas():
    first, again, other = (partition(400, lattice(20), 7, seed).tolist() for seed in (1, 1, 2))
    assert first == again != other


def test_stiff_edges_are_cut_only_when_nothing_else_is_left():
    stiffness = np.ones(19)
    stiffness[[4, 9, 14]] = 1e6, np.inf, 1e7
    for count in range(2, 21):
        cut = np.diff(partition(20, chain(20), count, 0, stiffness)) != 0
        assert cut[[4, 9, 14]].sum() == max(0, count - 17)


def test_islands_get_areas_by_their_size():
    edges = np.vstack([chain(30), 30 + chain(10)])
    assert np.bincount(partition(41, edges, 5, 0)).tolist() == [0, 10, 10, 10, 10, 1]


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.data(), st.integers(1, 25))
def test_any_graph_gets_exactly_the_areas_asked_for(data, size):
    vertex = st.integers(0, size - 1)
    pairs = data.draw(st.lists(st.tuples(vertex, vertex), max_size=60))
    edges = np.array(pairs, np.int64).reshape(-1, 2)
    stiffness = np.array([data.draw(st.sampled_from([0, 1, 1, 1, 1e9])) for _ in pairs], float)
    count = data.draw(st.integers(1, size))
    areas = partition(size, edges, count, 0, stiffness)
    assert set(areas) == set(range(1, count + 1))
    if components(size, edges).max() < count:
        assert pieces(edges, areas) == count


def test_default_counts():
    assert [default_area_count(size) for size in (1, 9, 118, 300, 70_000)] == [1, 1, 8, 13, 32]
