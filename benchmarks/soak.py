"""`make soak`: memory over two long runs, a busy one and one that waits on a partition.

The argument is the number of seconds, 600 by default.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.figures import judge, show
from benchmarks.inputs import LAUNCH

SETTLE_S = 60
BAD_LINKS = (
    "[[link]]\ndelay_ms = 200\njitter_ms = 50\ncorrupt = 0.05\nduplicate = 0.05\nreorder = 0.05\n"
)
# Neither run can finish: rbj is too slow on this feeder, and the partition never heals.
FAULTS = {"rbj": BAD_LINKS, "schur": BAD_LINKS + "[[partition]]\nareas = [4]\n"}


def resident(launcher: "subprocess.Popen[bytes]", folder: Path) -> list[int]:
    """The monitor's bytes, then each agent's."""
    assert launcher.poll() is None, "the run has ended"
    pids = [agent["pid"] for agent in json.loads((folder / "agents.json").read_text())]
    return [psutil.Process(pid).memory_info().rss for pid in [launcher.pid, *pids]]


def main(seconds: str = "600") -> None:
    with contextlib.ExitStack() as stack:
        scratch, runs = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
        for algorithm, faults in FAULTS.items():
            netem, folder = scratch / f"{algorithm}.toml", scratch / algorithm
            netem.write_text(faults)
            flags = [
                "--areas",
                "4",
                "--algorithm",
                algorithm,
                "--netem",
                str(netem),
                "--out",
                str(folder),
            ]
            command = [LAUNCH, "--topology", "ieee123", "--timeout", "1e6", "--no-report", *flags]
            launcher = subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            stack.callback(launcher.wait)
            stack.callback(launcher.terminate)
            runs[algorithm] = launcher, folder
        time.sleep(SETTLE_S)
        before = {algorithm: resident(*run) for algorithm, run in runs.items()}
        time.sleep(float(seconds) - SETTLE_S)
        for algorithm, run in runs.items():
            pairs = zip(before[algorithm], resident(*run), strict=True)
            monitor, *agents = (100 * (late / early - 1) for early, late in pairs)
            judge(f"{algorithm}: the monitor's growth, in %", monitor, 5)
            judge(f"{algorithm}: the most that an agent grew, in %", max(agents), 5)
            show(
                f"{algorithm}: telemetry", [(run[1] / "telemetry.jsonl").stat().st_size / 1e6], "MB"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
