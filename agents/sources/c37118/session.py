"""Our side of one connection to a device: its bytes in; commands and readings out.

Ask for the configuration, then for data. Whenever the configuration is in doubt, ask again, and
keep the data frames until it has come.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from agents.arrays import Floats, Ints
from agents.sources.addresses import quoted
from agents.sources.c37118 import configuration
from agents.sources.c37118.channels import ChannelMap
from agents.sources.c37118.configuration import NAME_BYTES, Configuration, Fragments
from agents.sources.c37118.data import BAD_DATA, CONFIGURATION_CHANGES, OUT_OF_SYNC
from agents.sources.c37118.frames import (
    CLOCK_FAULT,
    BadPmuFrameError,
    Command,
    PmuFrame,
    PmuFrameType,
    Splitter,
    command,
)
from agents.sources.health import SourceState
from agents.sources.stream import Stream

ASK_AGAIN_S = 0.5
MAX_KEPT_DATA_FRAMES = 16


class PmuSession:
    def __init__(self, idcode: int, stream: Stream) -> None:
        self.is_garbled = False
        self.errors: list[str] | None = None  # of the channels, once a configuration has come
        self.due_s = 0.0  # when `command` has something to say
        self._idcode, self._stream = idcode, stream
        self._splitter, self._fragments = Splitter(), Fragments()
        self._known: tuple[Configuration, ChannelMap] | None = None
        self._in_doubt, self._asks = True, 0
        self._kept: deque[PmuFrame] = deque(maxlen=MAX_KEPT_DATA_FRAMES)
        self._changing: bytes | None = None
        self._stats, self._flags = b"", _StatFlags()
        # Only CFG-3 can spell a long name.
        parts = [part for meter in stream.meters for part in meter.channel.split("/")]
        self._needs_cfg3 = any(len(part.encode()) > NAME_BYTES for part in parts)

    def command(self, now_s: float) -> bytes:
        """One at a time, as some devices drop commands that come in one piece."""
        if now_s < self.due_s:
            return b""
        self.due_s = now_s + ASK_AGAIN_S
        if not self._in_doubt:
            return command(Command.START, self._idcode, now_s)
        self._asks += 1
        is_cfg3 = (self._asks % 3 == 0) != self._needs_cfg3
        return command(Command.SEND_CFG3 if is_cfg3 else Command.SEND_CFG2, self._idcode, now_s)

    def receive(self, data: bytes, now_s: float) -> list[tuple[float, Floats]]:
        """The readings in these bytes, each with its instant."""
        skipped_bytes, samples = self._splitter.skipped_bytes, []
        frames = deque(self._splitter.feed(data))
        if self._splitter.skipped_bytes > skipped_bytes:
            self._garble("it sends bytes that are no C37.118 frame, or have a bad checksum", now_s)
        while frames:
            frame = frames.popleft()
            try:
                if frame.idcode != self._idcode:
                    raise BadPmuFrameError(f"it sends IDCODE {frame.idcode}, not {self._idcode}")
                if frame.kind in (PmuFrameType.CFG2, PmuFrameType.CFG3) and self._configure(frame):
                    frames.extendleft(reversed(self._kept))
                    self._kept.clear()
                elif frame.kind == PmuFrameType.DATA and (sample := self._read(frame, now_s)):
                    samples.append(sample)
            except BadPmuFrameError as error:
                self._garble(str(error), now_s)
        return samples

    def _garble(self, detail: str, now_s: float) -> None:
        self.is_garbled = True
        self._stream.note("garbled", detail, now_s)

    def _doubt(self) -> None:
        if not self._in_doubt:
            self._in_doubt, self._asks, self.due_s = True, 0, 0.0

    def _configure(self, frame: PmuFrame) -> bool:
        if (
            frame.kind == PmuFrameType.CFG2
            and self._needs_cfg3
            and not (self._in_doubt and self._asks > 2)
        ):
            self._doubt()
            return False
        was_in_doubt, self._in_doubt = self._in_doubt, True  # until this one proves good
        if not was_in_doubt:
            self.due_s = 0.0
        body = self._fragments.add(frame.body) if frame.kind == PmuFrameType.CFG3 else frame.body
        if body is None:
            return False
        new = configuration.decode(frame.kind, body)
        if self._known is None or new != self._known[0]:
            self._known, self._stats = (new, ChannelMap(new, self._stream.meters)), b""
            self.errors, self._changing = self._known[1].errors, None
            self._stream.rate_hz = new.rate_hz
        self._in_doubt, self.due_s = False, 0.0
        return True

    def _read(self, frame: PmuFrame, now_s: float) -> tuple[float, Floats] | None:
        if self._in_doubt or self._known is None:
            self._kept.append(frame)
            return None
        known, channels = self._known
        if len(frame.body) != channels.format.body_bytes:
            self._doubt()
        raw = channels.format.unpack(frame.body)
        if frame.fraction > known.time_base:
            raise BadPmuFrameError(f"a FRACSEC of {frame.fraction} is beyond its TIME_BASE")
        stats = channels.format.stats(raw)
        if stats.tobytes() != self._stats:
            self._stats, self._flags = stats.tobytes(), _judge(known, channels, stats)
        # Devices differ on whether they change as this bit sets or as it clears.
        was, self._changing = self._changing, self._flags.changing
        if was is not None and was != self._changing:
            self._doubt()
            self._kept.append(frame)
            return None
        self.due_s, values = math.inf, channels.read(raw)
        if frame.quality & CLOCK_FAULT == CLOCK_FAULT:
            values[:] = np.nan
            self._stream.note("unsynchronised", "it says that its clock has failed", now_s)
        elif self._flags.trouble:
            values[self._flags.columns] = np.nan
            self._stream.note(*self._flags.trouble, now_s)
        elif channels.errors:
            self._stream.note("misconfigured", channels.errors[0], now_s)
        return known.instant_s(frame), values


@dataclass(frozen=True)
class _StatFlags:
    """What the stations' STAT words say. They seldom change, so it is worked out when they do."""

    changing: bytes = b""
    trouble: tuple[SourceState, str] | None = None
    columns: Ints | None = None  # of the meters that it spoils


def _judge(known: Configuration, channels: ChannelMap, stats: Ints) -> _StatFlags:
    changing = (stats & CONFIGURATION_CHANGES).tobytes()
    flags = np.append(stats, 0)[channels.stations] & (BAD_DATA | OUT_OF_SYNC)
    columns = np.flatnonzero(flags)
    if not len(columns):
        return _StatFlags(changing)
    names = quoted([known.stations[k].name for k in np.unique(channels.stations[columns])], 5)
    if (flags & BAD_DATA).any():
        return _StatFlags(changing, ("bad_data", f"STAT flags the data of {names}"), columns)
    return _StatFlags(changing, ("unsynchronised", f"the clock of {names} is out of sync"), columns)
