"""From an area's readings to the rows of its model, for a batch of frames at once.

The model has a row for all that any frame could need, and those that a frame does not need are
absent. The launcher applies the same rules to the one frame of a snapshot.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from agents.arrays import (
    Complexes,
    Flags,
    Floats,
    Ints,
    agreed,
    marked,
    require_indices,
    require_same_length,
)
from agents.equations.assumptions import Assumptions, Injections, Pseudo
from agents.equations.format_2 import Format2Rows
from agents.equations.phasors import Phasors
from agents.equations.pool import Mix, Pool
from agents.equations.shares import Shares
from agents.equations.switching import Switching, Topology
from agents.equations.terms import Taps, Terms, is_tap
from agents.equations.variables import Earthing, GridVariables
from agents.memo import Memo
from agents.models.protocol import Model
from agents.models.rows import Rows

LARGEST_VALUE = 1e15
NO_METER = NO_NODE = -1


@dataclass(frozen=True, eq=False)
class RowChoice:
    """Which rows a batch has."""

    # The readings that are there and not lost in noise; then the needed pseudo-measurements.
    given: Flags
    topology: Topology
    mixes: list[Mix]
    present: Flags


@dataclass(frozen=True, eq=False)
class _Form:
    """All of a batch's rows but their values."""

    choice: RowChoice
    sigmas: Floats
    coefficients: Floats | Complexes
    offsets: Floats


class Metering(msgspec.Struct, frozen=True, dict=True, eq=False):
    # The readings that the area is handed. The first `own` are counted by no other area.
    count: int
    own: int
    sigmas: Floats
    # For each row: its meter or NO_METER, its node, and the gate that it needs.
    row_meters: Ints
    row_nodes: Ints
    row_gates: Ints
    # What known voltages add to each row of a linear model.
    offsets: Floats
    # A `vm` below its floor cannot be told from 0. It is left out, and so is the `va` with it.
    faint_meters: Ints
    floors: Floats
    lost_meters: Ints
    switching: Switching
    taps: Taps
    pools: list[Pool]
    injections: Injections
    pseudo: Pseudo
    assumptions: Assumptions
    phasors: Phasors
    # Their factors are the gates, the taps, each pool's shares, and then whether each of these
    # nodes is at the busbar of each of these leaders.
    terms: Terms
    followers: Ints
    leaders: Ints
    # The node of each own variable, or NO_NODE if no switch can cut that off.
    own_nodes: Ints
    # The rows that give both sides of a closed switch one voltage.
    tie_rows: Ints
    variables: GridVariables | None = None
    earthing: Earthing | None = None
    format_2: Format2Rows | None = None

    def __post_init__(self) -> None:
        require_same_length(meters=self.row_meters, nodes=self.row_nodes, gates=self.row_gates)
        require_indices("row_meters", self.row_meters + 1, self.count + len(self.pseudo.nodes) + 1)
        require_indices("row_nodes", self.row_nodes, len(self.switching.node_sections))
        require_indices("row_gates", self.row_gates, len(self.switching.gates) + 1)

    def rows(self, model: Model, readings: Floats) -> Rows:
        """`readings` is frames × meters, with NaN for a missing one."""
        given = self._given(readings)
        form = self._last_form.recall(
            lambda: self._form(model, readings, given), given, readings.take(self._controls, 1)
        )
        values = self.values(readings, form.choice)
        if model.is_linear:
            return Rows(values - form.offsets, form.sigmas, form.coefficients)
        guesses = self.phasors.guesses(np.where(form.choice.present, values, np.nan))
        return Rows(values, form.sigmas, form.coefficients, guesses)

    def values(self, readings: Floats, choice: RowChoice) -> Floats:
        """What each row reads."""
        padded = self._padded(readings, choice.given[:, : self.count])
        values = padded.take(self.row_meters, 1)
        if self.format_2 is not None:
            values[:, self.format_2.rows] = self.format_2.values
        for pool, mix in zip(self.pools, choice.mixes, strict=True):
            values[:, pool.rows] = (mix.weights @ padded[:, pool.meters, None])[:, :, 0]
        return values

    def dead(self, readings: Floats) -> Flags:
        """For each own variable, whether no source feeds its node."""
        live = self.switching.topology(readings).live
        return ~np.concatenate([live, np.ones((len(live), 1), bool)], 1).take(self.own_nodes, 1)

    def is_live(self, topology: Topology) -> Flags:
        """For each row, whether a source feeds its node and its branch is closed."""
        return np.asarray(topology.live[:, self.row_nodes] & topology.gates[:, self.row_gates])

    def choice(self, readings: Floats) -> RowChoice:
        return self._choose(readings, self._given(readings))

    @cached_property
    def _last_form(self) -> Memo[_Form]:
        return Memo()

    @cached_property
    def _controls(self) -> Ints:
        return np.array([*self.switching.meters, *self.taps.meters], np.int64)

    def _form(self, model: Model, readings: Floats, given: Flags) -> _Form:
        choice = self._choose(readings, given)
        sigmas = np.tile(model.own_rows.sigmas, (len(choice.present), 1))
        for pool, mix in zip(self.pools, choice.mixes, strict=True):
            sigmas[:, pool.rows] = np.sqrt(mix.weights**2 @ pool.sigmas**2)
        sigmas[~choice.present] = np.inf
        coefficients: Any = model.own_rows.coefficients
        offsets = self.offsets
        if len(self.terms.targets):
            numbers = np.concatenate([coefficients[0].view(np.float64), offsets])
            filled = self.terms.applied(numbers, self.factors(readings, choice))
            varied, offsets = np.split(filled, [len(numbers) - len(offsets)], axis=1)
            coefficients = np.ascontiguousarray(varied).view(coefficients.dtype)
        return _Form(choice, agreed(sigmas), coefficients, offsets)

    def missing(self, readings: Floats) -> Ints:
        good = np.abs(readings) <= LARGEST_VALUE
        if statuses := self.switching.meters:
            good[:, statuses] = (readings[:, statuses] == 0) | (readings[:, statuses] == 1)
        if len(taps := self.taps.meters):
            good[:, taps] = is_tap(readings[:, taps])
        return np.asarray(self.own - good[:, : self.own].sum(axis=1))

    def shares(self, readings: Floats) -> Shares:
        """Of one frame. Its pseudo-measurements follow its readings."""
        given, choice = self._given(readings[None]), self.choice(readings[None])
        values, sigmas = self._padded(readings[None], given)[0, :-1], self._all_sigmas
        rows = np.flatnonzero(choice.present[0] & (self.row_meters != NO_METER) & ~self._is_pooled)
        terms, bases = [(rows, self.row_meters[rows], np.ones(len(rows)))], values.copy()
        for pool, mix in zip(self.pools, choice.mixes, strict=True):
            weights = mix.weights[0] * choice.present[0, pool.rows, None]
            sums, members = np.nonzero(weights)
            terms.append((pool.rows[sums], pool.meters[members], weights[sums, members]))
            buses = np.array([member.bus for member in pool.members])
            for own in weights[mix.is_injection[0]]:
                means = np.bincount(buses, own * values[pool.meters])[buses]
                bases[pool.meters[own != 0]] = means[own != 0]
        rows, meters, weights = map(np.concatenate, zip(*terms, strict=True))
        order = np.argsort(rows, kind="stable")
        return Shares(rows[order], meters[order], weights[order], sigmas, bases)

    def explain(
        self, readings: Floats, flagged: Flags, errors: Floats
    ) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """The real meters behind flagged rows: frame, meter, value, estimate and residual.

        `errors` are h(z) − value.
        """
        frames, rows = np.nonzero(flagged & ~self._is_pooled)
        found = [(frames, self.row_meters[rows], errors[frames, rows])]
        for frame in np.flatnonzero(flagged[:, self._is_pooled].any(axis=1)).tolist():
            shares = self.shares(readings[frame])
            is_flagged = np.append(flagged[frame] & self._is_pooled, False)
            meters = np.flatnonzero(is_flagged[shares.first_rows])
            meters = meters[meters < self.count]
            shifts = shares.estimates(errors[frame])[meters] - readings[frame, meters]
            found.append((np.full(len(meters), frame), meters, shifts))
        frames, meters, shifts = map(np.concatenate, zip(*found, strict=True))
        real = (meters != NO_METER) & (meters < self.count)
        frames, meters, shifts = frames[real], meters[real], shifts[real]
        values = readings[frames, meters]
        return frames, meters, values, values + shifts, shifts / self.sigmas[meters]

    @cached_property
    def _is_pooled(self) -> Flags:
        return marked(len(self.row_meters), [row for pool in self.pools for row in pool.rows])

    @cached_property
    def _all_sigmas(self) -> Floats:
        """A pseudo-measurement's matters only in a sum."""
        sigmas = np.append(self.sigmas, np.ones(len(self.pseudo.nodes)))
        for pool in self.pools:
            sigmas[pool.meters] = pool.sigmas
        return sigmas

    def _given(self, readings: Floats) -> Flags:
        given = np.abs(readings) <= LARGEST_VALUE
        if len(self.faint_meters):
            frames, faint = np.nonzero(readings[:, self.faint_meters] < self.floors)
            given[frames, self.lost_meters[faint]] = False
        return given

    def _padded(self, readings: Floats, given: Flags) -> Floats:
        """With 0 for a missing one; then the pseudo-measurements, and a 0 for NO_METER."""
        padded = np.zeros((len(readings), self.count + len(self.pseudo.nodes) + 1))
        np.copyto(padded[:, : self.count], readings, where=given)
        padded[:, self.count : -1] = self.pseudo.values
        return padded

    def _choose(self, readings: Floats, given: Flags) -> RowChoice:
        topology = self.switching.topology(readings)
        given = np.hstack([given, np.ones((len(given), len(self.pseudo.nodes) + 1), bool)])
        given = agreed(given) if len(topology.live) == 1 else given
        if len(self.pseudo.nodes):
            given[:, self.count : -1] = False
            covered = self._covered(*self._metered(given, topology), topology)
            given[:, self.count : -1] = self.pseudo.wanted(given, covered, topology)
        present, mixes = self._metered(given, topology)
        fills = len(self.assumptions.filling_rows) or len(self.assumptions.helping_rows)
        gaps = self._covered(present, mixes, topology) if fills else None
        self.assumptions.choose(present, self.row_nodes, gaps, topology)
        if self.format_2 is not None:
            self.format_2.choose(present, self.row_nodes, topology)
        return RowChoice(given, topology, mixes, present)

    def _metered(self, given: Flags, topology: Topology) -> tuple[Flags, list[Mix]]:
        present = given[:, self.row_meters]
        mixes = [pool.mix(given, topology.gates) for pool in self.pools]
        for pool, mix in zip(self.pools, mixes, strict=True):
            present[:, pool.rows] = mix.weights.any(axis=2)
        return present & self.is_live(topology), mixes

    def _covered(self, present: Flags, mixes: list[Mix], topology: Topology) -> Flags:
        whole = present.copy()
        for pool, mix in zip(self.pools, mixes, strict=True):
            whole[:, pool.rows] &= mix.is_injection
        return self.injections.covered(whole, topology)

    def factors(self, readings: Floats, choice: RowChoice) -> Floats:
        parts = [
            choice.topology.gates,
            agreed(self.taps.factors(readings)),
            *(mix.shares.reshape(len(mix.shares), -1) for mix in choice.mixes),
            choice.topology.busbars[:, self.followers] == self.leaders,
        ]
        count = max(map(len, parts))
        return agreed(np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts]))
