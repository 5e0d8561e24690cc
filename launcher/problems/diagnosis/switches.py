"""Whether a switch that the grid file has wrong explains the flags better than bad meters do.

The branches among the most suspects are tried the other way round. A wrong switch is counted as
being as unlikely as one bad meter.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from agents.arrays import Flags, Floats, Ints
from agents.equations.shares import UNUSED
from agents.numerics.normalised_residuals import RIVALRY
from launcher.files.errors import InputError
from launcher.files.text import shown
from launcher.grid.controls import controls_of, switched
from launcher.grid.model import Grid
from launcher.inputs.meters.meter_table import IDLE_SIGMAS
from launcher.inputs.meters.readings import AT_BUS, Kind
from launcher.problems.diagnosis.metered_grid import MeteredGrid
from launcher.problems.diagnosis.trial import Evidence, Trial, try_out
from launcher.problems.findings import WrongSwitch
from launcher.problems.trust import Trust

MAX_SWITCHES = 3
# On a grid with more terminals than this, only that many around a branch judge it.
NEAR = 400
TRIALS, TRIALS_IF_LARGE = 10, 3


@dataclass(frozen=True, eq=False)
class Diagnosis:
    # Each holds the likeliest branch, then any that would do as well.
    switches: tuple[tuple[WrongSwitch, ...], ...] = ()
    # Branches that explain the readings just as well as a flagged meter does.
    possible: tuple[WrongSwitch, ...] = ()
    # The readings that stay suspect. None if no switch is to blame.
    suspects: Flags | None = None


@dataclass(frozen=True, eq=False)
class _Option:
    end: int
    grid: Grid
    trial: Trial
    gain: float


def diagnose(metered: MeteredGrid, x: Floats, trust: Trust) -> Diagnosis:
    grid, found = metered.grid, Diagnosis()
    # Synthetic readings come from the very grid in the file.
    if not metered.meters or grid.controls is None or not trust.flagged.any():
        return found
    evidence = _evidence(metered, x, trust)
    for _ in range(MAX_SWITCHES):
        options = sorted(_options(grid, evidence), key=lambda option: -option.gain)
        if not options or options[0].gain < -RIVALRY:
            break
        best = options[0]
        alike = tuple(_named(grid, one.end) for one in options if one.gain > best.gain - RIVALRY)
        if best.gain < RIVALRY:
            return replace(found, possible=alike)
        found = Diagnosis((*found.switches, alike), suspects=best.trial.suspects)
        grid, evidence = best.grid, replace(evidence, suspects=best.trial.suspects)
    return found


def _evidence(metered: MeteredGrid, x: Floats, trust: Trust) -> Evidence:
    nodes, equations = metered.grid.terminals.nodes, metered.formulation.equations
    rows = metered.shares.first_rows
    return Evidence(
        readings=metered.readings,
        zero_injections=metered.zero_injections,
        threshold=metered.threshold,
        voltages=np.append(metered.formulation.voltages(x), np.nan)[nodes],
        suspect_zeros=np.isin(nodes, equations.sites[trust.flagged & ~equations.metered]),
        suspects=(rows != UNUSED) & trust.flagged[rows],
    )


def _options(grid: Grid, evidence: Evidence) -> list[_Option]:
    controls, graph = controls_of(grid), _neighbours(grid)
    is_large = graph.shape[0] > NEAR
    near, as_filed, options = np.ones(graph.shape[0], bool), None, []
    for end in _likeliest(grid, graph, evidence)[
        : TRIALS_IF_LARGE if is_large else TRIALS
    ].tolist():
        if is_large:
            order = breadth_first_order(graph, int(grid.ends.terminals[end]), False, False)
            near, as_filed = np.isin(np.arange(len(near)), order[:NEAR]), None
        is_closed = controls.closed[controls.branches == controls.branches[end]].all()
        try:
            other = switched(grid, end, not is_closed)
            trial = try_out(other, evidence, near)
            as_filed = as_filed or try_out(grid, evidence, near)
        except (InputError, RuntimeError):  # nothing is left energised, or the fit blew up
            continue
        gain = as_filed.score - trial.score - evidence.threshold**2
        if (
            np.isfinite(gain)
            and trial.suspects.sum() < as_filed.suspects.sum() + evidence.suspect_zeros.any()
        ):
            options.append(_Option(end, other, trial, gain))
    return options


def _neighbours(grid: Grid) -> sparse.csr_array:
    """Terminals that a branch joins, open or closed, and the phases of each bus."""
    count, ends = len(grid.terminals.nodes), grid.ends
    _, firsts, buses = np.unique(grid.terminals.buses, return_index=True, return_inverse=True)
    places = (
        np.append(ends.terminals, np.arange(count)),
        np.append(ends.far_terminals, firsts[buses]),
    )
    graph = sparse.csr_array((np.ones(len(places[0])), places), (count, count))
    return sparse.csr_array((graph + graph.T > 0).astype(float))


def _likeliest(grid: Grid, graph: sparse.csr_array, evidence: Evidence) -> Ints:
    """An end of each branch that has suspects on it, at its buses or next to them; most first."""
    readings = evidence.readings.take(evidence.suspects)
    ends, branches = grid.ends, controls_of(grid).branches
    at_bus = np.bincount(readings.terminals, minlength=graph.shape[0]) + evidence.suspect_zeros
    around = np.sqrt(at_bus + np.asarray(graph @ at_bus) / 4)
    weights = around[ends.terminals]
    weights += np.bincount(readings.ends[readings.ends != AT_BUS], minlength=len(branches))
    _, firsts, places = np.unique(branches, return_index=True, return_inverse=True)
    totals = np.bincount(places, weights)
    # A branch that reads active power is closed, and one that reads none is the first to try.
    every = evidence.readings
    flows = every.take((every.ends != AT_BUS) & (every.kinds == Kind.p))
    totals[places[flows.ends]] *= 2
    totals[places[flows.ends[np.abs(flows.values) > IDLE_SIGMAS * flows.sigmas]]] = 0
    order = np.argsort(-totals, kind="stable")
    return firsts[order[totals[order] > 0]]


def _named(grid: Grid, end: int) -> WrongSwitch:
    ends, buses, controls = grid.ends, grid.terminals.buses, controls_of(grid)
    was_closed = controls.closed[controls.branches == controls.branches[end]].all()
    near, far = buses[ends.terminals[end]], buses[ends.far_terminals[end]]
    return WrongSwitch(near, far, ends.circuits[end], closed=not was_closed)


def in_words(switches: tuple[WrongSwitch, ...]) -> str:
    """Such as "circuit 'line.1' between buses '1' and '2' is open"."""
    return ", or ".join(
        f"circuit {shown(one.circuit)} between buses {shown(one.bus)} and {shown(one.to_bus)} is"
        f" {'closed' if one.closed else 'open'}"
        for one in switches
    )
