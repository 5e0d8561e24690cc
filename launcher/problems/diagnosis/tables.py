"""The columns of `uncertainty.csv`, `checks.csv`, `branches.csv` and `islands.csv`."""

from dataclasses import dataclass

import numpy as np

from agents.arrays import Complexes, Flags, Floats, Ints
from agents.equations.shares import UNUSED, Shares
from agents.numerics.normalised_residuals import CRITICAL
from launcher.files.tables import Cell, Table
from launcher.grid.model import DEAD, Grid
from launcher.problems.compiler.formulation import Formulation
from launcher.problems.compiler.partial import ANCHORED, LOST, Gaps
from launcher.problems.trust import Trust


@dataclass(frozen=True, eq=False)
class Checks:
    """An entry for each measurement; NaN where it is not used."""

    redundancies: Floats
    normalised: Floats
    # The largest error, in σ, that would not be flagged.
    hidden: Floats


def checks_of(shares: Shares, trust: Trust, threshold: float) -> Checks:
    """A meter that is one term of a sum has its share, by variance, of that sum's redundancy."""
    rows = shares.first_rows
    redundancies = shares.shared_out(trust.redundancies.clip(0, 1)).clip(0, 1)
    redundancies[redundancies < CRITICAL] = 0
    with np.errstate(divide="ignore"):
        hidden = threshold / np.sqrt(redundancies)
    return Checks(redundancies, np.where(rows == UNUSED, np.nan, trust.scores[rows]), hidden)


def checks_table(residuals: Table, checks: Checks) -> Table:
    names = ["type", "bus", *["phase"] * ("phase" in residuals), "to_bus", "circuit"]
    blank = [""] * len(checks.hidden)
    return {name: residuals.get(name, blank) for name in names} | {
        "redundancy": cells(checks.redundancies),
        "normalised": cells(checks.normalised),
        "hidden": cells(checks.hidden),
    }


def voltage_sigmas(
    formulation: Formulation, x: Floats, variances: Floats, covariances: Floats
) -> Floats:
    """For each node, the σ of its magnitude, and of its angle in radians. A given one has none.

    The arrays may have a row for each frame.
    """
    squares, mixed = np.zeros((2, *x.shape[:-1], *formulation.free.shape))
    squares[..., formulation.free], mixed[..., formulation.free] = variances, covariances
    nodes = np.flatnonzero(~formulation.polar)
    voltages = formulation.voltages(x)[..., nodes]
    real, imaginary = squares[..., nodes, 0], squares[..., nodes, 1]
    cos, sin = np.cos(np.angle(voltages)), np.sin(np.angle(voltages))
    shared = 2 * cos * sin * mixed[..., nodes, 0]
    across = sin**2 * real + cos**2 * imaginary - shared
    squares[..., nodes, 0] = cos**2 * real + sin**2 * imaginary + shared
    # A conductor at 0 V has no angle to speak of: half a turn says so.
    turning = across / np.maximum(np.abs(voltages) ** 2, 1e-300)
    squares[..., nodes, 1] = np.minimum(turning, np.pi**2)
    return np.asarray(np.sqrt(squares.clip(0)))


def uncertainty_table(grid: Grid, sigmas: Floats, determined: Flags) -> Table:
    nodes = grid.terminals.nodes
    rows = np.where(((nodes != DEAD) & determined[nodes])[:, None], sigmas[nodes], np.nan)
    return _names(grid, np.arange(len(nodes))) | {
        "vm_sigma": cells(rows[:, 0]),
        "va_sigma": cells(np.degrees(rows[:, 1])),
    }


def branch_table(grid: Grid, voltages: Complexes, gaps: Gaps | None) -> Table:
    """Nothing flows in a branch that is out of service. A closed switch has no values."""
    ends = grid.ends
    nodes, currents = grid.terminals.nodes[ends.terminals], np.asarray(ends.currents @ voltages)
    unknown = ends.couplers & (nodes != DEAD)
    if gaps is not None:
        rows, columns = ends.currents.nonzero()
        labels = gaps.labels[columns]
        unknown[rows[(labels == LOST) | (labels != gaps.labels[nodes[rows]])]] = True
    currents = np.where(unknown, np.nan, currents)
    powers = grid.base_mva * voltages[nodes] * currents.conj() + 0.0  # no negative zeros
    return _names(grid, ends.terminals) | {
        "to_bus": np.array(grid.terminals.buses, object)[ends.far_terminals].tolist(),
        "circuit": list(ends.circuits),
        "p": cells(powers.real),
        "q": cells(powers.imag + 0.0),
        "im": cells(np.abs(currents)),
    }


def island_table(grid: Grid, voltages: Complexes, gaps: Gaps) -> Table:
    """An island with no reference has its angles from its own first bus."""
    nodes = grid.terminals.nodes
    numbers = np.zeros(grid.size, np.int64)
    for number, members in enumerate(gaps.islands(grid), 1):
        numbers[members] = number
    terminals = np.flatnonzero((nodes != DEAD) & (numbers[nodes] > 0))
    terminals = terminals[np.argsort(numbers[nodes[terminals]], kind="stable")]
    own = nodes[terminals]
    _, firsts, places = np.unique(numbers[own], return_index=True, return_inverse=True)
    origins = np.where(gaps.labels[own] == ANCHORED, 0, np.angle(voltages[own[firsts]])[places])
    turned = voltages[own] * np.exp(-1j * origins)
    return _names(grid, terminals) | {
        "island": numbers[own].tolist(),
        "anchored": gaps.determined[own].tolist(),
        "vm": cells(np.abs(turned)),
        "va": cells(np.angle(turned, deg=True)),
    }


def cells(values: Floats) -> list[Cell]:
    """NaN becomes an empty cell."""
    found = values.astype(object)
    found[np.isnan(values)] = None
    return list(found)


def _names(grid: Grid, terminals: Ints) -> Table:
    columns = {"bus": grid.terminals.buses, "phase": grid.terminals.phases}
    return {
        name: np.array(texts, object)[terminals].tolist()
        for name, texts in columns.items()
        if texts is not None
    }
