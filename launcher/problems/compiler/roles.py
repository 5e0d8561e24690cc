"""Which of an area's rows stand in for which, and which make phasors together.

Each method takes the area's rows and nodes, in rising order, and answers in the area's numbers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Complexes, Flags, Floats, Ints
from agents.equations.assumptions import Assumptions, Injections, Pseudo
from agents.equations.phasors import Phasors
from agents.equations.variables import (
    ASSUMED,
    ASSUMED_IF_FLOATING,
    BETWEEN_CONDUCTORS,
    TO_EARTH,
    Earthing,
)
from agents.models.phasor import GROUND
from launcher.grid.model import LOW_BELOW_PU
from launcher.inputs.meters.readings import AT_BUS, POWERS, VOLTAGES, WHOLE_BUS, Kind, Readings
from launcher.problems.compiler.coefficients import loop_nodes
from launcher.problems.compiler.rows import CandidateRows, busy_nodes

INJECTION_PARTS = Kind.p, Kind.q, Kind.i_re, Kind.i_im, Kind.im, Kind.ia
# A `vm` to the earth that is under this many σ cannot be told from 0, where it has a kink.
FAINT_SIGMAS = 3


@dataclass(frozen=True, eq=False)
class Roles:
    rows: CandidateRows
    # Those of the first rows. After the `real` ones come the pseudo-measurements.
    readings: Readings
    real: int

    @cached_property
    def _at_bus(self) -> Flags:
        """For each row, whether it has a meter of the whole injection of a bus."""
        readings, own = self.readings, np.zeros(len(self.rows.equations.kinds), bool)
        own[: len(readings)] = (readings.ends == AT_BUS) & (readings.devices == WHOLE_BUS)
        return own & ~np.isin(self.rows.equations.kinds, VOLTAGES)

    @cached_property
    def _near_zero(self) -> Flags:
        """For each row, whether it reads from a conductor near 0 V to the earth."""
        equations = self.rows.equations
        return np.asarray(self.rows.grid.low[equations.sites] & (equations.returns == GROUND))

    @cached_property
    def _conditions(self) -> tuple[Ints, Ints]:
        """Pairs of a row and a node whose gap it fills; and of a row and another that it helps."""
        rows, equations, wiring = self.rows, self.rows.equations, self.rows.grid.wiring
        gaps = np.column_stack([rows.idle, equations.sites[rows.idle]])
        if wiring is None:
            return gaps, gaps[:0]
        loops = np.column_stack(loop_nodes(rows))
        loops = loops[~np.isin(loops[:, 0], loops[wiring.floating[loops[:, 1]], 0])]
        paired = self._at_bus & np.isin(equations.kinds, POWERS) & (equations.returns != GROUND)
        at_node: dict[int, list[int]] = {}
        for row in np.flatnonzero(paired).tolist():
            at_node.setdefault(equations.sites[row], []).append(row)
        helped = [(row, other) for row, node in loops.tolist() for other in at_node.get(node, ())]
        helping = np.array(helped, np.int64).reshape(-1, 2)
        return np.vstack([gaps, loops[wiring.low[loops[:, 1]]]]), helping

    @cached_property
    def _starts(self) -> Complexes:
        grid, equations = self.rows.grid, self.rows.equations
        voltages = grid.start_magnitudes * np.exp(1j * grid.start_angles)
        return np.asarray(equations.phasors(grid) @ voltages)[equations.sources]

    def nodes(self, rows: Ints, more: Ints) -> Ints:
        gaps = self._conditions[0]
        return np.union1d(more, gaps[np.isin(gaps[:, 0], rows), 1])

    def injections(self, rows: Ints, nodes: Ints) -> Injections:
        kinds = self.rows.equations.kinds[rows]
        own = np.flatnonzero(self._at_bus[rows] & ~(self._near_zero[rows] & np.isin(kinds, POWERS)))
        parts = np.argmax(kinds[own, None] == INJECTION_PARTS, axis=1)
        return Injections(own, np.searchsorted(nodes, self.rows.equations.sites[rows[own]]), parts)

    def pseudo(self, rows: Ints, nodes: Ints, row_meters: Ints) -> Pseudo:
        readings = self.readings
        real, count = np.searchsorted(rows, [self.real, len(readings)])
        keys = readings.terminals[rows[:count]] * len(Kind) + readings.kinds[rows[:count]]
        place_of = {key: place for place, key in enumerate(keys[real:].tolist())}
        rivals = np.flatnonzero(self._at_bus[rows[:real]] & np.isin(keys[:real], keys[real:]))
        return Pseudo(
            values=readings.values[rows[real:count]],
            nodes=np.searchsorted(nodes, self.rows.equations.sites[rows[real:count]]),
            yielding=np.array([place_of[key] for key in keys[rivals].tolist()], np.int64),
            meters=row_meters[rivals],
        )

    def assumptions(self, rows: Ints, nodes: Ints) -> Assumptions:
        gaps, helped = (pairs[np.isin(pairs[:, 0], rows)] for pairs in self._conditions)
        helped = helped[np.isin(helped[:, 1], rows)]
        return Assumptions(
            filling_rows=np.searchsorted(rows, gaps[:, 0]),
            gap_nodes=np.searchsorted(nodes, gaps[:, 1]),
            helping_rows=np.searchsorted(rows, helped[:, 0]),
            companions=np.searchsorted(rows, helped[:, 1]),
            idle_rows=np.flatnonzero(np.isin(rows, self.rows.idle)),
            busy_nodes=np.flatnonzero(np.isin(nodes, busy_nodes(self.rows.grid))),
        )

    def earthing(self, rows: Ints) -> Earthing | None:
        equations, wiring = self.rows.equations, self.rows.grid.wiring
        if wiring is None or not len(self.rows.earthing):
            return None
        sites, is_assumed = equations.sites[rows], np.isin(rows, self.rows.earthing)
        is_paired = equations.returns[rows] != GROUND
        is_voltage = np.isin(equations.kinds[rows], VOLTAGES) & equations.metered[rows]
        cases = [is_assumed & wiring.floating[sites], is_assumed, is_paired, is_voltage]
        roles = np.select(cases, [ASSUMED_IF_FLOATING, ASSUMED, BETWEEN_CONDUCTORS, TO_EARTH])
        groups = wiring.sections[sites]
        doubtful = wiring.sections[equations.sites[self.rows.earthing]]
        own = np.flatnonzero(np.any(cases, axis=0) & np.isin(groups, doubtful))
        return Earthing(own, groups[own], roles[own])

    def faint(self, rows: Ints) -> tuple[Ints, Floats, Ints]:
        """Each `vm` that may be lost in noise, its floor, and a row that is lost with it."""
        equations = self.rows.equations
        low, kinds = self._near_zero[rows] & equations.metered[rows], equations.kinds[rows]
        sites, angles = equations.sites[rows], low & (kinds == Kind.va)
        pairs = [
            (row, other)
            for row in np.flatnonzero(low & (kinds == Kind.vm))
            for other in (row, *np.flatnonzero(angles & (sites == sites[row])))
        ]
        faint, lost = np.array(pairs, np.int64).reshape(-1, 2).T
        return faint, FAINT_SIGMAS * equations.sigmas[rows[faint]], lost

    def phasors(self, rows: Ints) -> Phasors:
        equations = self.rows.equations
        kinds = np.where(equations.metered[rows], equations.kinds[rows], -1)
        sources, starts = equations.sources[rows], self._starts[rows]
        is_length, is_angle = np.isin(kinds, [Kind.vm, Kind.im]), np.isin(kinds, [Kind.va, Kind.ia])
        magnitudes, angles = _pairs(sources, is_length, is_angle)
        polar = np.flatnonzero((is_length | is_angle) & np.isin(sources, sources[angles]))
        pair_of = np.searchsorted(sources[angles], sources[polar])
        # The angle of a neutral says nothing of the clock.
        kinds[np.abs(starts) <= LOW_BELOW_PU] = -1
        re_rows, im_rows = _pairs(sources, kinds == Kind.v_re, kinds == Kind.v_im)
        va_rows = np.flatnonzero(kinds == Kind.va)
        return Phasors(
            polar_rows=polar,
            magnitude_rows=magnitudes[pair_of],
            angle_rows=angles[pair_of],
            va_rows=va_rows,
            re_rows=re_rows,
            im_rows=im_rows,
            start_angles=np.angle(starts[np.append(va_rows, re_rows)]),
        )


def _pairs(sources: Ints, first: Flags, second: Flags) -> tuple[Ints, Ints]:
    """Rows of the first and of the second sort that read one phasor, in the order of phasors."""
    _, ones, others = np.intersect1d(sources[first], sources[second], return_indices=True)
    return np.flatnonzero(first)[ones], np.flatnonzero(second)[others]
