"""Series of noisy readings, and the check of each frame against a snapshot run on it."""

from dataclasses import replace
from itertools import compress
from types import SimpleNamespace

import numpy as np
import pandas as pd

from launcher.files.errors import InputError
from launcher.files.tables import write_table
from launcher.grid.model import DEAD, Meter
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_ids import with_ids
from launcher.inputs.meters.meter_table import is_position, locate
from launcher.inputs.meters.positions import with_positions
from launcher.inputs.meters.readings import true_values
from launcher.job.central import solve_centrally
from launcher.job.settings import Settings
from launcher.job.tracking import job_for
from launcher.problems.loading.grids import GridInputs, snapshot_problem
from launcher.run.simulator import simulate
from launcher.run.tracker import Audience

COLUMNS = "id", "type", "bus", "to_bus", "circuit", "phase", "sigma"
SIGMAS = {"va": 0.05, "ia": 0.2, "status": "", "tap": ""}


def meter(kind, bus, to_bus="", circuit="", phase="", id="", sigma=None):
    sigma = sigma or SIGMAS.get(kind, 0.002)
    return Meter(kind, str(bus), 0.0, sigma, str(to_bus), str(circuit), phase, id=id)


def everywhere(grid, kinds):
    """These meters at each terminal, with a σ to suit the grid's base."""
    phases = grid.terminals.phases or [""] * len(grid.terminals.buses)
    sigmas = dict.fromkeys("pq", 0.002 * grid.base_mva)
    return [
        meter(kind, bus, phase=phase, sigma=sigmas.get(kind))
        for bus, phase in zip(grid.terminals.buses, phases, strict=True)
        for kind in kinds
    ]


def write_meters(path, meters, values=None):
    table = {name: [getattr(one, name) for one in meters] for name in COLUMNS}
    if values is not None:
        table["value"] = [values.get(one.id) for one in meters]
    write_table(path, table)
    return path


def simulated(problem, frames, **options):
    """The outputs of each frame, from the agents at 30% loss."""
    blocks, settings = [], Settings.of(loss=0.3, **options)
    job = job_for(problem, settings, series=as_table(frames))
    result = simulate(job, audience=Audience([blocks.append]))
    return [
        SimpleNamespace(
            status=status,
            points=block.points[k],
            steps=block.steps[k],
            outliers=list(compress(block.outliers.ids, block.outliers.frames == k)),
            sigmas=block.assessments.sigmas[k],
            warnings=block.assessments.warnings(k),
            run_warnings=result.warnings,
        )
        for block in blocks
        for k, status in enumerate(block.statuses)
    ]


def agrees_with_snapshot(frame, result, ids):
    """`ids` are those of the snapshot's measurements."""
    assert frame.warnings == result.warnings, (frame.warnings, result.warnings)
    assert (frame.status != "not_converged") == result.converged
    if result.converged:
        np.testing.assert_allclose(frame.points, result.points, 0, 1e-6)
        assert frame.outliers == list(compress(ids, result.residuals["outlier"]))
        sigmas = np.array([result.uncertainty[name] for name in ("vm_sigma", "va_sigma")], float)
        np.testing.assert_allclose(frame.sigmas, sigmas.T, 1e-3, 1e-4)


def as_table(frames):
    """From a table, unlike an iterable, frames go through the agents many at a time."""
    return pd.DataFrame(frames).assign(time=range(len(frames)))


class Bench:
    """A grid and its meters."""

    def __init__(self, folder, grid, meters, **loading):
        self.folder, self.grid, self.meters = folder, grid, with_ids(meters)
        self.loading = {"areas": 2, "seed": 0, "zero_injections": False} | loading
        self.random = np.random.default_rng(0)

    def frame(self, positions=None, turn=0.0, without=(), lost=0.0):
        """Readings of the power flow with these statuses and taps, turned by so many degrees."""
        positions = positions or {}
        given = [replace(m, value=positions[m.id]) for m in self.meters if m.id in positions]
        grid = with_positions(self.grid, given, None)
        meters = [one for one in self.meters if not is_position(one.type)]
        readings = locate(grid, meters, None)
        values = true_values(grid, readings, grid.state * np.exp(1j * np.radians(turn)))
        values[grid.terminals.nodes[readings.terminals] == DEAD] = 0
        values += readings.sigmas * self.random.standard_normal(len(values))
        kept = self.random.random(len(values)) >= lost
        read = {m.id: v for m, v, keep in zip(meters, values.tolist(), kept, strict=True) if keep}
        return {name: value for name, value in read.items() if name not in without} | positions

    def problem(self, frame=None, grid=None, **changes):
        """From a table with the frame's values, or with none."""
        path = write_meters(self.folder / "meters.csv", self.meters, frame)
        loading = self.loading | changes
        return snapshot_problem(GridInputs(grid or self.grid, path, path.read_text(), **loading))

    def snapshot(self, frame, grid=None, **options):
        """The points of the optimum."""
        problem = self.problem(frame, grid, areas=1, partial=True)
        return problem.subject.points(solve_centrally(problem, Settings(**options)))

    def check_outputs(self, readings, frame, **options):
        try:
            problem = self.problem(readings, partial=True)
        except InputError as error:
            assert "no voltage at all" in str(error) and np.isnan(frame.points).all()
            return
        result = simulate(job_for(problem, Settings.of(exchange="passes", **options)))
        ids = [one.id for one in self.meters if one.id in readings and not is_position(one.type)]
        # A snapshot must also settle the buses that get no value, and may find no minimum for them.
        if result.converged or frame.status != "partial":
            agrees_with_snapshot(frame, result, ids)

    def check_against_file(self, positions, edited):
        """Rows of `status` and `tap` do what an edit of the grid file does."""
        frame = self.frame(positions)
        plain = {name: value for name, value in frame.items() if name not in positions}
        points = self.snapshot(frame, cost="wls")
        expected = self.snapshot(plain, load_grid(str(edited)), cost="wls")
        np.testing.assert_allclose(points, expected, 0, 1e-7)
        return points

    def check(self, frames, statuses=None, **options):
        tracked = simulated(self.problem(), frames, **options)
        assert [frame.status for frame in tracked] == (statuses or ["converged"] * len(frames))
        self.compare(frames, tracked, **options)
        return tracked

    def compare(self, frames, tracked, **options):
        """Each frame has a snapshot's values, and the same gaps. Statuses and taps are held."""
        held = {}
        kinds = {one.id: one.type for one in self.meters}
        for number, (readings, frame) in enumerate(zip(frames, tracked, strict=True)):
            held |= {name: value for name, value in readings.items() if is_position(kinds[name])}
            expected = self.snapshot(readings | held, **options)
            np.testing.assert_allclose(frame.points, expected, 0, 1e-6, err_msg=f"frame {number}")
