import csv
import errno
import os
import select
import subprocess
import sys

import numpy as np
import psutil
import pytest

from launcher.files.errors import InputError
from launcher.outputs.results.frame_files import FrameFiles
from launcher.outputs.results.frames import FrameBlock, Outliers

LABELS = ["=1+1", 'a,"b"\r\nnull']
NAMES = ["frames.csv", "estimates.csv", "outliers.csv"]


def block(*times):
    count = len(times)
    points = np.tile([[0.0, 0.1 + 0.2], [np.nan, np.nan]], (count, 1, 1))
    outliers = Outliers(np.array([count - 1]), ["@x"], *np.array([[1.5], [1e-7], [-30.0]]))
    whole = np.arange(count)
    statuses, costs = ["partial"] * count, np.full(count, np.nan)
    return FrameBlock(times, whole, statuses, whole / 3, whole, costs, whole, points, outliers)


def rows(folder, name):
    with (folder / name).open(newline="") as file:
        return list(csv.reader(file))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_three_files_keep_every_digit_and_text_as_text(tmp_path):
    with FrameFiles(tmp_path, LABELS, ["a", "b"]) as files:
        files.write(block("-1", "0,5"))
    assert files.counts == {"converged": 0, "partial": 2, "not_converged": 0, "skipped": 0}
    assert rows(tmp_path, "frames.csv") == [
        ["time", "status", "latency_ms", "steps", "cost", "missing", "outliers"],
        ["-1", "partial", "0.0", "0", "", "0", "0"],
        ["0,5", "partial", "0.333", "1", "", "1", "1"],
    ]
    assert rows(tmp_path, "estimates.csv")[:3] == [
        ["time", "bus", "phase", "v_re", "v_im", "vm", "va"],
        ["-1", "'=1+1", "a", "0.0", str(0.1 + 0.2), str(0.1 + 0.2), "90.0"],
        ["-1", 'a,"b"\n\nnull', "b", "", "", "", ""],
    ]
    assert rows(tmp_path, "outliers.csv") == [
        ["time", "id", "value", "estimate", "residual"],
        ["0,5", "'@x", "1.5", "1e-7", "-30.0"],
    ]
    assert sorted(contents(tmp_path)) == sorted(NAMES)


def test_every_nth_frame_is_recorded_across_blocks(tmp_path):
    with FrameFiles(tmp_path, LABELS, None, record_every=3) as files:
        for times in "01", "2", "3456", "7":
            files.write(block(*times))
    assert [row[0] for row in rows(tmp_path, "estimates.csv")[1:]] == list("003366")
    assert len(rows(tmp_path, "frames.csv")) == 9


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("room", [0, 100, 290, 330])
def test_a_failed_write_leaves_no_trace(tmp_path, monkeypatch, failure, room):
    write = os.write

    def write_until_full(file, data):
        nonlocal room
        if not room:
            raise failure
        room -= (written := write(file, data[:room]))
        return written

    with FrameFiles(tmp_path, LABELS, None) as files:
        files.write(block("0"))
        before = contents(tmp_path)
        with monkeypatch.context() as patch, pytest.raises((InputError, KeyboardInterrupt)):
            patch.setattr(os, "write", write_until_full)
            files.write(block("1", "2", "3", "4"))
        assert contents(tmp_path) == before
        assert files.counts["partial"] == 1


KILLED_IN_A_WRITE = """
import os, signal, sys
from pathlib import Path
from launcher.files.growing import GrowingFiles

files = GrowingFiles({Path("a"): b"head\\n", Path("b"): b""})
files.append([b"1\\n", b"1\\n"])
print(flush=True)
sys.stdin.read()
write = os.write
os.write = lambda file, data: os.killpg(0, 9) if data == b"\\n" else write(file, data[:2])
files.append([b"2\\n", b"22\\n"])
"""


def test_a_killed_writer_leaves_whole_appends_and_no_process(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", KILLED_IN_A_WRITE]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True, **pipes) as writer:
        writer.stdout.readline()
        (trimmer,) = psutil.Process(writer.pid).children()
        ended = os.pidfd_open(trimmer.pid)
    assert writer.returncode == -9
    assert select.select([ended], [], [], 20)[0]
    os.close(ended)
    assert contents(tmp_path) == {"a": b"head\n1\n", "b": b"1\n"}
