"""A sweep's folder: `sweep.json` holds the plan, and `runs.jsonl` a line for each finished run."""

import contextlib
from collections.abc import Iterator
from io import FileIO
from pathlib import Path
from typing import Any

import msgspec

from agents import __version__
from launcher.files.atomic import claim_folder, release_folder, try_lock, write_atomically, writing
from launcher.files.errors import InputError
from launcher.files.text import read_bytes
from launcher.lab.sweep.experiments import SweepPlan
from launcher.lab.sweep.trial import TrialResult

FORMAT = 1
MANIFEST, JOURNAL = "sweep.json", "runs.jsonl"


class Manifest(msgspec.Struct, frozen=True):
    format: int
    version: str  # of rbj, when the sweep began
    plan: Any


class Journal:
    """The runs that are done, by (point, seed)."""

    def __init__(self, file: FileIO, path: Path, plan: SweepPlan) -> None:
        self.records: dict[tuple[int, int], TrialResult] = {}
        self._file, self._path = file, path
        file.seek(0)
        *lines, cut = file.readall().split(b"\n")
        decoder, wanted = msgspec.json.Decoder(TrialResult), set(plan.trials())
        for number, line in enumerate(lines, 1):
            try:
                record = decoder.decode(line)
            except ValueError:
                record = None
            if record is None or (record.point, record.seed) not in wanted:
                raise InputError("is not a run of this sweep; delete the line", path, number)
            self.records[record.point, record.seed] = record
        if cut:  # the sweep was killed as it wrote this line
            file.truncate(file.tell() - len(cut))

    def add(self, record: TrialResult) -> None:
        line = msgspec.json.encode(record) + b"\n"
        with writing(self._path):
            while line:
                line = line[self._file.write(line) :]
        self.records[record.point, record.seed] = record


@contextlib.contextmanager
def open_journal(folder: Path, plan: SweepPlan) -> Iterator[Journal]:
    """Begin in an empty folder, or resume in one that holds the same plan."""
    if (folder / MANIFEST).exists():
        _require_same(folder / MANIFEST, plan)
    else:
        claim_folder(folder)
        manifest = msgspec.json.encode(Manifest(FORMAT, __version__, plan))
        write_atomically(folder / MANIFEST, msgspec.json.format(manifest) + b"\n")
        release_folder(folder)
    with writing(path := folder / JOURNAL):
        file = FileIO(path, "a+")
    with file:
        if not try_lock(file.fileno()):
            raise InputError("another sweep is running in this folder", folder)
        yield Journal(file, path, plan)


def _require_same(path: Path, plan: SweepPlan) -> None:
    try:
        manifest = msgspec.json.decode(read_bytes(path), type=Manifest)
    except (msgspec.DecodeError, UnicodeError):
        raise InputError("is not a sweep's manifest; choose a new folder", path) from None
    if manifest.format != FORMAT:
        raise InputError(f"has format {manifest.format}, and this rbj reads {FORMAT}", path)
    ours = msgspec.json.decode(msgspec.json.encode(plan))
    if manifest.plan != ours:
        raise InputError(
            f"holds a sweep with other settings ({_difference(manifest.plan, ours, 'plan')}); "
            "repeat its command to resume it, or choose a new folder",
            path.parent,
        )


def _difference(theirs: Any, ours: Any, name: str) -> str:
    """The first place at which two unequal JSON values differ."""
    if name == "files":
        return "an input file has changed"
    if isinstance(theirs, dict) and isinstance(ours, dict):
        pairs = [(theirs.get(key), ours.get(key), key) for key in ours]
    elif isinstance(theirs, list) and isinstance(ours, list):
        pairs = [(one, other, name) for one, other in zip(theirs, ours, strict=False)]
    else:
        return f"{name} is {theirs} there and {ours} here"
    unequal = (_difference(*pair) for pair in pairs if pair[0] != pair[1])
    return next(unequal, f"the number of {name} differs")
