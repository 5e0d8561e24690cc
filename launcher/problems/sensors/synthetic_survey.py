"""A made-up sensor network: random positions, and noisy vectors between those in radio range."""

import math

import numpy as np

from agents.arrays import Floats, Ints
from launcher.files.errors import InputError
from launcher.grid.model import components
from launcher.problems.sensors.survey import NO_SENSOR, Survey

MAX_SENSORS = 100_000
SPACING_M = 5.0
MEAN_NEIGHBOURS = 8
RELATIVE_SIGMA_M = 0.1
ANCHOR_SIGMA_M = 0.01


def synthesise_survey(sensors: int, anchors: int, dimensions: int, seed: int) -> Survey:
    if not 2 <= sensors <= MAX_SENSORS:
        raise InputError(f"the number of sensors must be from 2 to {MAX_SENSORS}, not {sensors}")
    if not 1 <= anchors <= sensors:
        raise InputError(f"the number of anchors must be from 1 to {sensors}, not {anchors}")
    if dimensions not in (2, 3):
        raise InputError(f"sensors lie in 2 or 3 dimensions, not {dimensions}")
    random = np.random.default_rng(seed % 2**64)
    truth = random.uniform(0, SPACING_M * sensors ** (1 / dimensions), (sensors, dimensions))
    edges = _links(truth)
    # Either end of a link is as likely to be the one that measures.
    starts, ends = random.permuted(edges, axis=1).T
    exact = np.vstack([truth[:anchors], truth[ends] - truth[starts]])
    sigmas = np.repeat([ANCHOR_SIGMA_M, RELATIVE_SIGMA_M], [anchors, len(edges)])
    return Survey(
        labels=[str(number) for number in range(1, sensors + 1)],
        sensors=np.concatenate([np.arange(anchors), starts]),
        targets=np.concatenate([np.full(anchors, NO_SENSOR), ends]),
        vectors=random.normal(exact, sigmas[:, None]),
        sigmas=sigmas,
        truth=truth,
        notes=(f"the sensors and their measurements are synthetic (seed {seed})",),
    )


def _links(points: Floats) -> Ints:
    """Every pair within range, and the shortest further links that make the network connected."""
    from scipy.spatial import KDTree

    size, dimensions = points.shape
    unit_ball = math.pi if dimensions == 2 else 4 / 3 * math.pi
    range_m = SPACING_M * (MEAN_NEIGHBOURS / unit_ball) ** (1 / dimensions)
    edges = KDTree(points).query_pairs(range_m, output_type="ndarray").astype(np.int64)
    while (island := components(size, edges)).any():
        main = island == np.bincount(island).argmax()
        inside, outside = np.flatnonzero(main), np.flatnonzero(~main)
        distances, nearest = map(np.asarray, KDTree(points[inside]).query(points[outside]))
        order = np.argsort(distances)
        closest = order[np.unique(island[outside[order]], return_index=True)[1]]
        edges = np.vstack([edges, np.column_stack([inside[nearest[closest]], outside[closest]])])
    return np.unique(edges, axis=0)
