"""The numbers of a frame by which coefficients are multiplied, numbered over the whole grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Ints, group
from agents.equations.switching import ALWAYS
from launcher.problems.compiler.network import Network
from launcher.problems.compiler.pools import Pooled


@dataclass(frozen=True, eq=False)
class Factors:
    """In order: ALWAYS, which is 1; the other gates; the taps; each pool's shares; the joins."""

    network: Network
    pools: Sequence[Pooled]

    @cached_property
    def gates(self) -> dict[tuple[int, int, int], int]:
        """The number of each: a branch, some of its poles, and the state that those must have."""
        gates: dict[tuple[int, int, int], int] = {}
        for number in self.network.switches:
            branch = self.network.branches[number]
            whole = [(branch.closed, state) for state in branch.stamps]
            for poles, state in whole + [(pole, pole) for pole in branch.poles.tolist()]:
                gates.setdefault((number, poles, state), len(gates) + 1)
        return gates

    @cached_property
    def end_gates(self) -> Ints:
        """The gate that each end needs to carry a current, with one more for no end."""
        gates = np.full(len(self.network.grid.ends.terminals) + 1, ALWAYS)
        for number in self.network.switches:
            branch = self.network.branches[number]
            for end, pole in zip(branch.ends.tolist(), branch.poles.tolist(), strict=True):
                poles = pole if branch.may_dangle else branch.closed
                gates[end] = self.gates[number, poles, poles]
        return gates

    def state_gate(self, number: int, state: int) -> int:
        return self.gates.get((number, self.network.branches[number].closed, state), ALWAYS)

    @property
    def first_tap(self) -> int:
        return len(self.gates) + 1

    @cached_property
    def first_shares(self) -> Ints:
        """Of each pool, and then of the joins. A pool has a share for each row and each bus."""
        sizes = [len(pool.readings) * len(pool.terminals) for pool in self.pools]
        return np.cumsum([self.first_tap + len(self.network.windings), *sizes])

    @cached_property
    def joins(self) -> Ints:
        """Pairs of nodes. The factor is 1 while the first leads a busbar that the second is on."""
        busbars = self.network.busbars
        shared = np.flatnonzero(np.bincount(busbars)[busbars] > 1)
        pairs = [
            shared[own][np.column_stack(np.triu_indices(len(own), 1))]
            for own in group(busbars[shared]).values()
        ]
        return np.concatenate([np.empty((0, 2), np.int64), *pairs])
