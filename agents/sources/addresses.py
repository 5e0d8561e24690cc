"""Where an area's meters are read: the part of a bundle, and the URLs in it. Never a password."""

import re
from dataclasses import dataclass
from typing import Annotated
from urllib.parse import unquote, urlsplit

from msgspec import Meta, Struct

from agents.lists import first_few

USUAL_PORTS = {"c37118": 4712, "c37118+udp": 4713, "mqtt": 1883, "mqtts": 8883}
MAX_URL_CHARACTERS = 1000
MAX_SOURCES = 200  # of one area; each takes a socket
# These rotate unless the grid runs at exactly its nominal frequency, so they hold for one instant.
ROTATING = ("v_re", "v_im", "va", "i_re", "i_im", "ia")
# These are reported when they change, and stand until then.
STANDING = ("status", "tap")
# A colon and then an @, unless the colon is a port's and the @ a topic's.
_WITH_PASSWORD = re.compile(r"[^/]*//([^/]*:[^/]*@|[^/\[]*:(?!\d+/).*@)")


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int
    idcode: int = 0  # C37.118
    topic: str = ""  # MQTT
    username: str = ""

    @property
    def is_mqtt(self) -> bool:
        return self.scheme.startswith("mqtt")

    @property
    def is_udp(self) -> bool:
        return self.scheme == "c37118+udp"

    @property
    def place(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(url: str) -> Address:
    """Raises a ValueError that never quotes the URL, which might hold a password."""
    if len(url) > MAX_URL_CHARACTERS:
        raise ValueError(f"an address has at most {MAX_URL_CHARACTERS:,} characters")
    if _WITH_PASSWORD.match(url):
        raise ValueError(
            "an address may hold no password; set RBJ_MQTT_PASSWORD or RBJ_MQTT_PASSWORD_FILE"
        )
    try:
        parts = urlsplit(url.strip())
        host, port = (parts.hostname or "").encode("idna").decode(), parts.port
    except ValueError:
        raise ValueError("the address needs HOST:PORT, with a port up to 65535") from None
    if parts.scheme not in USUAL_PORTS:
        raise ValueError("an address begins with c37118://, c37118+udp://, mqtt:// or mqtts://")
    if not re.fullmatch(r"[\w.:%-]+", host) or port == 0:
        raise ValueError("the address needs HOST:PORT, with a port from 1 to 65535")
    place = parts.scheme, host, port or USUAL_PORTS[parts.scheme]
    if not parts.scheme.startswith("mqtt"):
        idcode = parts.path.strip("/")
        if not re.fullmatch("[0-9]{1,5}", idcode) or int(idcode) > 0xFFFF or re.search("[?#]", url):
            raise ValueError("a C37.118 address ends in /IDCODE, a number up to 65535")
        return Address(*place, idcode=int(idcode))
    topic = unquote(parts.path[1:])
    if not topic or re.search("[+#\0]", topic) or re.search("[?#]", url):
        raise ValueError("an MQTT address ends in /TOPIC, with no wildcard (+ or #) and no query")
    return Address(*place, topic=topic, username=unquote(parts.username or ""))


class LiveMeter(Struct, frozen=True, array_like=True):
    id: str
    type: str
    source: str  # empty if nothing reads this meter
    channel: str = ""
    scale: float | None = None
    base: float | None = None  # the volts or amperes of one per unit, where the grid says


class LiveSources(Struct, frozen=True):
    meters: list[LiveMeter]  # in the order of the area's readings
    hold_s: Annotated[float, Meta(ge=0)] = 10.0
    wait_ms: Annotated[float, Meta(ge=0)] = 100.0

    def __post_init__(self) -> None:
        if len(by_source(self.meters)) > MAX_SOURCES:
            raise ValueError(f"an area reads at most {MAX_SOURCES} sources")


def by_source(meters: list[LiveMeter]) -> dict[Address, dict[int, LiveMeter]]:
    """For each source, its meters by their places."""
    addresses = {url: parse_address(url) for url in dict.fromkeys(m.source for m in meters) if url}
    sources: dict[Address, dict[int, LiveMeter]] = {}
    for place, meter in enumerate(meters):
        if meter.source:
            sources.setdefault(addresses[meter.source], {})[place] = meter
    return sources


def is_inverted(meter: LiveMeter) -> bool:
    """Sites differ on whether 1 means closed or open. A negative scale says that it means open."""
    return meter.type == "status" and (meter.scale or 0) < 0


def quoted(names: list[str], limit: int = 60) -> str:
    """Names that a device chose, made fit for a terminal."""
    return first_few(names, limit, lambda name: repr(name[:80]))
