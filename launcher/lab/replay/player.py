"""Plays frames of readings on the clock, as the devices that a meter table names."""

import contextlib
import itertools
import math
import os
import selectors
import socket
import time
from collections.abc import Callable

import numpy as np

from agents.arrays import Floats
from agents.sources.addresses import Address, LiveMeter, by_source
from launcher.files.errors import InputError
from launcher.lab.replay.mqtt_meters import MqttMeters
from launcher.lab.replay.pmu import Meters, Pmu
from launcher.lab.replay.pmu_server import PmuServer, listen

# A message with no time stamp joins the first frame after its arrival, so it is sent this early.
MQTT_LEAD_S = 0.05
# Once one PMU has a client, the others get this long to have one too.
GATHER_S = 0.5
REMIND_S = 0.25
# A player that has fallen this far behind goes on from the present.
LONGEST_DELAY_S = 0.5
# The frames of this long are made together, which costs little more than one.
AHEAD_S = 0.15


class Player(contextlib.ExitStack):
    def __init__(self, rate_hz: float) -> None:
        super().__init__()
        self.selector = self.enter_context(selectors.DefaultSelector())
        self.places: list[str] = []  # where the PMUs listen
        self._rate_hz = rate_hz
        self._pmus: list[tuple[Pmu, PmuServer]] = []
        self._brokers: list[MqttMeters] = []

    def add(
        self, meters: list[LiveMeter], first: Floats, listener: socket.socket | None = None
    ) -> None:
        """Become the meters' sources. With `listener`, all PMUs are served there."""
        servers: dict[tuple[str, str], PmuServer] = {}
        brokers: dict[tuple[str, str, str], dict[Address, Meters]] = {}
        for address, own in by_source(meters).items():
            port = ("", "") if listener else (address.scheme, address.place)
            if address.is_mqtt:
                brokers.setdefault((*port, address.username), {})[address] = own
                continue
            pmu = Pmu(address.idcode, own, self._rate_hz, first)
            if port not in servers:
                servers[port] = PmuServer(listener or listen_as(address), self.selector)
                self.callback(servers[port].close)
                self.places.append(f"{address.scheme}://{address.place}")
            servers[port].configurations[pmu.idcode] = pmu.configuration
            self._pmus.append((pmu, servers[port]))
        for topics in brokers.values():
            self._brokers.append(self.enter_context(contextlib.closing(MqttMeters(topics))))
        for broker in self._brokers:
            broker.require_connection()

    @property
    def is_heard(self) -> bool:
        return any(server.is_heard(pmu.idcode) for pmu, server in self._pmus)

    def await_clients(self, first: Floats) -> None:
        """So that no frame is played to nobody. Meanwhile, MQTT meters repeat their first."""
        give_up_s, remind_s = math.inf, 0.0
        while not all(heard := [server.is_heard(pmu.idcode) for pmu, server in self._pmus]):
            if (now_s := time.time()) >= give_up_s:
                return
            if any(heard):
                give_up_s = min(give_up_s, now_s + GATHER_S)
            if now_s >= remind_s:
                remind_s = now_s + REMIND_S
                for broker in self._brokers:
                    broker.publish(now_s, first)
            self._serve(min(give_up_s, remind_s) - now_s)

    def play(self, readings_at: Callable[[float], Floats | None]) -> None:
        """Until `readings_at`, which is told each frame's instant, gives None."""
        lead_s = min(MQTT_LEAD_S, 0.5 / self._rate_hz) if self._brokers else 0.0
        number, count = 0, math.ceil(AHEAD_S * self._rate_hz)
        while True:
            if not number / self._rate_hz - time.time() > -LONGEST_DELAY_S:
                number = math.ceil((time.time() + lead_s) * self._rate_hz)
            instants_s = [(number + k) / self._rate_hz for k in range(count)]
            due = map(readings_at, instants_s)
            rows = list(itertools.takewhile(lambda row: row is not None, due))
            if rows:
                self._play(instants_s[: len(rows)], np.array(rows), lead_s)
            if len(rows) < count:
                return
            number += count

    def _play(self, instants_s: list[float], readings: Floats, lead_s: float) -> None:
        padded = np.hstack([readings, np.tile((0.0, 1.0), (len(readings), 1))])
        with np.errstate(all="ignore"):
            streams = [
                (server, pmu.idcode, pmu.data_frames(instants_s, padded))
                for pmu, server in self._pmus
                if pmu.has_memory or server.is_heard(pmu.idcode)
            ]
        for place, instant_s in enumerate(instants_s):
            if self._brokers:
                self._serve_until(instant_s - lead_s)
            for broker in self._brokers:
                broker.publish(instant_s, readings[place])
            self._serve_until(instant_s)
            for server, idcode, data_frames in streams:
                server.send(idcode, data_frames[place])

    def _serve_until(self, then_s: float) -> None:
        self._serve(then_s - time.time())
        while (left_s := then_s - time.time()) > 0:
            self._serve(left_s)

    def _serve(self, longest_s: float) -> None:
        for key, _ in self.selector.select(max(0.0, longest_s)):
            key.data()


def listen_as(address: Address) -> socket.socket:
    try:
        return listen(address.host, address.port, address.is_udp)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError(
            f"cannot listen on {address.place}: {cause}. To be played, a PMU needs a free port of"
            " this machine"
        ) from None
