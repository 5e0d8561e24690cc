"""`make fuzz`: coverage-guided fuzzing of packets, reports, bundles, C37.118 and MQTT messages.

The argument is the number of seconds, 600 by default.
"""

import contextlib
import functools
import sys
import tempfile
import zlib
from binascii import crc_hqx
from pathlib import Path

import numpy as np

from agents.free.peer import Peer
from agents.messages import telemetry
from agents.runtime import bundle
from agents.sources.addresses import LiveMeter, LiveSources
from agents.sources.alignment import Alignment
from agents.sources.c37118 import configuration
from agents.sources.c37118.configuration import Channel, Configuration, Station
from agents.sources.c37118.data import DataFormat
from agents.sources.c37118.frames import PmuFrame, PmuFrameType
from agents.sources.c37118.session import PmuSession
from agents.sources.mqtt.link import Topic
from launcher.job.settings import CHOICES, Settings
from launcher.job.tasks import make_job
from launcher.problems.loading.problems import sensor_network


@functools.cache
def small_job(algorithm):
    return make_job(sensor_network(6, areas=2), Settings.of(algorithm=algorithm), run="test")


class Target:
    """Two areas joined in memory, with a way to put any frame on the link from 2 to 1."""

    def __init__(self, algorithm="schur"):
        self._job = job = small_job(algorithm)
        self.receiver, self.sender = (Peer(job.tasks[i], job.run, job.schedule, 0) for i in (1, 2))

    @property
    def bundle(self):
        end = bundle.Endpoint("tcp://127.0.0.1:1")
        return bundle.encode(
            self._job.bundle(1, bundle.Connections(end.address, {2: end}, end, "."))
        )

    def deliver(self, frame):
        """Say whether the frame was taken in."""
        before = self.link()
        self.receiver.offer(2, frame, 0.0)
        with np.errstate(all="ignore"):
            self.receiver.receive(0.0)
            self.receiver.update()
        after = self.link()
        return (after.stale, after.rejected) == (before.stale, before.rejected)

    def link(self):
        return self.receiver.report(0.0, None, "").links[2]


def sealed(frame):
    """The frame with its checksum put right, so that decoding gets past it."""
    return frame[:-4] + zlib.crc32(frame[:-4]).to_bytes(4)


def feed_packet(algorithm, data):
    target = Target(algorithm)
    target.deliver(sealed(data))
    with np.errstate(all="ignore"):
        target.receiver.transmit()
    assert np.isfinite(target.receiver.x).all()


def feed_bundle(data):
    with contextlib.suppress(bundle.BundleError):
        bundle.decode(data)


NOW_S = 1_800_000_000


def pmu_sample(kind):
    """A configuration and two data frames, of stations with floats and with integers."""
    channels = (Channel("V"),), (Channel("P"),), ("S", *[""] * 15)
    stations = Station("A", 1, *channels), Station("B", 2, *channels, True, False, False, False)
    known, ones = Configuration(stations, 50), np.ones(2)
    body = DataFormat(known).pack(np.zeros(2), ones + 0j, ones, np.ones(32))
    data = [
        PmuFrame(PmuFrameType.DATA, 1, NOW_S, fraction, body).encode() for fraction in (0, 20_000)
    ]
    return b"".join(configuration.encode(known, kind, 1, NOW_S) + data)


def sealed_frames(data):
    """C37.118 frames with their checksums put right."""
    pieces, at = [], 0
    while 16 <= (size := int.from_bytes(data[at + 2 : at + 4])) <= len(data) - at:
        pieces.append(data[at : at + size - 2])
        at += size
    return b"".join(piece + crc_hqx(piece, 0xFFFF).to_bytes(2) for piece in pieces) + data[at:]


def area_reading(source):
    channels = {"va": "A/V", "v_re": "B/V", "p": "B/P", "status": "A/S", "q": ""}
    alignment = Alignment(
        LiveSources([LiveMeter(t, t, source, c, 1.0) for t, c in channels.items()])
    )
    return alignment, *alignment.streams.values()


def assert_usable(alignment, stream):
    for _, readings in alignment.release(NOW_S + 0.1, 50):
        assert not np.isinf(readings).any()
    assert stream.report(NOW_S).detail.isprintable()


def feed_pmu(data):
    """Returns how many frames gave readings."""
    alignment, stream = area_reading("c37118://pmu/1")
    with np.errstate(all="ignore"):
        samples = PmuSession(1, stream).receive(sealed_frames(data), NOW_S)
    for instant_s, values in samples:
        alignment.add(stream, instant_s, values, NOW_S)
    assert_usable(alignment, stream)
    return len(samples)


def feed_mqtt(data):
    alignment, stream = area_reading("mqtt://broker/topic")
    Topic(stream, alignment).receive(data, NOW_S)
    assert_usable(alignment, stream)


FEEDS = [
    feed_pmu,
    feed_pmu,
    feed_mqtt,
    feed_bundle,
    telemetry.decode_report,
    *(functools.partial(feed_packet, algorithm) for algorithm in CHOICES["algorithm"]),
]


def feed(data):
    """The first byte picks the decoder."""
    if data:
        FEEDS[data[0] % len(FEEDS)](data[1:])


def main(seconds="600"):
    import atheris

    samples = [
        pmu_sample(PmuFrameType.CFG2),
        pmu_sample(PmuFrameType.CFG3),
        b'{"time": "2027-01-15T08:00:00Z", "A/V": 1.5, "B/P": "2", "A/S": true, "a": {"b": 1}}',
        Target().bundle,
        telemetry.encode(Target().receiver.report(0.0, None, "")),
        *(Target(algorithm).sender.transmit() for algorithm in CHOICES["algorithm"]),
    ]
    for name, module in list(sys.modules.items()):
        if name.startswith(("agents", "netem")):
            for function in functions_of(module):
                atheris.instrument_func(function)
    with tempfile.TemporaryDirectory() as corpus:
        for number, sample in enumerate(samples):
            Path(corpus, str(number)).write_bytes(bytes([number]) + sample)
        atheris.Setup([sys.argv[0], corpus, f"-max_total_time={seconds}", "-seed=1"], feed)
        atheris.Fuzz()


def functions_of(module):
    own = [v for v in vars(module).values() if getattr(v, "__module__", "") == module.__name__]
    members = [member for v in own if isinstance(v, type) for member in vars(v).values()]
    return [v for v in own + members if isinstance(v, type(functions_of))]


if __name__ == "__main__":
    main(*sys.argv[1:])
