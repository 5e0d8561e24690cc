"""What an agent tells the monitor, and the monitor's answer. Each is one msgpack frame."""

from typing import Literal

import msgspec
from msgspec import Struct

from agents.arrays import Floats, from_plain, to_plain

State = Literal["running", "converged", "diverged", "failed"]
MAX_REPORT_BYTES = 16 * 2**20


class LinkReport(Struct, frozen=True):
    """The link from one neighbour to the reporting area."""

    received: int  # let through by the shim
    dropped: int  # by the shim
    received_bytes: int
    stale: int  # older than one already taken, or a duplicate
    rejected: dict[str, int]  # by cause
    silent_s: float  # since the last usable packet, or since the start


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


class Order(Struct, frozen=True):
    run: str
    stop: bool


def encode(record: Report | Order) -> bytes:
    return msgspec.msgpack.encode(record, enc_hook=to_plain)


def decode_report(frame: bytes) -> Report | None:
    try:
        return msgspec.msgpack.decode(frame, type=Report, dec_hook=from_plain)
    except (ValueError, RecursionError, msgspec.DecodeError):
        return None


def decode_order(frame: bytes) -> Order | None:
    try:
        return msgspec.msgpack.decode(frame, type=Order)
    except (ValueError, RecursionError, msgspec.DecodeError):
        return None
