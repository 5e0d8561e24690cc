"""A live run in real processes loses an area, or is cut in two. benchmarks/live.py times that."""

import csv
import functools
import os
import signal
import time
from datetime import datetime

import numpy as np
import pytest

import rbj
from launcher.job.settings import Settings
from launcher.job.tracking import job_for
from tests.agents.meters.feeds import free_port
from tests.replay.live_runs import LIGHT, recording, rows
from tests.support import REFERENCE, launched, read_csv, until

AREAS = 3
IN_A_ROW = 3


@functools.cache
def layout():
    """The areas from the root outwards, which form a chain with the root in the middle."""
    job = job_for(rbj.load("ieee123", areas=AREAS), Settings(live=True))
    sketch, areas = job.problem.subject.sketch(), job.tasks[1].passes.map.areas
    assert len(job.routes.shared) == len(job.routes.neighbours[areas[0]]) == 2
    return areas, dict(zip(sketch.labels, sketch.areas, strict=True))


def optimum(folder, *sides):
    """Each side's buses, from a snapshot on its own meters alone. NaN for all other buses."""
    area_of = layout()[1]
    meters = read_csv(REFERENCE / "ieee123-pmu" / "measurements.csv")
    points = np.full((len(area_of), 2), np.nan)
    for side in sides:
        with (path := folder / "side.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, meters[0])
            writer.writeheader()
            writer.writerows(meter for meter in meters if area_of[meter["bus"]] in side)
        result = rbj.simulate(rbj.load("ieee123", path, 1, partial=True), cost="wls", verify=False)
        assert result.converged
        inside = [area in side for area in area_of.values()]
        points[inside] = result.points[inside]
    return points


async def assert_settles(out, status, points, since_s):
    """Wait for frames in a row that miss no reading and have values for just these buses."""
    is_known = np.isfinite(points[:, 0])
    is_known[list(layout()[1]).index("149")] = False  # the source is held fixed

    def latest():
        frames = rows(out / "frames.csv")[-IN_A_ROW:]
        if [(row["status"], row["missing"]) for row in frames] != [(status, "0")] * IN_A_ROW:
            return None
        if datetime.fromisoformat(frames[0]["time"]).timestamp() < since_s:
            return None
        stamps = {row["time"] for row in frames}
        found = [row for row in rows(out / "estimates.csv") if row["time"] in stamps]
        cells = [[row["v_re"] or "nan", row["v_im"] or "nan"] for row in found]
        estimates = np.array(cells, float).reshape(IN_A_ROW, -1, 2)
        return [estimates] if np.isfinite(estimates[:, is_known]).all() else None

    # The first may have been under way when a link died, and be whole on one side.
    for estimate in (await until(latest))[0][1:]:
        others = np.array(list(layout()[1])) != "149"
        np.testing.assert_allclose(estimate[others], points[others], atol=1e-6)


@pytest.fixture
def flags(tmp_path):
    """Of a run on a PMU that sends the same noisy readings in every frame."""
    with recording(tmp_path, f"c37118://127.0.0.1:{free_port()}"):
        table = "--measurements", tmp_path / "meters.csv"
        yield "--topology", "ieee123", "--areas", AREAS, *table, *LIGHT, "--loss", 0.3


async def test_the_others_go_on_without_a_leaf_or_the_root_until_it_is_back(flags, tmp_path):
    (root, near, far), out = layout()[0], tmp_path / "run"
    whole = optimum(tmp_path, {root, near, far})
    losses = {far: optimum(tmp_path, {root, near}), root: optimum(tmp_path, {near}, {far})}
    async with launched(out, *flags) as run:
        await assert_settles(out, "converged", whole, 0)
        pids = await run.pids()
        for area, rest in losses.items():
            # The launcher restarts a killed area at once, so it first stays frozen for a while.
            os.kill(pids[area], signal.SIGSTOP)
            try:
                await assert_settles(out, "partial", rest, time.time())
            finally:
                os.kill(pids[area], signal.SIGKILL)
            await assert_settles(out, "converged", whole, time.time())
        run.process.terminate()
        result = await run.result()
    assert run.process.returncode == 0
    assert {area["id"]: area["restarts"] for area in result["areas"]} == {root: 1, near: 0, far: 1}
    stamps = [datetime.fromisoformat(row["time"]).timestamp() for row in rows(out / "frames.csv")]
    np.testing.assert_allclose(np.diff(stamps), 0.1, atol=1e-5)


async def test_each_side_of_a_cut_goes_on_and_they_join_again(flags, tmp_path):
    (root, near, far), out = layout()[0], tmp_path / "run"
    whole, apart = optimum(tmp_path, {root, near, far}), optimum(tmp_path, {root, near}, {far})
    assert np.abs(whole - apart).max() > 1e-5
    # Cut after cut, so that the test does not depend on catching any one of them.
    cuts = [
        f"[[partition]]\nareas = [{far}]\nat_s = {1 + k * k}\nfor_s = {k}\n" for k in range(1, 12)
    ]
    (faults := tmp_path / "faults.toml").write_text("".join(cuts))
    async with launched(out, *flags, "--netem", faults):
        await assert_settles(out, "partial", apart, 0)
        await assert_settles(out, "converged", whole, time.time())
