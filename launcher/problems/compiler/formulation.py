"""The variables and the residual model for a grid's equations.

Rectangular phasors are linear in rectangular voltages. Any other mix takes the polar model.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints
from agents.models.keys import MAGNITUDE, REAL, Quantity, is_angle, keys_of
from agents.models.linear import LinearModel
from agents.models.phasor import GROUND, PhasorModel, Reading
from launcher.grid.model import Grid
from launcher.inputs.meters.readings import PARTS, POWERS
from launcher.problems.compiler.equations import Equations


@dataclass(frozen=True, eq=False)
class Formulation:
    model: LinearModel | PhasorModel
    # A row for each node: its real and imaginary parts, or else its magnitude and angle. A
    # conductor near 0 V always has the former.
    flat: Floats
    # Which of those are variables. They are numbered row by row.
    free: Flags
    equations: Equations

    @property
    def start(self) -> Floats:
        return self.flat[self.free]

    @property
    def nodes(self) -> Ints:
        """The node of each variable."""
        return np.nonzero(self.free)[0]

    @property
    def keys(self) -> Ints:
        nodes, parts = np.nonzero(self.free)
        firsts = np.where(self.polar[nodes], MAGNITUDE, REAL)
        return keys_of(Quantity.VOLTAGE, nodes, firsts + parts)

    @property
    def polar(self) -> Flags:
        """The nodes whose two parts are a magnitude and an angle."""
        polar = np.full(len(self.flat), isinstance(self.model, PhasorModel))
        if isinstance(self.model, PhasorModel) and self.model.rectangular is not None:
            polar[self.model.rectangular] = False
        return polar

    @property
    def angles(self) -> Ints:
        """The variables that are angles."""
        return np.flatnonzero(is_angle(self.keys))

    def of(self, grid: Grid, others: Equations) -> Self:
        """Other equations, over the same variables. A linear model takes only linear ones."""
        build = _linear_model if self.model.is_linear else _polar_model
        return replace(self, model=build(grid, others, self.flat, self.free), equations=others)

    def voltages(self, x: Floats) -> Complexes:
        """Of one state, or of a row of x in each frame."""
        parts = np.tile(self.flat.ravel(), (*x.shape[:-1], 1))
        parts[..., self.free.ravel()] = x
        voltages, polar = parts.view(np.complex128), self.polar
        voltages[..., polar] = voltages.real[..., polar] * np.exp(1j * voltages.imag[..., polar])
        return voltages


def formulate(grid: Grid, equations: Equations) -> Formulation:
    """At a flat start. In an island with no angle meter, the reference's angle is a constant."""
    known = np.array(list(grid.known), np.int64)
    free = np.ones((grid.size, 2), bool)
    free[known] = False
    if equations.linear:
        voltages = np.exp(1j * grid.start_angles)
        voltages[known] = list(grid.known.values())
        flat = np.column_stack([voltages.real, voltages.imag])
        return Formulation(_linear_model(grid, equations, flat, free), flat, free, equations)
    low, anchored = grid.low, np.concatenate([known, equations.sites[equations.reads_angle]])
    kept = ~np.isin(grid.islands[grid.references], grid.islands[anchored])
    free[grid.references[kept & ~low[grid.references]], 1] = False
    magnitudes = np.broadcast_to(grid.start_magnitudes, grid.size)
    flat = np.column_stack([magnitudes, grid.start_angles])
    for node, voltage in grid.known.items():
        flat[node] = abs(voltage), np.angle(voltage)
    flat[low] = flat[low, :1] * np.column_stack([np.cos(flat[low, 1]), np.sin(flat[low, 1])])
    return Formulation(_polar_model(grid, equations, flat, free), flat, free, equations)


def _terms(grid: Grid, equations: Equations) -> sparse.coo_array:
    """Each equation's phasor in the meter's unit, sorted, with terms for the meter's own nodes."""
    count = len(equations.kinds)
    terms = equations.phasors(grid)[equations.sources].tocoo()
    scales = np.where(np.isin(equations.kinds, POWERS), grid.base_mva, 1.0)
    paired = np.flatnonzero(equations.returns != GROUND)
    coefficients = np.concatenate([terms.data * scales[terms.row], np.zeros(count + len(paired))])
    rows = np.concatenate([terms.row, np.arange(count), paired])
    nodes = np.concatenate([terms.col, equations.sites, equations.returns[paired]])
    return sparse.csr_array((coefficients, (rows, nodes)), terms.shape).tocoo()


def _linear_model(grid: Grid, equations: Equations, flat: Floats, free: Flags) -> LinearModel:
    terms = _terms(grid, equations)
    turns = np.where(PARTS[equations.kinds] == Reading.REAL, 1, -1j)[terms.row]

    def by_part(data: Complexes) -> Floats:
        return np.asarray((data * turns).conj().view(np.float64).reshape(-1, 2))

    coefficients = by_part(terms.data)
    is_needed = coefficients != 0
    if equations.reserved is not None:
        reserved = _terms(grid, replace(equations, extra_rows=equations.reserved))
        is_needed |= by_part(reserved.data) != 0
    fixed = (coefficients * np.where(free, 0, flat)[terms.col]).sum(axis=1)
    kept = free[terms.col] & is_needed
    return LinearModel(
        size=int(free.sum()),
        rows=terms.row[np.nonzero(kept)[0]].astype(np.int64),
        columns=_slots(free)[terms.col][kept],
        coefficients=coefficients[kept],
        values=equations.values - np.bincount(terms.row, fixed, len(equations.values)),
        sigmas=equations.sigmas,
    )


def _polar_model(grid: Grid, equations: Equations, flat: Floats, free: Flags) -> PhasorModel:
    terms, slots = _terms(grid, equations), _slots(free)
    return PhasorModel(
        size=int(free.sum()),
        constants=flat[~free],
        magnitudes=slots[:, 0].copy(),
        angles=slots[:, 1].copy(),
        term_rows=terms.row.astype(np.int64),
        term_nodes=terms.col.astype(np.int64),
        coefficients=terms.data.astype(np.complex128),
        readings=PARTS[equations.kinds],
        sites=equations.sites,
        guesses=np.zeros(len(equations.kinds), complex),
        values=equations.values,
        sigmas=equations.sigmas,
        returns=equations.returns if (equations.returns != GROUND).any() else None,
        rectangular=np.flatnonzero(grid.low) if grid.low.any() else None,
    )


def _slots(free: Flags) -> Ints:
    """Number the variables, and after them the constants."""
    slots = np.empty(free.shape, np.int64)
    slots[free], slots[~free] = np.arange(free.sum()), np.arange(free.sum(), free.size)
    return slots
