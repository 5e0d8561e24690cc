import numpy as np
import pytest
from scipy.spatial.distance import pdist

from launcher.outputs.report.layout import lay_out


def lattice(width, height):
    ids = np.arange(width * height).reshape(height, width)
    across, down = (ids[:, :-1], ids[:, 1:]), (ids[:-1], ids[1:])
    return np.concatenate([np.stack(ends, axis=-1).reshape(-1, 2) for ends in (across, down)])


@pytest.mark.parametrize(("width", "height"), [(12, 5), (125, 80)])
def test_a_lattice_is_unfolded_with_its_long_side_across(width, height):
    edges = lattice(width, height)
    points = lay_out(width * height, edges)
    rows, columns = np.divmod(np.arange(width * height), width)
    assert abs(np.corrcoef(points[:, 0], columns)[0, 1]) > 0.98
    assert abs(np.corrcoef(points[:, 1], rows)[0, 1]) > 0.98
    assert np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1).max() < 3


@pytest.mark.parametrize(
    ("size", "edges"),
    [
        (2, []),
        (3, [(0, 1), (1, 2)]),
        (9, [(0, leaf) for leaf in range(1, 9)]),
        (7, [(0, 1), (0, 1), (2, 2), (3, 4), (4, 5)]),
        (6, []),
    ],
)
def test_leaves_islands_and_loops_each_get_a_place_of_their_own(size, edges):
    points = lay_out(size, np.array(edges, np.int64).reshape(-1, 2))
    assert points.shape == (size, 2)
    assert pdist(points).min() > 0.3
