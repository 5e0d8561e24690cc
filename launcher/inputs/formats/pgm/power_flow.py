"""The power flow of a dataset, for synthetic measurements. Each source is behind its impedance."""

import cmath
import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agents.arrays import Complexes, Ints
from launcher.files.errors import InputError
from launcher.grid.model import DEAD, Grid
from launcher.grid.powerflow import NO_SOLUTION, solve_power_flow
from launcher.inputs.formats.pgm.dataset import APPLIANCES, Component, Dataset
from launcher.inputs.formats.pgm.sequences import BALANCED, BASE_VA, in_phases

CONSTANT_IMPEDANCE, CONSTANT_CURRENT = 1, 2
# Loads of constant current are set afresh from each solution, until it stops moving.
MAX_PASSES, SETTLED = 50, 1e-10


def solve(dataset: Dataset, grid: Grid) -> Complexes:
    """Turned so that each island's first source has its node at 0°, as in an estimate."""
    nodes = grid.terminals.nodes.reshape(len(dataset.buses), -1)
    phases, size = nodes.shape[1], grid.size
    placed = [(one, nodes[dataset.bus_of(one)]) for one in dataset.switched_on(*APPLIANCES)]
    placed = [(one, at) for one, at in placed if at[0] != DEAD]
    sources = [(one, at) for one, at in placed if one.kind == "source"]
    fixed, by_current, by_impedance = _injections(placed, size)
    inner = sparse.csr_array(sparse.block_diag([_source(one, phases) for one, _ in sources]))
    fed, count = np.concatenate([at for _, at in sources]), phases * len(sources)
    feed = sparse.csr_array((np.ones(count), (fed, np.arange(count))), (size, count))
    own = grid.admittance + feed @ inner @ feed.T - sparse.diags_array(by_impedance.conj())
    whole = sparse.block_array([[own, -feed @ inner], [-inner @ feed.T, inner]], format="csr")
    held = [
        cmath.rect(one.positive("u_ref", 1), one.number("u_ref_angle", 0)) for one, _ in sources
    ]
    emfs = np.outer(held, BALANCED[:phases]).ravel()
    # With every load as an impedance the grid is linear, and its solution is a good start.
    linear = sparse.csc_array(own - sparse.diags_array((fixed + by_current).conj()))
    voltages: Complexes = np.append(splu(linear).solve(np.asarray(feed @ inner @ emfs)), emfs)
    slack = np.arange(size + count) >= size
    for _ in range(MAX_PASSES):
        powers = np.pad(fixed + by_current * np.abs(voltages[:size]), (0, count))
        if (solved := solve_power_flow(whole, powers, voltages, slack, slack)) is None:
            break
        if not by_current.any() or np.abs(solved - voltages).max() < SETTLED:
            references, turns = grid.references[::phases], np.zeros(size)
            turns[grid.islands[references]] = np.angle(solved[references])
            return np.asarray(solved[:size] * np.exp(-1j * turns[grid.islands]))
        voltages = solved
    raise InputError(NO_SOLUTION, dataset.path)


def _injections(placed: list[tuple[Component, Ints]], size: int) -> Complexes:
    """At 1 pu: what is constant, what grows with the voltage, and what grows with its square."""
    powers = np.zeros((3, size), np.complex128)
    for one, at in placed:
        if one.kind != "source":
            p, q = (
                np.nan_to_num(one.per_phase(f"{part}_specified"), posinf=0, neginf=0)
                for part in "pq"
            )
            given = (p + 1j * q) * len(p) / BASE_VA * (-1 if one.kind.endswith("load") else 1)
            exponent = {CONSTANT_CURRENT: 1, CONSTANT_IMPEDANCE: 2}.get(one.whole("type", 0), 0)
            powers[exponent, at] += given if len(at) == 3 else given.mean()
    return powers


def _source(one: Component, phases: int) -> Complexes:
    angle = math.atan2(1, one.number("rx_ratio", 0.1))
    positive = np.array([[cmath.rect(one.positive("sk", 1e10) / BASE_VA, -angle)]])
    if phases == 1:
        return positive
    return in_phases(positive / one.positive("z01_ratio", 1), positive, positive)
