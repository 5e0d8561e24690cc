"""How an area's sources of readings are doing, as the area tells the monitor."""

from typing import Literal

from msgspec import Struct

SourceState = Literal[
    "connecting",  # nothing has come from it yet
    "ok",
    "down",  # it cannot be reached, or it refuses us
    "silent",  # it can be reached, but sends no readings
    "garbled",  # what it sends cannot be read
    "bad_data",  # it flags its own readings as bad
    "unsynchronised",  # it says that its clock is out of sync
    "wrong_clock",  # its time stamps are far from this host's clock
    "late",  # its readings come after their frames have left
    "misconfigured",  # it lacks a channel that the meter table names
]


class SourceReport(Struct, frozen=True):
    """Counters run from the start of this incarnation, and count frames or messages."""

    source: str  # its URL, which holds no password
    state: SourceState
    detail: str = ""  # the cause of the state, in words. It may quote the device, so it is text
    received: int = 0  # with readings, used or not
    late: int = 0
    flagged: int = 0  # as bad or out of sync by the source, or with a wrong time stamp
    garbled: int = 0
    connections: int = 0
    lag_ms: float | None = None  # the usual time from a time stamp to its arrival
