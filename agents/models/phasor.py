"""Any mix of meters on an AC network, with the state in polar form.

Polar form makes a common turn of all angles an exact null direction of power and magnitude
meters, so an area linearises well before it has heard where the reference angle lies.
A neutral is near 0 V, where polar form is singular, so it alone is rectangular.
"""

from enum import IntEnum
from functools import cached_property
from typing import Self

import msgspec
import numpy as np

from agents.arrays import (
    Complexes,
    Flags,
    Floats,
    Ints,
    entries_of_rows,
    marked,
    positions,
    require_indices,
    require_same_length,
    sum_by,
)
from agents.models.protocol import DcEstimate
from agents.models.rows import Rows

DEGREES_PER_RADIAN = 180 / np.pi
# Below this size a phasor has no direction, so its magnitude and angle have no slope.
NO_DIRECTION = 1e-9
# In place of a node: the meter's voltage is taken to the ground.
GROUND = -1


class Reading(IntEnum):
    """What a meter reads of its phasor a, and of the voltage V across it."""

    REAL = 0
    IMAGINARY = 1
    ACTIVE = 2  # Re V·conj(a)
    REACTIVE = 3  # Im V·conj(a)
    MAGNITUDE = 4
    ANGLE = 5  # in degrees
    ACTIVE_CURRENT = 6  # Re V·conj(a) / |V|
    REACTIVE_CURRENT = 7  # Im V·conj(a) / |V|


IS_POWER = marked(len(Reading), [Reading.ACTIVE, Reading.REACTIVE])
IS_POLAR = marked(len(Reading), [Reading.MAGNITUDE, Reading.ANGLE])
IS_ALIGNED = marked(len(Reading), [Reading.ACTIVE_CURRENT, Reading.REACTIVE_CURRENT])


class PhasorModel(
    msgspec.Struct, frozen=True, dict=True, eq=False, tag="phasor", omit_defaults=True
):
    """Each row reads one phasor a = Σ coefficient·V over its terms.

    Node k has the voltage u[magnitudes[k]]·exp(j·u[angles[k]]), where u is z followed by
    `constants`. Terms are sorted by row and name a node once per row. The meter's own node,
    `sites[row]`, must be among the row's terms, if need be with a coefficient of 0.
    `guesses` holds a row's phasor where a magnitude and an angle meter give it together, else 0.

    A power or voltage meter reads from its site to the node `returns[row]`, which must be among
    its terms too, or to GROUND. The `rectangular` nodes have the voltage
    u[magnitudes[k]] + j·u[angles[k]].
    """

    size: int
    constants: Floats
    magnitudes: Ints
    angles: Ints
    term_rows: Ints
    term_nodes: Ints
    coefficients: Complexes
    readings: Ints
    sites: Ints
    guesses: Complexes
    values: Floats
    sigmas: Floats
    returns: Ints | None = None
    rectangular: Ints | None = None

    is_linear, is_polar = False, True

    def __post_init__(self) -> None:
        require_same_length(magnitudes=self.magnitudes, angles=self.angles)
        require_same_length(
            term_rows=self.term_rows, term_nodes=self.term_nodes, coefficients=self.coefficients
        )
        require_same_length(
            readings=self.readings,
            sites=self.sites,
            guesses=self.guesses,
            values=self.values,
            sigmas=self.sigmas,
        )
        require_indices("magnitudes", self.magnitudes, self.size + len(self.constants))
        require_indices("angles", self.angles, self.size + len(self.constants))
        require_indices("term_rows", self.term_rows, self.count)
        require_indices("term_nodes", self.term_nodes, len(self.angles))
        require_indices("sites", self.sites, len(self.angles))
        require_indices("readings", self.readings, len(Reading))
        require_same_length(sites=self.sites, returns=self._returns)
        require_indices("returns", self._returns[self._returns != GROUND], len(self.angles))
        if self.rectangular is not None:
            require_indices("rectangular", self.rectangular, len(self.angles))
        if (np.diff(self.term_rows) < 0).any() or (self.sigmas <= 0).any():
            raise ValueError("term_rows must be sorted, and sigmas positive")

    @property
    def count(self) -> int:
        return len(self.values)

    @cached_property
    def pattern(self) -> tuple[Ints, Ints]:
        return np.repeat(self.term_rows, 2)[self._free], self._slots[self._free]

    @cached_property
    def dc_estimate(self) -> DcEstimate:
        """Of the power meters at which reactance rules, it keeps active power by angle alone."""
        excess = 2 * np.abs(self.coefficients.real) - np.abs(self.coefficients.imag)
        inductive = IS_POWER[self.readings] & (sum_by(self.term_rows, excess, self.count) <= 0)
        inductive &= (self._returns == GROUND) & ~self._is_rectangular[self.sites]
        rows, by_angle = self.pattern[0], self._free % 2 == 1
        kept = by_angle & (self.readings[rows] == Reading.ACTIVE) | ~inductive[rows]
        angles = marked(self.size, self.angles[self.angles < self.size])
        return DcEstimate(kept, angles, len(self._powers), int(inductive.sum()))

    @cached_property
    def _returns(self) -> Ints:
        return np.full(self.count, GROUND) if self.returns is None else self.returns

    @cached_property
    def _is_rectangular(self) -> Flags:
        return marked(len(self.angles), [] if self.rectangular is None else self.rectangular)

    @cached_property
    def _slots(self) -> Ints:
        """For each term in turn, where in u its magnitude and its angle are."""
        return np.column_stack([self.magnitudes, self.angles])[self.term_nodes].ravel()

    @cached_property
    def _free(self) -> Ints:
        return np.flatnonzero(self._slots < self.size)

    @cached_property
    def _turns(self) -> Complexes:
        """The factor that brings the part which each row reads onto the real axis."""
        return np.array([1, -1j, 1, 1j, 1, -1j * DEGREES_PER_RADIAN, 1, 1j])[self.readings]

    @cached_property
    def _powers(self) -> Ints:
        return np.flatnonzero(IS_POWER[self.readings])

    @cached_property
    def _polars(self) -> Ints:
        return np.flatnonzero(IS_POLAR[self.readings])

    @cached_property
    def _aligned(self) -> Ints:
        """The currents that are read against the direction of the voltage at their site."""
        return np.flatnonzero(IS_ALIGNED[self.readings])

    @cached_property
    def _angle_rows(self) -> Ints:
        return np.flatnonzero(self.readings == Reading.ANGLE)

    @cached_property
    def _term_parts(self) -> Ints:
        """Where the real and imaginary part of each term go, among those of the rows."""
        return (2 * self.term_rows[:, None] + np.arange(2)).ravel()

    @cached_property
    def _starts_at_zero(self) -> Flags:
        """The polar meters whose phasor is 0 at a flat start: currents, and neutrals."""
        is_current = np.bincount(self.term_rows, minlength=self.count) > 1
        at_zero = (is_current | self._is_rectangular[self.sites]) & (self._returns == GROUND)
        return np.asarray(at_zero & IS_POLAR[self.readings])

    @cached_property
    def _site_terms(self) -> Ints:
        at_site = self.term_nodes == self.sites[self.term_rows]
        return np.flatnonzero(at_site & (IS_POWER | IS_ALIGNED)[self.readings[self.term_rows]])

    @cached_property
    def _return_terms(self) -> Ints:
        at_return = self.term_nodes == self._returns[self.term_rows]
        return np.flatnonzero(at_return & IS_POWER[self.readings[self.term_rows]])

    @cached_property
    def own_rows(self) -> Rows:
        coefficients, guesses = self.coefficients[None], self.guesses[None]
        return Rows(self.values[None], self.sigmas[None], coefficients, guesses)

    def _voltages(self, z: Floats) -> tuple[Complexes, Complexes, Floats]:
        """Each node's V, and the d and l for which dV = d·(du₁ + j·l·du₂) in its two variables."""
        u = np.empty((*z.shape[:-1], self.size + len(self.constants)))
        u[..., : self.size], u[..., self.size :] = z, self.constants
        lengths, angles = u.take(self.magnitudes, -1), u.take(self.angles, -1)
        directions = np.exp(1j * angles)
        voltages = lengths * directions
        if (nodes := self.rectangular) is not None:
            voltages[..., nodes] = lengths[..., nodes] + 1j * angles[..., nodes]
            lengths[..., nodes] = directions[..., nodes] = 1
        return voltages, directions, lengths

    def residuals(self, z: Floats) -> Floats:
        return np.asarray(
            self._read(self._voltages(z[None])[0], self.own_rows, warming=False)[0][0]
        )

    def linearise_frames(self, z: Floats, rows: Rows, warming: bool) -> tuple[Floats, Floats]:
        """No current flows at a flat start, so while `warming` a polar meter is linearised about
        its guess, and a current meter that has none is left out."""
        voltages, directions, lengths = self._voltages(z)
        residuals, phasors, slopes = self._read(voltages, rows, warming)
        by_voltage = slopes.take(self.term_rows, 1) * rows.coefficients
        by_site = (self._turns * phasors).conj()
        if len(aligned := self._aligned):
            at_site = voltages.take(self.sites[aligned], 1)
            by_angle = (slopes[:, aligned] * phasors[:, aligned]).imag
            by_site[:, aligned] = -1j * by_angle / np.where(at_site != 0, at_site, np.inf)
        by_voltage[:, self._site_terms] += by_site.take(self.term_rows[self._site_terms], 1)
        if self.returns is not None:
            by_voltage[:, self._return_terms] -= by_site.take(self.term_rows[self._return_terms], 1)
        by_voltage *= directions.take(self.term_nodes, 1) / rows.sigmas.take(self.term_rows, 1)
        entries = by_voltage.view(np.float64)
        entries[:, 1::2] *= -lengths.take(self.term_nodes, 1)
        entries = entries.take(self._free, 1)
        if rows.held is not None:
            entries *= ~rows.held.take(self.pattern[1], 1)
        return residuals, entries

    def _read(
        self, voltages: Complexes, rows: Rows, warming: bool
    ) -> tuple[Floats, Complexes, Complexes]:
        """Each row's residual, its phasor a, and the slope s for which dh = Re(s·da)."""
        terms = rows.coefficients * voltages.take(self.term_nodes, 1)
        parts = sum_by(self._term_parts, terms.view(np.float64), 2 * self.count)
        phasors = parts.view(np.complex128)
        powers, polars, angle_rows = self._powers, self._polars, self._angle_rows
        factors = np.ones(phasors.shape, complex)
        across = voltages.take(self.sites[powers], 1)
        if self.returns is not None:
            returns = self.returns[powers]
            across -= np.where(returns == GROUND, 0, voltages.take(returns, 1))
        factors[:, powers] = across.conj()
        if len(aligned := self._aligned):
            factors[:, aligned] = np.exp(-1j * np.angle(voltages.take(self.sites[aligned], 1)))
        guesses = self.guesses[None] if rows.guesses is None else rows.guesses
        about = np.where(guesses != 0, guesses, phasors) if warming else phasors
        polar = about.take(polars, 1)
        lengths = np.abs(polar)
        factors[:, polars] = polar.conj() / np.where(lengths > NO_DIRECTION, lengths, np.inf)
        slopes = factors * self._turns
        errors = (slopes * phasors).real - rows.values
        if len(angle_rows):
            slopes[:, angle_rows] /= np.maximum(np.abs(about[:, angle_rows]), NO_DIRECTION)
            off = np.angle(about[:, angle_rows], deg=True) - rows.values[:, angle_rows]
            errors[:, angle_rows] = (off + 180) % 360 - 180 + (slopes * phasors).real[:, angle_rows]
        if warming:
            aimed = ~self._starts_at_zero | (guesses != 0)
            slopes, errors = slopes * aimed, errors * aimed
        return errors / rows.sigmas, phasors, slopes

    def unweighted(self) -> Self:
        return msgspec.structs.replace(self, sigmas=np.ones(self.count))

    def take(self, rows: Ints, columns: Ints) -> Self:
        kept, new_rows = entries_of_rows(self.term_rows, rows)
        nodes = np.union1d(self.term_nodes[kept], self.sites[rows])
        slots = np.concatenate([self.magnitudes[nodes], self.angles[nodes]])
        fixed = np.unique(slots[slots >= self.size])
        new_slots = positions(np.concatenate([columns, fixed]), slots)
        paired, rectangular = self._returns[rows] != GROUND, self._is_rectangular[nodes]
        returns = np.where(paired, np.searchsorted(nodes, self._returns[rows]), GROUND)
        return type(self)(
            size=len(columns),
            constants=self.constants[fixed - self.size],
            magnitudes=new_slots[: len(nodes)],
            angles=new_slots[len(nodes) :],
            term_rows=new_rows,
            term_nodes=np.searchsorted(nodes, self.term_nodes[kept]),
            coefficients=self.coefficients[kept],
            readings=self.readings[rows],
            sites=np.searchsorted(nodes, self.sites[rows]),
            guesses=self.guesses[rows],
            values=self.values[rows],
            sigmas=self.sigmas[rows],
            returns=returns if paired.any() else None,
            rectangular=np.flatnonzero(rectangular) if rectangular.any() else None,
        )
