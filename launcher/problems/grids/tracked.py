"""What a tracked run solves: one problem with a row for every meter, refilled for each frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from agents.arrays import Flags, Floats, Ints, marked
from agents.equations.metering import Metering
from launcher.files.errors import InputError
from launcher.grid.model import DEAD, Grid, Meter
from launcher.inputs.meters.meter_table import meter_error
from launcher.problems.compiler.area_rules import whole_metering
from launcher.problems.compiler.template import Template
from launcher.problems.grids.subject import GridSubject
from launcher.problems.parts import Problem

VOLTS, AMPERES = ("v_re", "v_im", "vm"), ("i_re", "i_im", "im")


@dataclass(frozen=True, eq=False)
class TrackedProblem:
    # Its values are placeholders.
    problem: Problem
    # The rows of the meter table, each with an id, and the file that a message should name.
    meters: Sequence[Meter]
    path: Path | None
    # For each area, the places in `meters` of the readings that it is handed.
    meters_of: Mapping[int, Ints]
    meterings: Mapping[int, Metering]
    template: Template
    subject: GridSubject
    # The terminal at which each meter sits.
    terminals: Ints
    # Its per unit of voltage, in its bus's: √3 from phase to phase.
    voltage_bases: Floats

    @property
    def grid(self) -> Grid:
        """With every metered switch closed."""
        return self.template.rows.grid

    @cached_property
    def whole_metering(self) -> Metering:
        return whole_metering(self.template)

    @cached_property
    def ids(self) -> list[str]:
        return [meter.id for meter in self.meters]

    @cached_property
    def types(self) -> list[str]:
        return [meter.type.lower() for meter in self.meters]

    @cached_property
    def normally_dead(self) -> Flags:
        """The variables that no user misses when they are dead."""
        return np.isin(self.template.formulation.nodes, self.template.factors.network.normally_dead)

    def has_gaps(self, x: Floats, dead: Flags) -> Flags:
        """For each frame, whether a bus lacks a value, other than one that is dead in the file."""
        at_bus = ~marked(self.grid.size, self.grid.internal_nodes)[self.template.formulation.nodes]
        return np.asarray((np.isnan(x) & at_bus & ~(dead & self.normally_dead)).any(axis=1))

    def error(self, place: int, cause: str) -> InputError:
        """Names the file and line of this meter."""
        return meter_error(self.meters[place], cause, self.path)

    def base(self, place: int) -> float:
        """The volts or the amperes in one per unit of this meter; 1 for other types."""
        kind, terminals = self.types[place], self.grid.terminals
        if kind not in VOLTS + AMPERES:
            return 1.0
        volts = 0 if terminals.base_volts is None else terminals.base_volts[self.terminals[place]]
        if not 0 < volts < np.inf:
            raise self.error(
                place,
                f"the grid file has no base voltage at bus {self.meters[place].bus}, so volts and"
                " amperes cannot be made per unit; add it there, or give this meter a scale",
            )
        phase_va = 1e6 * self.grid.base_mva / (3 if terminals.phases is None else 1)
        if kind in AMPERES:
            return float(phase_va / volts)
        return float(volts * self.voltage_bases[place])

    def points(self, x: Floats) -> Floats:
        """Frames × terminals × (v_re, v_im), from frames × variables. NaN stands for no value."""
        voltages, nodes = self.template.formulation.voltages(x), self.grid.terminals.nodes
        voltages[np.isnan(voltages)] = complex(np.nan, np.nan)
        points = voltages.take(nodes, axis=1).view(np.float64).reshape(len(x), len(nodes), 2)
        points[:, nodes == DEAD] = np.nan
        return points
