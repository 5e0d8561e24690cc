"""However a tracked run ends, its files hold whole frames; and a slow reader holds it back."""

import asyncio
import itertools
import os
import resource
import signal
import threading

import psutil
import pytest

import rbj
from launcher.cli.synth import synth
from launcher.outputs.report import write_report
from tests.report.pages import Page
from tests.support import PATIENCE_S, command, is_running, launched, read_csv, read_json, until

FRAMES, BUSES = 400, 9


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    synth("case9", folder := tmp_path_factory.mktemp("series"), frames=FRAMES)
    return folder


def flags(data, series="readings.csv"):
    files = ["--measurements", data / "measurements.csv", "--series", data / series]
    return ["--topology", "case9", *files, "--areas", 2, "--cost", "wls"]


def whole_frames(folder):
    """The number of frames, once the three files are seen to agree."""
    names = "frames", "estimates", "outliers"
    assert all((folder / f"{name}.csv").read_bytes().endswith(b"\n") for name in names)
    frames, estimates, outliers = (read_csv(folder / f"{name}.csv") for name in names)
    assert [row["time"] for row in estimates] == [f["time"] for f in frames for _ in range(BUSES)]
    flagged = [frame["time"] for frame in frames for _ in range(int(frame["outliers"]))]
    assert [row["time"] for row in outliers] == flagged
    assert all(row["va"] for row in estimates) and all(row["residual"] for row in outliers)
    return len(frames)


def fill_the_disk(pid, folder):
    """No file may grow past the middle of a row that is still to come."""
    size = (folder / "estimates.csv").stat().st_size + 30_001
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, size))


ENDINGS = {
    "ctrl-c": (lambda pid, _: os.kill(pid, signal.SIGINT), 1, "interrupted"),
    "kill": (lambda pid, _: os.kill(pid, signal.SIGKILL), -signal.SIGKILL, ""),
    "full disk": (fill_the_disk, 2, "estimates.csv: cannot be written: File too large"),
}


@pytest.mark.parametrize("ending", ENDINGS)
async def test_an_early_end_leaves_whole_frames_a_report_and_no_process(data, tmp_path, ending):
    end, status, words = ENDINGS[ending]
    async with launched(out := tmp_path / "run", *flags(data), "--rate", 40) as run:
        await until(lambda: (out / "frames.csv").exists() and read_csv(out / "frames.csv"))
        helpers = psutil.Process(run.process.pid).children(recursive=True)
        end(run.process.pid, out)
        output = b"".join(await asyncio.wait_for(run.process.communicate(), PATIENCE_S)).decode()
    assert run.process.returncode == status
    assert words in output and "Traceback" not in output
    await until(lambda: not any(is_running(helper.pid) for helper in helpers))
    assert 0 < (count := whole_frames(out)) < FRAMES
    write_report(out)
    assert f"{count} frame" in Page(out).texts["verdict"]


def test_a_whole_run_has_a_summary_and_a_command_that_repeats_it(data, tmp_path):
    done = command("rbj-launch", *flags(data), "--hold", 2, "--frames", 30, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("converged: 30 of 30 frames") and " a second; " in done.stdout
    assert whole_frames(tmp_path) == read_json(tmp_path / "result.json")["frames"]["converged"]
    assert "--frames 30 --hold 2" in Page(tmp_path).texts["command"]


def test_a_late_mistake_keeps_the_frames_before_it(data, tmp_path, monkeypatch):
    monkeypatch.setattr("launcher.files.line_stream.PIECE_BYTES", 2000)
    lines = (data / "readings.csv").read_text().splitlines(keepends=True)
    (series := tmp_path / "late.csv").write_text("".join(lines[:20] + lines[1:2]))
    problem = rbj.load("case9", data / "measurements.csv", areas=2)
    with pytest.raises(rbj.InputError, match=r"late\.csv, line 21: time runs backwards"):
        rbj.simulate(problem, series=series, cost="wls", out=tmp_path / "run")
    assert 15 <= whole_frames(tmp_path / "run") <= 19


def test_a_slow_reader_stops_the_series_from_being_read(data):
    readings = {row["id"]: float(row["value"]) for row in read_csv(data / "measurements.csv")}
    taken, progress = 0, threading.Event()

    def endless():
        nonlocal taken
        for taken in itertools.count(1):
            progress.set()
            yield taken, readings

    problem = rbj.load("case9", data / "measurements.csv", areas=2)
    frames = rbj.track(problem, endless(), cost="wls")
    assert next(frames).time == 1
    while progress.wait(0.5):
        progress.clear()
        assert taken < 5000
    # Nothing was dropped meanwhile, and it goes on.
    more = taken + 10
    times = [frame.time for frame in itertools.islice(frames, more)]
    assert times == list(range(2, more + 2))
    frames.close()
