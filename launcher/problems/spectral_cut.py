"""Halve a connected graph by its smoothest modes: what stands in where METIS is missing."""

import heapq

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from agents.arrays import Flags, Floats, Ints, marked

MODES = 4
ITERATIONS = 12
DIRECTIONS = 12
# How far the lighter side may be from its share, as a fraction of that share.
SLACK = 0.05
# How many moves may go by without a better cut before the search gives up.
PATIENCE = 50


def spectral_cut(
    links: "sparse.csr_array[np.int64]", weights: Ints, fraction: float, random: np.random.Generator
) -> Flags:
    """A side with about `fraction` of the weight and few ties. It need not be connected."""
    target = fraction * weights.sum()
    modes = _smoothest_modes(links, random)
    # On a square mesh two modes are equally smooth, and the best cut follows some blend of them.
    angles = 2 * np.pi * np.arange(DIRECTIONS) / DIRECTIONS
    blends = modes[:, [0, min(1, modes.shape[1] - 1)]] @ [np.cos(angles), np.sin(angles)]
    cuts = [_best_prefix(links, weights, target, np.argsort(blend)) for blend in blends.T]
    return _refined(links, weights, target, min(cuts, key=lambda cut: cut[0])[1])


def _smoothest_modes(links: "sparse.csr_array[np.int64]", random: np.random.Generator) -> Floats:
    """The Laplacian's first eigenvectors after the constant one, by inverse iteration."""
    size = links.shape[0]
    laplacian = sparse.csc_array(sparse.diags_array(links.sum(axis=1).astype(float)) - links)
    grounded = splu(sparse.csc_array(laplacian[1:, 1:]))
    modes = random.normal(size=(size, min(MODES, size - 1)))
    for _ in range(ITERATIONS):
        modes -= modes.mean(axis=0)
        modes = np.vstack([np.zeros(modes.shape[1]), grounded.solve(modes[1:])])
        modes = linalg.qr(modes - modes.mean(axis=0), mode="economic")[0]
    return np.asarray(modes @ linalg.eigh(modes.T @ (laplacian @ modes))[1])


def _best_prefix(
    links: "sparse.csr_array[np.int64]", weights: Ints, target: float, order: Ints
) -> tuple[tuple[float, float], Flags]:
    """Of the sides made of the first nodes in this order, the best and its score."""
    ranks = np.argsort(order)
    starts = np.repeat(ranks, np.diff(links.indptr))
    # A node that joins the side cuts its edges to later nodes, and mends those to earlier ones.
    changes = np.bincount(starts, links.data * np.sign(ranks[links.indices] - starts), len(order))
    ties = np.cumsum(changes)[:-1]
    excess = np.maximum(np.abs(np.cumsum(weights[order])[:-1] - target) - SLACK * target, 0)
    last = np.lexsort([ties, excess])[0]
    return (excess[last], ties[last]), ranks <= last


def _refined(
    links: "sparse.csr_array[np.int64]", weights: Ints, target: float, side: Flags
) -> Flags:
    """Move nodes across one at a time, best first, and keep the best cut on the way."""
    signs = np.where(side, 1, -1)
    gains = (-signs * (links @ signs)).tolist()
    border = np.flatnonzero(signs * (links @ signs) < links.sum(axis=1)).tolist()
    queue = sorted((-gains[node], node) for node in border)
    surplus = weights[side].sum() - target
    slack = max(SLACK * target, abs(surplus))
    moved: dict[int, None] = {}
    gained = best = kept = 0
    while queue and len(moved) < kept + PATIENCE:
        loss, node = heapq.heappop(queue)
        after = surplus - signs[node] * weights[node]
        if node in moved or -loss != gains[node] or abs(after) > slack:
            continue
        moved[node], surplus, gained = None, after, gained + gains[node]
        signs[node] *= -1
        edges = slice(links.indptr[node], links.indptr[node + 1])
        for other, count in zip(links.indices[edges].tolist(), links.data[edges], strict=True):
            gains[other] -= int(2 * count * signs[node] * signs[other])
            heapq.heappush(queue, (-gains[other], other))
        if gained > best:
            best, kept = gained, len(moved)
    return side ^ marked(len(side), list(moved)[:kept])
