"""A model made of a few blocks of residuals, each of which linearises itself."""

from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Self, TypeAlias

import msgspec
import numpy as np

from agents.arrays import Floats, Ints, marked, positions, require_indices
from agents.models.custom import CustomModel
from agents.models.linear import LinearModel
from agents.models.phasor import PhasorModel
from agents.models.protocol import DcEstimate, Model
from agents.models.rows import Rows

# The decoder needs the classes. All other code sees only the protocol.
if TYPE_CHECKING:
    StoredBlock: TypeAlias = Model
else:
    StoredBlock = LinearModel | PhasorModel | CustomModel


class BlockModel(msgspec.Struct, frozen=True, dict=True, eq=False, tag="blocks"):
    """The rows of each block in turn. A block comes with the places in z of its variables."""

    size: int
    blocks: tuple[tuple[StoredBlock, Ints], ...]

    def __post_init__(self) -> None:
        if not self.blocks or any(m.count is None or m.size != len(at) for m, at in self.blocks):
            raise ValueError("each block needs residuals, and a place for each of its variables")
        require_indices("blocks", np.concatenate([at for _, at in self.blocks]), self.size)

    @cached_property
    def _bands(self) -> list[tuple[Model, Ints, slice]]:
        tops = accumulate((model.count or 0 for model, _ in self.blocks), initial=0)
        return [(*b, slice(*ends)) for b, ends in zip(self.blocks, pairwise(tops), strict=True)]

    @property
    def count(self) -> int:
        return sum(model.count or 0 for model, _ in self.blocks)

    @cached_property
    def pattern(self) -> tuple[Ints, Ints]:
        rows = [model.pattern[0] + band.start for model, _, band in self._bands]
        return np.concatenate(rows), np.concatenate([at[m.pattern[1]] for m, at in self.blocks])

    @cached_property
    def own_rows(self) -> Rows:
        """Only values and σ change from frame to frame. Each block keeps its own coefficients."""
        each = [model.own_rows for model, _ in self.blocks]
        values, sigmas = np.hstack([r.values for r in each]), np.hstack([r.sigmas for r in each])
        return replace(each[0], values=values, sigmas=sigmas)

    @property
    def is_linear(self) -> bool:
        return all(model.is_linear for model, _ in self.blocks)

    @property
    def is_polar(self) -> bool:
        return any(model.is_polar for model, _ in self.blocks)

    @cached_property
    def dc_estimate(self) -> DcEstimate | None:
        """A block that has none keeps all its entries."""
        having = [(dc, at) for model, at in self.blocks if (dc := model.dc_estimate)]
        if not having:
            return None
        entries = [
            dc.entries if (dc := model.dc_estimate) else np.ones(len(model.pattern[0]), bool)
            for model, _ in self.blocks
        ]
        moved = marked(self.size, np.concatenate([at[dc.variables] for dc, at in having]))
        counts = sum(dc.powers for dc, _ in having), sum(dc.inductive for dc, _ in having)
        return DcEstimate(np.concatenate(entries), moved, *counts)

    def residuals(self, z: Floats) -> Floats:
        return np.concatenate([model.residuals(z[at]) for model, at in self.blocks])

    def linearise_frames(self, z: Floats, rows: Rows, warming: bool) -> tuple[Floats, Floats]:
        found = []
        for model, at, band in self._bands:
            values, sigmas = rows.values[:, band], rows.sigmas[:, band]
            held = None if rows.held is None else rows.held[:, at]
            own = replace(model.own_rows, values=values, sigmas=sigmas, held=held)
            found.append(model.linearise_frames(z.take(at, 1), own, warming))
        return _side_by_side([r for r, _ in found]), _side_by_side([e for _, e in found])

    def take(self, rows: Ints, columns: Ints) -> Self:
        blocks = []
        for model, at, band in self._bands:
            own = rows[(band.start <= rows) & (rows < band.stop)] - band.start
            kept = np.flatnonzero(np.isin(at, columns))
            blocks.append((model.take(own, kept), positions(columns, at[kept])))
        return type(self)(len(columns), tuple(blocks))

    def unweighted(self) -> Self:
        return type(self)(self.size, tuple((model.unweighted(), at) for model, at in self.blocks))


# What a bundle can hold.
StoredModel: TypeAlias = StoredBlock | BlockModel


def _side_by_side(arrays: list[Floats]) -> Floats:
    frames = max(map(len, arrays))
    return np.hstack([np.broadcast_to(each, (frames, each.shape[1])) for each in arrays])
