"""The stage `observability`: which voltages a frame's meters determine, by numerical analysis.

The covariance at the start shows the variables that are free, and the branches across which the
voltage is known. Those branches make the observable islands. Rows that tell nothing of any island
are left out, and so are those across a branch that is known in name only. That is repeated until
nothing changes. An island with no angle reference then has its first angle held.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from agents.arrays import Flags, Floats, Ints, agreed, marked, sum_by
from agents.equations.variables import GridVariables
from agents.estimation.assessment import LeastSquaresFit, assess
from agents.estimation.estimate import Estimate
from agents.models.phasor import PhasorModel
from agents.tree.collectives import over_areas, over_groups
from agents.tree.conversation import Program

# A free variable gets a σ near 1/DAMPING, in per unit or radians, and no meter gives one of FREE.
DAMPING, FREE_SIGMA = 1e-5, 30.0
# Magnitudes, say, tell of angles through the lines' resistance. But with a σ this large the
# equations have many minima, or none that Newton's method can find. If that limit costs the
# largest island a tenth of its buses, the stricter one holds.
VAGUE_SIGMA, STRICT_SIGMA, KEPT_SHARE = 0.5, 0.08, 0.9
# Two buses whose angles differ by less are joined by a closed switch, and make no island.
COUPLER_SIGMA = 1e-8
# For rows of length 1: the damping, and the entries and redundancies that are rounding error.
UNIT_DAMPING, NO_ENTRY, NO_REDUNDANCY = 1e-8, 1e-14, 1e-9


@dataclass(frozen=True, eq=False)
class ObservableIslands:
    """Each array is frames × variables. Both variables of a node have the same entries."""

    is_lost: Flags
    # In an island with no angle reference: how many buses that has, and its first node. Else 0.
    sizes: Floats
    first_nodes: Floats
    # Whether its island stands in for a reference that no meter determines.
    stands_in: Flags

    @property
    def has_value(self) -> Flags:
        return np.asarray(~self.is_lost & ((self.sizes == 0) | self.stands_in))


def analyse_observability(estimate: Estimate, angles: Ints) -> Program[ObservableIslands | None]:
    """For a model in polar form. None if every frame is observable."""
    analysis = _Analysis(estimate, np.arange(len(estimate.readings)))
    variances = (yield from analysis.fit(estimate.has_currents)).variances
    is_open = (variances > VAGUE_SIGMA**2) & ~estimate.held & analysis.is_energised
    counts = yield from over_areas(estimate.talk, is_open.sum(axis=1, keepdims=True) * 1.0)
    if not len(frames := np.flatnonzero(counts)):
        return None
    shape = estimate.state.z.shape
    (is_lost, stands_in), (sizes, firsts) = np.zeros((2, *shape), bool), np.zeros((2, *shape))
    found = ObservableIslands(is_lost, sizes, firsts, stands_in)
    limits, most_buses = np.full(len(counts), VAGUE_SIGMA), np.zeros(len(counts))
    spanned, references = analysis.spanned(), np.zeros(shape, bool)
    while len(frames):
        analysis = _Analysis(estimate, frames)
        islands, references[frames], buses = yield from analysis.islands(spanned[frames], angles)
        for name, values in vars(islands).items():
            getattr(found, name)[frames] = values
        most_buses[frames] = np.maximum(most_buses[frames], buses)
        limits[frames[buses < KEPT_SHARE * most_buses[frames]]] = STRICT_SIGMA
        useless = yield from useless_rows(estimate, frames, islands.is_lost)
        vague = yield from analysis.across_vague_branches(references[frames], limits[frames])
        counts = np.column_stack([useless.sum(axis=1), vague.sum(axis=1)]).astype(float)
        counts = yield from over_areas(estimate.talk, counts)
        dropped = np.zeros(estimate.flagged.shape, bool)
        dropped[frames] = np.where(counts[:, :1] > 0, useless, vague)
        estimate.leave_out(dropped)
        estimate.dropped += dropped.sum(axis=1)
        frames = frames[counts.any(axis=1)]
    estimate.hold(references)
    estimate.state.z[:] = np.where(found.sizes > 0, analysis.origins, estimate.state.z)
    estimate.undetermined |= ~found.has_value[:, : estimate.own]
    return found


def useless_rows(estimate: Estimate, frames: Ints, is_lost: Flags) -> Program[Flags]:
    """The rows that are critical for the lost variables, and so say nothing of the others."""
    analysis, (rows, columns) = _Analysis(estimate, frames), estimate.model.pattern

    def of_length_one(entries: Floats) -> Floats:
        lengths = np.sqrt(sum_by(rows, entries**2, estimate.flagged.shape[1]))
        entries = entries / np.where(lengths > 0, lengths, 1)[:, rows]
        return np.where(np.abs(entries) > NO_ENTRY, entries, 0)

    entries = of_length_one(of_length_one(analysis.jacobian(True)) * agreed(is_lost)[:, columns])
    fit = yield from analysis.fit_of(entries, UNIT_DAMPING)
    return estimate.present[frames] & (fit.residual_variances < NO_REDUNDANCY)


def variances_at_start(estimate: Estimate) -> Program[Floats]:
    return (yield from _Analysis(estimate, estimate.frames).fit(False)).variances


class _Analysis:
    """Of some frames. A branch is a term of a row, from the meter's own node to the term's."""

    def __init__(self, estimate: Estimate, frames: Ints) -> None:
        assert estimate.metering is not None
        self._estimate, self._frames, self._metering = estimate, frames, estimate.metering
        self._model = cast(PhasorModel, estimate.model)
        self._variables = cast(GridVariables, estimate.metering.variables)
        # A current has a magnitude and an angle only if it flows, as it does at no flat start.
        self._has_currents = estimate.has_currents[frames % len(estimate.has_currents)]
        self.origins = self._variables.origins
        self._rows, self._held = estimate.rows.of(frames), estimate.held[frames]

    @property
    def is_energised(self) -> Flags:
        """Of the own variables. Those of other areas are for them to judge."""
        dead = self._metering.dead(self._estimate.readings[self._frames])
        return np.pad(~dead, ((0, 0), (0, self._model.size - self._estimate.own)))

    def jacobian(self, is_nudged: Flags | bool, held: Flags | bool = False) -> Floats:
        """At the start, or near it. It does not depend on the readings, so frames may share it."""
        z = agreed(np.atleast_2d(self.origins + self._variables.nudges * is_nudged))
        held = agreed(self._held | held)
        rows = replace(self._rows, sigmas=agreed(self._rows.sigmas), held=held)
        count = max(len(z), len(rows.sigmas), len(rows.coefficients), len(held))
        rows = replace(rows, values=np.zeros((count, self._model.count)), guesses=None)
        return self._model.linearise_frames(np.broadcast_to(z, (count, z.shape[1])), rows, False)[1]

    def fit_of(self, entries: Floats, damping: float = DAMPING) -> Program[LeastSquaresFit]:
        estimate, zeros = self._estimate, np.zeros((len(self._frames), self._model.count))
        place = estimate.talk, estimate.plan, self._model.pattern
        return (yield from assess(*place, zeros, entries, zeros > 0, zeros[:, :0], damping))

    def fit(self, is_nudged: Flags | bool, held: Flags | bool = False) -> Program[LeastSquaresFit]:
        fit = yield from self.fit_of(self.jacobian(is_nudged, held))
        return replace(fit, variances=fit.variances[:, : self._model.size] * ~(self._held | held))

    def spanned(self) -> Flags:
        """For each branch, whether a row of the frame reads across it."""
        model = self._model
        is_far = (self._rows.coefficients != 0) & (model.term_nodes != model.sites[model.term_rows])
        return np.asarray(self._estimate.present[self._frames][:, model.term_rows] & is_far)

    def _across_branches(self, fit: LeastSquaresFit, held: Flags | bool = False) -> Floats:
        """The variances of the differences in magnitude and in angle, as the first axis."""
        model, is_held = self._model, np.pad(self._held | held, ((0, 0), (0, 1)))
        slots = np.minimum([model.magnitudes, model.angles], model.size)
        ends = slots[:, [model.sites[model.term_rows], model.term_nodes]].swapaxes(0, 1)
        is_moving = ~agreed(is_held)[:, ends] & (ends < model.size)
        return fit.covariance.of_differences(model.term_rows, ends, is_moving)

    def islands(
        self, spanned: Flags, angles: Ints
    ) -> Program[tuple[ObservableIslands, Flags, Floats]]:
        """Also the angles to hold, and how many buses the largest island has."""
        model, talk, nodes = self._model, self._estimate.talk, self._variables.nodes
        # A flat start hides that losses depend on magnitudes. Any other point makes too much of it.
        fits = (yield from self.fit(self._has_currents)), (yield from self.fit(True))
        is_free = np.maximum(*(fit.variances for fit in fits)) > FREE_SIGMA**2
        across = np.maximum(*map(self._across_branches, fits))[1]
        is_angle = marked(model.size, angles)
        is_first = np.diff(nodes, prepend=-1) != 0
        node_of = np.cumsum(is_first) - 1

        def at_node(flags: Flags) -> Flags:
            return sum_by(node_of, flags.astype(float), len(nodes))[:, node_of] > 0

        is_turning = at_node(is_free & is_angle) & ~at_node(is_free & ~is_angle)
        ends = model.angles[[model.sites[model.term_rows], model.term_nodes]].clip(max=model.size)
        is_rigid = (across < FREE_SIGMA**2) & spanned
        is_rigid &= np.pad(is_turning, ((0, 0), (0, 1)))[:, ends].all(axis=1)
        listed = is_rigid.any(axis=0)
        near, far = np.append(nodes, 0)[ends[:, listed]]
        is_counted = is_first & (np.arange(model.size) < self._estimate.own)
        facts = np.zeros((len(is_free), model.size + len(near), 3))
        facts[:, :, 0] = -np.append(nodes, near)
        facts[:, model.size :, 1] = (is_rigid & (across > COUPLER_SIGMA**2))[:, listed]
        facts[:, : model.size, 2] = is_counted * self._variables.buses
        far = np.where(is_rigid[:, listed], far, near)
        others = np.hstack([np.broadcast_to(nodes, is_free.shape), far])
        sums, greatest = yield from over_groups(talk, np.append(nodes, near), others, facts)
        is_adrift = is_turning & (sums[:, : model.size, 1] > 0)
        sizes, firsts = sums[:, : model.size, 2] * is_adrift, -greatest[:, : model.size, 0]
        is_anchored = ~at_node(is_free)

        islands = self._estimate.islands[self._frames % len(self._estimate.islands)]
        anchored_buses = is_anchored * is_counted * self._variables.buses
        facts = np.stack([sizes, -firsts, anchored_buses], axis=2)
        sums, greatest = yield from over_groups(talk, islands, islands, facts)
        stands_in = is_adrift & (sums[:, :, 2] == 0) & (greatest[:, :, 1] == -firsts)
        # The reference may be in an area that is out of reach.
        stands_in &= not talk.place.absent
        largest = np.maximum(sums[:, :, 2], greatest[:, :, 0]).max(axis=1, keepdims=True)
        largest = yield from over_areas(talk, largest, np.maximum)
        found = ObservableIslands(~is_anchored & ~is_adrift, sizes, firsts * is_adrift, stands_in)
        return found, is_adrift & is_angle & (nodes == firsts), largest[:, 0]

    def across_vague_branches(self, held: Flags, limits: Floats) -> Program[Flags]:
        """If some σ is over the limit, the rows that span the least known branches."""
        fit = yield from self.fit(self._has_currents, held)
        variances, across = fit.variances, self._across_branches(fit, held)
        across = (across * (across < FREE_SIGMA**2)).sum(axis=0) * self.spanned()
        own = variances * (variances < FREE_SIGMA**2), across
        worst = np.column_stack([each.max(axis=1, initial=0) for each in own])
        worst = yield from over_areas(self._estimate.talk, worst, np.maximum)
        of_variables, of_branches = worst.T
        least = np.where(of_variables < limits**2, np.inf, np.minimum(of_branches / 4, limits**2))
        is_vague = (across > least[:, None]).astype(float)
        return sum_by(self._model.term_rows, is_vague, self._model.count) > 0
