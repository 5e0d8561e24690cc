"""The meters of a table that publish to one broker."""

import json
import math
import threading

from agents.arrays import Floats
from agents.sources.addresses import ROTATING, STANDING, Address, is_inverted
from agents.sources.mqtt.broker import start_client, stop_client
from agents.sources.mqtt.messages import TIME_KEY
from launcher.files.errors import InputError
from launcher.lab.replay.pmu import MeterError, Meters

CONNECT_S = 10.0


class MqttMeters:
    def __init__(self, topics: dict[Address, Meters]) -> None:
        for meters in topics.values():
            bare = [place for place, meter in meters.items() if not meter.channel]
            if bare and len(bare) < len(meters):
                raise MeterError(bare[0], "its topic carries JSON, so this meter needs a channel")
        self._topics, self._broker = topics, next(iter(topics))
        self._problem: str | None = "no answer"
        self._answered = threading.Event()
        try:
            self._client = start_client(self._broker, self._on_state)
        except ValueError as error:
            raise InputError(str(error)) from None

    def require_connection(self) -> None:
        self._answered.wait(CONNECT_S)
        if self._problem is not None:
            raise InputError(f"cannot publish to {self._broker.place}: {self._problem}")

    def publish(self, instant_s: float, readings: Floats) -> None:
        if self._problem is not None:
            return
        for address, meters in self._topics.items():
            if (text := payload(meters, instant_s, readings)) is not None:
                # An area that starts later must still learn how the breakers stand.
                retain = all(meter.type in STANDING for meter in meters.values())
                self._client.publish(address.topic, text, retain=retain)

    def close(self) -> None:
        stop_client(self._client)

    def _on_state(self, problem: str | None) -> None:
        self._problem = problem
        self._answered.set()


def payload(meters: Meters, instant_s: float, readings: Floats) -> str | None:
    record = {
        meter.channel: (float(readings[place]) - is_inverted(meter)) / (meter.scale or 1.0) + 0.0
        for place, meter in meters.items()
        if math.isfinite(readings[place])
    }
    if not record:
        return None
    if "" in record:
        return repr(record[""])
    if any(meter.type in ROTATING for meter in meters.values()):
        record[TIME_KEY] = instant_s
    return json.dumps(record)
