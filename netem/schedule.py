"""Which faults hold on which link, and when areas pause or crash. The TOML file has this shape."""

from typing import Annotated, Literal, Self

import msgspec
from msgspec import Meta, Struct

FOREVER_S = 1e9
MAX_DELAY_MS = 60_000

Chance = Annotated[float, Meta(ge=0, le=1)]
Seconds = Annotated[float, Meta(ge=0, le=FOREVER_S)]
Milliseconds = Annotated[float, Meta(ge=0, le=MAX_DELAY_MS)]
Burst = Annotated[float, Meta(ge=1, le=1e6)]
Rate = Annotated[float, Meta(ge=0, le=1e9)]
Gemodel = tuple[Chance, Chance, Chance, Chance]


class Faults(Struct, frozen=True, forbid_unknown_fields=True):
    """What one directed link does to packets."""

    loss: Chance = 0.0
    burst: Burst = 1.0  # the mean number of packets lost in a row; 1 means independent losses
    gemodel: Gemodel | None = None  # p, r, 1-h and 1-k, in place of `loss` and `burst`
    delay_ms: Milliseconds = 0.0
    jitter_ms: Milliseconds = 0.0
    reorder: Chance = 0.0
    duplicate: Chance = 0.0
    corrupt: Chance = 0.0
    rate_kbit: Rate = 0.0  # 0 means no limit

    def chain(self) -> Gemodel:
        """The Gilbert-Elliott chain: P(good to bad), P(bad to good), loss if bad, loss if good."""
        if self.gemodel is not None:
            return self.gemodel
        # Independent losses already come in runs of 1/(1 - loss), so shorter bursts cannot be.
        if self.burst * (1 - self.loss) <= 1:
            return self.loss, 1 - self.loss, 1.0, 0.0
        recovery = 1 / self.burst
        return recovery * self.loss / (1 - self.loss), recovery, 1.0, 0.0


class Event(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    at_s: Seconds = 0.0
    for_s: Seconds = FOREVER_S

    @property
    def end_s(self) -> float:
        return self.at_s + self.for_s

    def holds(self, now_s: float) -> bool:
        return self.at_s <= now_s < self.end_s


class Rule(Event, frozen=True, kw_only=True):
    """Changes the faults that it names, on the links that it matches. Later rules win."""

    sender: int | None = msgspec.field(default=None, name="from")
    receiver: int | None = msgspec.field(default=None, name="to")
    both_ways: bool = False
    loss: Chance | None = None
    burst: Burst | None = None
    gemodel: Gemodel | None = None
    delay_ms: Milliseconds | None = None
    jitter_ms: Milliseconds | None = None
    reorder: Chance | None = None
    duplicate: Chance | None = None
    corrupt: Chance | None = None
    rate_kbit: Rate | None = None

    def matches(self, sender: int, receiver: int) -> bool:
        def one_way(a: int, b: int) -> bool:
            return self.sender in (None, a) and self.receiver in (None, b)

        return one_way(sender, receiver) or (self.both_ways and one_way(receiver, sender))

    def apply(self, faults: Faults) -> Faults:
        named = {name: getattr(self, name) for name in Faults.__struct_fields__}
        changes = {name: value for name, value in named.items() if value is not None}
        if self.loss is not None:
            changes.setdefault("gemodel", None)
        return msgspec.structs.replace(faults, **changes)


class Partition(Event, frozen=True, kw_only=True):
    """Nothing passes between these areas and the rest."""

    areas: Annotated[tuple[int, ...], Meta(min_length=1)]


class Pause(Event, frozen=True, kw_only=True):
    """The area keeps its state, but neither sends nor receives."""

    area: int


class Crash(Event, frozen=True, kw_only=True):
    """The area loses its state, and stays down for `for_s`, or for good without `restart`."""

    area: int
    for_s: Seconds = 0.0
    restart: bool = True

    @property
    def end_s(self) -> float:
        return self.at_s + (self.for_s if self.restart else FOREVER_S)


class Schedule(Struct, frozen=True, forbid_unknown_fields=True):
    format: Literal[1] = 1
    default: Faults = Faults()
    link: tuple[Rule, ...] = ()
    partition: tuple[Partition, ...] = ()
    pause: tuple[Pause, ...] = ()
    crash: tuple[Crash, ...] = ()

    @property
    def events(self) -> tuple[Event, ...]:
        return (*self.link, *self.partition, *self.outages)

    @property
    def outages(self) -> tuple[Pause | Crash, ...]:
        return (*self.pause, *self.crash)

    def named_areas(self) -> set[int]:
        ends = {end for rule in self.link for end in (rule.sender, rule.receiver)}
        sides = {area for partition in self.partition for area in partition.areas}
        stopped = {outage.area for outage in self.outages}
        return {end for end in ends if end is not None} | sides | stopped

    def of_area(self, area: int) -> Self:
        """The same schedule without the pauses and crashes of other areas."""
        return msgspec.structs.replace(
            self,
            pause=tuple(pause for pause in self.pause if pause.area == area),
            crash=tuple(crash for crash in self.crash if crash.area == area),
        )

    def faults(self, sender: int, receiver: int, now_s: float) -> Faults:
        faults = self.default
        for rule in self.link:
            if rule.holds(now_s) and rule.matches(sender, receiver):
                faults = rule.apply(faults)
        return faults

    def is_cut(self, sender: int, receiver: int, now_s: float) -> bool:
        sides = (cut.areas for cut in self.partition if cut.holds(now_s))
        return any((sender in areas) != (receiver in areas) for areas in sides)

    def next_change_s(self, now_s: float) -> float:
        """When the next event begins or ends."""
        edges = (edge for event in self.events for edge in (event.at_s, event.end_s))
        return min((edge for edge in edges if edge > now_s), default=float("inf"))
