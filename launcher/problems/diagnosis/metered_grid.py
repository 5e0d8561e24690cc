"""A grid with its measurements and their equations, and the words for its buses and meters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.arrays import Flags, Floats, Ints
from agents.equations.shares import Shares
from launcher.files.errors import InputError
from launcher.files.tables import Table
from launcher.files.text import listed, shown
from launcher.grid.model import Grid, Meter
from launcher.inputs.meters.meter_table import places
from launcher.inputs.meters.readings import WHOLE_BUS, Readings, true_values
from launcher.problems.compiler.formulation import Formulation
from launcher.problems.compiler.partial import Gaps
from launcher.problems.findings import PSEUDO_PREFIX


@dataclass(frozen=True, eq=False)
class MeteredGrid:
    grid: Grid
    readings: Readings
    shares: Shares
    formulation: Formulation
    node_areas: Ints
    area_names: dict[int, str]
    # What the real readings were made from. Synthetic ones have none.
    meters: Sequence[Meter]
    threshold: float
    # How many readings, at the end, are pseudo-measurements.
    pseudo: int = 0
    zero_injections: bool = False
    partial: bool = False
    # None if every voltage is determined.
    gaps: Gaps | None = None

    @cached_property
    def real(self) -> Flags:
        return np.arange(len(self.readings)) < len(self.readings) - self.pseudo

    @cached_property
    def determined(self) -> Flags:
        return np.ones(self.grid.size, bool) if self.gaps is None else self.gaps.determined

    @cached_property
    def table(self) -> Table:
        """The columns of a measurements CSV, with the type of a pseudo-measurement marked."""
        table = self.readings.table(self.grid)
        types, first = table["type"], len(self.readings) - self.pseudo
        return table | {"type": [*types[:first], *(f"{PSEUDO_PREFIX}{t}" for t in types[first:])]}

    @cached_property
    def expected(self) -> Floats | None:
        """What the meters would read under the grid file's own power flow, if it has one."""
        filed, readings = self.grid.filed or self.grid, self.readings
        try:
            values = true_values(filed, readings, filed.state)
        except InputError:
            return None
        # The voltages do not give what passes inside a node.
        is_inside = readings.on_couplers(filed) | (readings.devices != WHOLE_BUS)
        return np.where(is_inside, np.nan, values)

    def meter_name(self, row: int) -> str:
        """Such as "line 7 (p at bus '3' toward '4')"."""
        cells = {name: str(column[row]) for name, column in self.table.items()}
        what = f"{cells['type']} at {spot(cells['bus'], cells.get('phase', ''), cells['to_bus'])}"
        if row >= len(self.meters):
            return what
        return f"{places([self.meters[row].place])} ({what})"


def spot(bus: str, phase: str = "", to_bus: str = "") -> str:
    toward = f" toward {shown(to_bus)}" if to_bus else ""
    return f"bus {shown(bus)}{f' phase {phase}' if phase else ''}{toward}"


def bus_labels(grid: Grid, nodes: Ints | list[int]) -> list[str]:
    terminals = np.flatnonzero(np.isin(grid.terminals.nodes, nodes)).tolist()
    return list(dict.fromkeys(grid.terminals.buses[terminal] for terminal in terminals))


def named_buses(grid: Grid, nodes: Ints | list[int], limit: int) -> str:
    labels = bus_labels(grid, nodes)
    return f"{'bus' if len(labels) == 1 else 'buses'} {listed(labels, limit)}"
