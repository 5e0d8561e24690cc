"""The hosts file: which machines there are, and which areas go on each."""

import ipaddress
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from launcher.files.errors import InputError
from launcher.files.text import read_toml, shown

MAX_HOSTS = 200
DEFAULT_PORTS = "27001-27999"
# ssh passes a name on to shells (ProxyCommand, Match exec), so no quoting could make more safe.
_MACHINE = r"[A-Za-z0-9_:][A-Za-z0-9_.:-]{0,252}"
_USER = r"[A-Za-z0-9_][A-Za-z0-9_.@-]{0,99}"


class Host(Struct, frozen=True, forbid_unknown_fields=True):
    name: str  # as given to ssh
    address: str | None = None  # at which the other hosts reach it
    ports: str = DEFAULT_PORTS
    areas: tuple[int, ...] | None = None
    python: str = "python3"
    folder: str = "~/.cache/rbj"
    install: bool = True
    wheelhouse: str | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(f"({_USER}@)?{_MACHINE}", self.name):
            raise ValueError(
                f"{shown(self.name)} is no host name; write MACHINE or USER@MACHINE, and put "
                "anything else under an alias in ~/.ssh/config"
            )
        if self.address is not None and not is_address(self.address):
            raise ValueError(f"{shown(self.address)} is neither a host name nor an IP address")
        for path in (self.python, self.folder, self.wheelhouse):
            if path is not None and not (path and path.isprintable()):
                raise ValueError(f"{shown(path)} is no path")
        if not self.port_range:
            raise ValueError(
                f'ports must be a range from 1024 to 65535, such as "{DEFAULT_PORTS}", '
                f"not {shown(self.ports)}"
            )

    @property
    def machine(self) -> str:
        return self.name.rpartition("@")[2]

    @property
    def port_range(self) -> range:
        """Empty if `ports` is no range that a user may listen on."""
        match = re.fullmatch(r"\s*([0-9]{1,5})\s*(?:-\s*([0-9]{1,5})\s*)?", self.ports)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        return range(first, last + 1) if first >= 1024 and last <= 65535 else range(0)


class _File(Struct, frozen=True, forbid_unknown_fields=True):
    host: Annotated[tuple[Host, ...], Meta(min_length=1, max_length=MAX_HOSTS)]
    format: Literal[1] = 1


# The areas that each host runs.
Shares = dict[Host, tuple[int, ...]]


def read_hosts(path: Path) -> tuple[Host, ...]:
    hosts = read_toml(path, _File).host
    name, count = Counter(host.name for host in hosts).most_common(1)[0]
    if count > 1:
        raise InputError(f"host {name} is listed twice", path)
    return hosts


def spread(areas: Collection[int], hosts: tuple[Host, ...], path: Path | None) -> Shares:
    """Pinned areas go where they are pinned; the other hosts share the rest evenly, in order."""
    pins = Counter(area for host in hosts for area in host.areas or ())
    for area, count in pins.items():
        if area not in areas:
            raise InputError(
                f"there is no area {area}; the ids run from {min(areas)} to {max(areas)}", path
            )
        if count > 1:
            raise InputError(f"area {area} is pinned twice", path)
    rest = [area for area in sorted(areas) if area not in pins]
    free = [host for host in hosts if host.areas is None]
    if rest and not free:
        raise InputError(f"area {rest[0]} has no host; pin it, or list a host with no areas", path)
    placed = {host: list(host.areas or ()) for host in hosts}
    for position, area in enumerate(rest):
        placed[free[position * len(free) // len(rest)]].append(area)
    for host, own in placed.items():
        if len(own) > len(host.port_range):
            raise InputError(
                f"host {host.name} needs {len(own)} ports, one for each area, and has only "
                f"{host.ports}; widen its `ports`",
                path,
            )
    return {host: tuple(own) for host, own in placed.items() if own}


def is_address(text: str) -> bool:
    if ":" not in text:
        return re.fullmatch(_MACHINE, text) is not None
    try:
        return ipaddress.IPv6Address(text).scope_id is None
    except ValueError:
        return False
