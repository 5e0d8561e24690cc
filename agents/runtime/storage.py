"""What an agent keeps on disk: how often it has started, and its own result."""

import time
from pathlib import Path

import msgspec

from agents.arrays import from_plain, to_plain
from agents.messages.telemetry import Report
from agents.runtime.atomic import replace_file


class Incarnation(msgspec.Struct, frozen=True):
    run: str
    incarnation: int
    # By this host's wall clock. It only places scheduled faults; nothing is ordered by it.
    first_start_s: float
    format: int = 1


def count_start(folder: Path, run: str, area: int) -> Incarnation:
    """Count this start. If the count is lost, the neighbours' packets put it right."""
    path = folder / f"life-{area}.json"
    try:
        last = msgspec.json.decode(path.read_bytes(), type=Incarnation)
    except (OSError, ValueError, msgspec.DecodeError):
        last = None
    if last is not None and last.run == run:
        life = Incarnation(run, last.incarnation + 1, last.first_start_s)
    else:
        life = Incarnation(run, 0, time.time())
    folder.mkdir(parents=True, exist_ok=True)
    replace_file(path, msgspec.json.encode(life))
    return life


def save_result(folder: Path, report: Report) -> None:
    replace_file(
        folder / f"result-{report.id}.json", msgspec.json.encode(report, enc_hook=to_plain)
    )


def load_result(folder: Path, area: int) -> Report | None:
    path = folder / f"result-{area}.json"
    try:
        return msgspec.json.decode(path.read_bytes(), type=Report, dec_hook=from_plain)
    except (OSError, ValueError, RecursionError, msgspec.DecodeError):
        return None
