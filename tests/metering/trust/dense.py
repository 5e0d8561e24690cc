"""The textbook answers, by dense algebra on the whole grid. It shares no code with the agents."""

import numpy as np
from scipy import linalg

from agents.numerics.normalised_residuals import outlier_threshold


def jacobian(model, x):
    (residuals,), (entries,) = model.linearise_frames(x[None], model.own_rows, False)
    matrix = np.zeros((model.count, model.size))
    matrix[model.pattern] = entries
    return residuals, matrix


def figures(model, x, flagged):
    """Σ, the redundancies and the normalised residuals, with the flagged rows left out."""
    residuals, matrix = jacobian(model, x)
    basis, triangle = linalg.qr(matrix[~flagged], mode="economic")
    root = linalg.solve_triangular(triangle, np.eye(model.size))
    whitened = matrix @ root
    whitened[~flagged] = basis
    leverages = np.square(whitened).sum(axis=1)
    left = residuals - whitened @ (basis.T @ residuals[~flagged])
    redundancies = np.where(flagged, 1 / (1 + leverages), 1 - leverages)
    roots = np.sqrt(np.where(redundancies > 1e-9, redundancies, np.inf))
    return root @ root.T, redundancies, np.where(flagged, left * redundancies, left) / roots


def largest_normalised_residuals(model, x, threshold=None):
    """Flag the largest, take it out of the fit, and repeat."""
    flagged = np.zeros(model.count, bool)
    residuals, matrix = jacobian(model, least_squares(model, x, flagged))
    basis = linalg.qr(matrix, mode="economic")[0]
    leaves = np.eye(model.count) - basis @ basis.T
    while True:
        redundancies = np.where(np.diag(leaves) > 1e-9, np.diag(leaves), np.inf)
        scores = np.abs(leaves @ residuals) / np.sqrt(redundancies)
        if scores[worst := scores.argmax()] <= (threshold or outlier_threshold(model.count)):
            return flagged
        flagged[worst] = True
        leaves -= np.outer(leaves[worst], leaves[worst] / leaves[worst, worst])


def least_squares(model, x, flagged):
    for _ in range(20):
        residuals, matrix = jacobian(model, x)
        projected, triangle = linalg.qr_multiply(matrix[~flagged], residuals[~flagged])
        x = x - linalg.solve_triangular(triangle, projected)
        if np.abs(projected).max() < 1e-3:
            break
    return x
