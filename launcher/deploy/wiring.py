"""Fresh keys for a deployment, and the bundles that hold them."""

import ipaddress
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import zmq

from agents.runtime.bundle import Connections, Endpoint, KeyPair, encode
from launcher.job.tasks import Job

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class HostPort:
    """Where something listens, as the others name it."""

    address: str
    port: int

    @property
    def dial(self) -> str:
        address = f"[{self.address}]" if ":" in self.address else self.address
        return f"tcp://{address}:{self.port}"

    @property
    def listen(self) -> str:
        return HostPort(interface_for(self.address), self.port).dial


def interface_for(address: str) -> str:
    """Loopback stays on loopback. Otherwise every interface, as the address may be a NAT's."""
    if is_loopback(address):
        return LOOPBACK if address == "localhost" else address
    return "::" if ":" in address else "0.0.0.0"


def is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:  # a host name
        return address == "localhost"


@dataclass(frozen=True)
class Keys:
    monitor: KeyPair
    areas: Mapping[int, KeyPair]

    @classmethod
    def fresh(cls, areas: Iterable[int]) -> Self:
        return cls(new_key_pair(), {area: new_key_pair() for area in areas})


def new_key_pair() -> KeyPair:
    public, secret = zmq.curve_keypair()
    return KeyPair(public.decode(), secret.decode())


def bundle_for(
    job: Job,
    area: int,
    keys: Keys,
    places: Mapping[int, HostPort],
    monitor: HostPort,
    state_dir: str = ".",
) -> bytes:
    """The area's own secret key, and only public keys of the rest."""
    wiring = Connections(
        publish=places[area].listen,
        neighbours={
            other: Endpoint(places[other].dial, keys.areas[other].public)
            for other in job.routes.neighbours[area]
        },
        monitor=Endpoint(monitor.dial, keys.monitor.public),
        state_dir=state_dir,
        keys=keys.areas[area],
    )
    return encode(job.bundle(area, wiring))
