"""The variables and the residual model for a grid's equations.

Rectangular phasors are linear in rectangular voltages. Any other mix takes the polar model.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints
from agents.models.linear import LinearModel
from agents.models.phasor import GROUND, IS_POLAR, PhasorModel, Reading
from launcher.grid.model import Grid
from launcher.grid.wiring import LOW_BELOW_PU
from launcher.inputs.meters.readings import PARTS, POWERS, WITH_ANGLE, Kind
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
    def polar(self) -> Flags:
        """The nodes whose two parts are a magnitude and an angle."""
        polar = np.full(len(self.flat), isinstance(self.model, PhasorModel))
        if isinstance(self.model, PhasorModel) and self.model.rectangular is not None:
            polar[self.model.rectangular] = False
        return polar

    def model_of(self, grid: Grid, others: Equations) -> LinearModel | PhasorModel:
        """Other equations, over the same variables. A linear model takes only linear ones."""
        if isinstance(self.model, LinearModel):
            return _linear_model(others, _terms(grid, others), self.flat, self.free)
        return _polar_model(others, _terms(grid, others), self.flat, self.free, ~self.polar)

    def voltages(self, x: Floats) -> Complexes:
        if isinstance(self.model, PhasorModel):
            return self.model.voltages(x)
        parts = self.flat.copy()
        parts[self.free] = x
        return parts.view(np.complex128).ravel()


def formulate(grid: Grid, equations: Equations) -> Formulation:
    known = np.array(list(grid.known), np.int64)
    free = np.ones((grid.size, 2), bool)
    free[known] = False
    terms = _terms(grid, equations)
    if equations.linear:
        voltages = np.exp(1j * grid.start_angles)
        voltages[known] = list(grid.known.values())
        flat = np.column_stack([voltages.real, voltages.imag])
        return Formulation(_linear_model(equations, terms, flat, free), flat, free, equations)
    low = np.zeros(grid.size, bool) if grid.wiring is None else grid.wiring.low
    with_angle = np.isin(equations.kinds, WITH_ANGLE) & equations.metered
    anchored = np.concatenate([known, equations.sites[with_angle]])
    kept = ~np.isin(grid.islands[grid.references], grid.islands[anchored])
    free[grid.references[kept & ~low[grid.references]], 1] = False
    magnitudes = np.broadcast_to(grid.start_magnitudes, grid.size)
    flat = np.column_stack([magnitudes, grid.start_angles + _turns(grid, equations)])
    for node, voltage in grid.known.items():
        flat[node] = abs(voltage), np.angle(voltage)
    flat[low] = flat[low, :1] * np.column_stack([np.cos(flat[low, 1]), np.sin(flat[low, 1])])
    return Formulation(_polar_model(equations, terms, flat, free, low), flat, free, equations)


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


def _linear_model(
    equations: Equations, terms: sparse.coo_array, flat: Floats, free: Flags
) -> LinearModel:
    turned = terms.data * np.where(PARTS[equations.kinds] == Reading.REAL, 1, -1j)[terms.row]
    coefficients = np.column_stack([turned.real, -turned.imag])
    fixed = (coefficients * np.where(free, 0, flat)[terms.col]).sum(axis=1)
    kept = free[terms.col] & (coefficients != 0)
    return LinearModel(
        size=int(free.sum()),
        rows=terms.row[np.nonzero(kept)[0]].astype(np.int64),
        columns=_slots(free)[terms.col][kept],
        coefficients=coefficients[kept],
        values=equations.values - np.bincount(terms.row, fixed, len(equations.values)),
        sigmas=equations.sigmas,
    )


def _polar_model(
    equations: Equations, terms: sparse.coo_array, flat: Floats, free: Flags, low: Flags
) -> PhasorModel:
    slots = _slots(free)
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
        guesses=_guesses(equations),
        values=equations.values,
        sigmas=equations.sigmas,
        returns=equations.returns if (equations.returns != GROUND).any() else None,
        rectangular=np.flatnonzero(low) if low.any() else None,
    )


def _slots(free: Flags) -> Ints:
    """Number the variables, and after them the constants."""
    slots = np.empty(free.shape, np.int64)
    slots[free], slots[~free] = np.arange(free.sum()), np.arange(free.sum(), free.size)
    return slots


def _by_source(equations: Equations, chosen: Flags, size: int) -> Floats:
    """The value that the chosen equations give each phasor, or NaN."""
    values = np.full(size, np.nan)
    values[equations.sources[chosen]] = equations.values[chosen]
    return values


def _guesses(equations: Equations) -> Complexes:
    parts, size = PARTS[equations.kinds], int(equations.sources.max()) + 1
    lengths = _by_source(equations, parts == Reading.MAGNITUDE, size)
    angles = np.radians(_by_source(equations, parts == Reading.ANGLE, size))
    guesses = np.nan_to_num(np.abs(lengths) * np.exp(1j * angles))[equations.sources]
    return np.where(IS_POLAR[parts], guesses, 0)


def _turns(grid: Grid, equations: Equations) -> Floats:
    """How far each node's island must turn to face its voltage phasors.

    Phasor meters take their angle from a clock, which need not agree with the grid file.
    """
    phasors = equations.phasors(grid)
    real, imaginary, degrees = (
        _by_source(equations, (equations.kinds == kind) & equations.metered, phasors.shape[0])
        for kind in (Kind.v_re, Kind.v_im, Kind.va)
    )
    angles = np.where(np.isnan(degrees), np.arctan2(imaginary, real), np.radians(degrees))
    seen = np.flatnonzero(~np.isnan(angles))
    starts = phasors[seen] @ (grid.start_magnitudes * np.exp(1j * grid.start_angles))
    sites = np.zeros(len(angles), np.int64)
    sites[equations.sources] = equations.sites
    # The angle of a neutral says nothing of the clock.
    telling = np.abs(starts) > LOW_BELOW_PU
    pulls = np.zeros(grid.size, complex)
    turns = np.exp(1j * (angles[seen] - np.angle(starts)))
    np.add.at(pulls, grid.islands[sites[seen]], turns * telling)
    pulls[grid.islands[list(grid.known)]] = 0
    return np.asarray(np.angle(pulls)[grid.islands])
