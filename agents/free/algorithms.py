"""The algorithms: state machines with the paper's three actions, and no socket, clock or chance.

In the paper's symbols, `x` is an area's own state, and `rho` and `xi` are the first and second
derivatives of its cost with respect to a neighbour's state.
"""

from collections.abc import Callable

from agents.free.contract import Algorithm
from agents.free.jacobi import Rbj, Rgd, Rwls, Sync
from agents.free.schur import Schur
from agents.messages.task import AlgorithmName, Task

ALGORITHMS: dict[AlgorithmName, Callable[[Task], Algorithm]] = {
    "schur": Schur,
    "rbj": Rbj,
    "rwls": Rwls,
    "rgd": Rgd,
    "sync": Sync,
}
