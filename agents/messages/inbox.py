"""The way in from one neighbour: its shim, and the counts that the monitor is told."""

from collections import Counter
from dataclasses import dataclass, field

from agents.messages.telemetry import LinkReport
from netem.link import Shim


@dataclass
class Inbox:
    shim: Shim
    max_bytes: int
    heard_s: float
    # What the last packet had to say, to tell news from a rebroadcast.
    gist: tuple[object, ...] = ()
    has_spoken: bool = False
    taken: int = 0
    stale: int = 0
    rejected: Counter[str] = field(default_factory=Counter)

    def offer(self, datagram: bytes, now_s: float) -> None:
        if len(datagram) > self.max_bytes:
            self.rejected["oversized"] += 1
        else:
            self.shim.offer(datagram, now_s)

    def report(self, now_s: float) -> LinkReport:
        return LinkReport(
            received=self.shim.passed,
            dropped=self.shim.dropped,
            received_bytes=self.shim.passed_bytes,
            stale=self.stale,
            rejected=dict(self.rejected),
            silent_s=now_s - self.heard_s,
        )
