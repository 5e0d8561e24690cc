"""The order in which an area eliminates its private variables, in blocks of a useful size."""

import numpy as np

from agents.arrays import Ints

# Up to here one dense QR beats the bookkeeping of several.
DENSE_VARIABLES = 64
BLOCK_VARIABLES = 32


def elimination_blocks(pattern: tuple[Ints, Ints], private: Ints, leaders: Ints) -> list[Ints]:
    """Subtrees of a minimum-degree elimination tree, children before their parents.

    Variables that have the same one of the `leaders` stay together.
    """
    if len(private) <= DENSE_VARIABLES:
        return [private]
    followers: dict[int, list[int]] = {}
    for variable, leader in zip(private.tolist(), leaders[private].tolist(), strict=True):
        followers.setdefault(leader, []).append(variable)
    nodes = np.array(list(followers))
    order, parents = _elimination_tree((pattern[0], leaders[pattern[1]]), nodes, len(leaders))
    members = [followers[leader] for leader in nodes[order].tolist()]
    blocks = []
    for node, parent in enumerate(parents.tolist()):
        if parent >= 0 and len(members[node]) + len(members[parent]) <= BLOCK_VARIABLES:
            members[parent] = members[node] + members[parent]
        else:
            blocks.append(np.array(members[node]))
    return blocks


def _elimination_tree(pattern: tuple[Ints, Ints], private: Ints, size: int) -> tuple[Ints, Ints]:
    # Only large areas pay for these imports.
    from scipy import sparse
    from scipy.sparse.linalg import splu

    rows, columns = pattern
    shape = (rows.max(initial=0) + 1, size)
    touches = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape)[:, private]
    coupling = touches.T @ touches
    # SuperLU gives its ordering only with a factorisation, so give it an easy matrix of the
    # same pattern: one that is diagonally dominant, and in which nothing cancels.
    easy = sparse.diags_array(2.0 * coupling.sum(axis=0) + 1) - coupling
    factors = splu(easy.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    below = sparse.tril(factors.L, -1, "csc")
    below.sort_indices()
    parents = np.full(len(private), -1)
    has_parent = np.diff(below.indptr) > 0
    parents[has_parent] = below.indices[below.indptr[:-1][has_parent]]
    return np.argsort(factors.perm_c), parents
