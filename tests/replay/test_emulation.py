"""The emulated PMUs of a grid that has no meter table."""

import contextlib
import time

import numpy as np

from agents.sources.live import LiveFeed
from launcher.inputs.synthetic.moving_readings import MovingReadings
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.job.settings import Settings
from launcher.job.tracking import job_for
from launcher.lab.replay.emulation import LocalEmulator, emulation_of, with_pmus_on_loopback
from launcher.problems.loading.problems import load_problem
from tests.agents.meters.feeds import frames_until


def test_each_area_reads_the_grid_of_this_moment_from_a_concentrator_of_its_own():
    problem = load_problem("ieee123", seed=3, tracking=True)
    job = job_for(problem, Settings(live=True, seed=3, rate_hz=50))
    meters = synthesise(job.tracked.grid, 3)[0]
    exact = MovingReadings(job.tracked.grid, meters, 3, noise=0)
    with contextlib.closing(LocalEmulator(emulation_of(job, "127.0.0.1", 0))) as emulator:
        tasks = with_pmus_on_loopback(job, emulator.port).tasks
        for area in (1, 13):
            with contextlib.closing(LiveFeed(tasks[area].tracking.sources)) as feed:
                readings = frames_until(feed, lambda frames: np.isfinite(frames[-1]).all())[-1]
                (report,) = feed.health()
            assert (report.source, feed.rate_hz) == (
                f"c37118://127.0.0.1:{emulator.port}/{area}",
                50,
            )
            own = job.tracked.meters_of[area]
            errors = readings - exact.at(np.array([time.time()]))[0][0, own]
            assert 0.5 < np.std(errors / meters.sigmas[own]) < 2
