"""What an agent tells the monitor, and the monitor's answer. Each is one msgpack frame."""

from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from agents.arrays import Floats, Ints, from_plain, to_plain
from agents.sources.health import SourceReport

State = Literal["running", "converged", "diverged", "failed"]
MAX_REPORT_BYTES = 64 * 2**20
MAX_BATCH_FRAMES = 1024
# How many numbers `Finished` has for each frame, and for each bad reading.
TALLIES, OUTLIER_FIELDS = 4, 5
# The first byte of a msgpack array of under 16 items. A report is a map.
SHORT_ARRAYS = range(0x90, 0xA0)


class LinkReport(Struct, frozen=True):
    """The link from one neighbour to the reporting area."""

    received: int  # let through by the shim
    dropped: int  # by the shim
    received_bytes: int
    stale: int  # older than one already taken, or a duplicate
    rejected: dict[str, int]  # by cause
    silent_s: float  # since the last usable packet, or since the start


class Assessment(Struct, frozen=True, eq=False):
    """An area's part of how far the estimate can be trusted: see `launcher/problems/trust.py`."""

    variances: Floats
    covariances: Floats
    redundancies: Floats
    scores: Floats
    flagged: Ints
    # Rows of the whole problem, in pairs.
    rivals: Ints


class Report(Struct, frozen=True, eq=False, kw_only=True):
    """Counters run from the start of this incarnation."""

    format: Literal[1] = 1
    run: str
    id: int
    incarnation: int
    pid: int | None
    host: str
    state: State
    reason: str
    final: bool = False  # the agent is exiting
    clock_s: float  # since the area first started, on its own clock
    updates: int
    sent: int
    sent_bytes: int
    still: bool
    unrest: float | None  # how far it had cause to move at its last update, once that is known
    cost: float | None
    links: dict[int, LinkReport]
    x: Floats
    # The rest comes from passes.
    floor: float | None = None  # the size of the steps, if rounding kept them above the tolerance
    undetermined: bool = False  # whether some of x rests on areas that are out of reach
    assessment: Assessment | None = None
    sources: tuple[SourceReport, ...] = ()


class Tested(Struct, frozen=True, eq=False, array_like=True):
    """What the bad-data test found in an area, for a batch. It is laid out as `Finished` is."""

    # For each frame, or one for all: the variance of each own variable, then its covariance with
    # the next.
    variances: bytes
    # For each frame: the χ² and the degrees of freedom of the rows in use.
    chi_squares: bytes
    # For each flagged row: the frame's place, its row in the whole problem, and the size of its
    # normalised residual.
    flags: bytes
    # The frame's place, a flagged row, and a row that could be bad in its place.
    rivals: bytes
    # Live, where the area's own readings fit badly: the frame's place, and then those readings.
    misfits: bytes


class Finished(Struct, frozen=True, eq=False, array_like=True):
    """An area's part of a batch of frames. The `bytes` are little-endian float64, row by row."""

    run: str
    id: int
    frame: int  # the first
    # The areas that were out of reach.
    absent: tuple[int, ...]
    # For each frame: the own variables, with NaN for those that have no value.
    x: bytes
    # For each frame: whether it failed, its steps, its cost and its missing readings.
    tallies: bytes
    # For each bad reading: the frame's place, the meter, its value, estimate and residual.
    outliers: bytes
    # Live: frame n is the instant n / rate_hz of Unix time.
    rate_hz: float = 0.0
    # For each frame, or one for all: a byte for each own variable, 1 if no source feeds it.
    dead: bytes = b""
    tested: Tested | None = None

    def fits(self, frames: int, variables: int, readings: int) -> bool:
        """Whether each array has the size that it must have, in an area with these counts."""
        if (tested := self.tested) and not (
            len(tested.variances) in (16 * variables, 16 * variables * frames)
            and len(tested.chi_squares) == 16 * frames
            and len(tested.flags) % 24 == len(tested.rivals) % 24 == 0
            and len(tested.misfits) % (8 + 8 * readings) == 0
        ):
            return False
        return (
            len(self.x) == 8 * frames * variables
            and len(self.tallies) == 8 * frames * TALLIES
            and len(self.outliers) % (8 * OUTLIER_FIELDS) == 0
            and len(self.dead) in (0, variables, frames * variables)
        )


class Batch(Struct, frozen=True):
    """An area's own readings for some frames of a series, as `Finished` lays out its numbers."""

    frame: int
    count: Annotated[int, Meta(ge=1, le=MAX_BATCH_FRAMES)]
    readings: bytes


class Order(Struct, frozen=True, omit_defaults=True):
    run: str
    stop: bool
    batch: Batch | None = None
    # The monitor needs nothing more of the frames before this one.
    settled: int = 0


# Made at import, so that a fork server makes it once for all its agents.
_ORDER_DECODER = msgspec.msgpack.Decoder(Order)


def encode(record: Report | Finished | Order) -> bytes:
    return msgspec.msgpack.encode(record, enc_hook=to_plain)


def decode_report(frame: bytes) -> Report | Finished | None:
    try:
        if frame[:1] and frame[0] in SHORT_ARRAYS:
            return msgspec.msgpack.decode(frame, type=Finished)
        return msgspec.msgpack.decode(frame, type=Report, dec_hook=from_plain)
    except (ValueError, RecursionError, msgspec.DecodeError):
        return None


def decode_order(frame: bytes) -> Order | None:
    try:
        return _ORDER_DECODER.decode(frame)
    except (ValueError, RecursionError, msgspec.DecodeError):
        return None


def matrix(data: bytes, columns: int) -> Floats:
    return np.frombuffer(data, "<f8").reshape(-1, columns)
