"""`[HOST:]PORT`, as the flags that open a port take it."""

import contextlib
from collections.abc import Iterator

from launcher.files.errors import InputError
from launcher.files.text import shown

LOOPBACK = "127.0.0.1"


def host_and_port(flag: str, where: str) -> tuple[str, int]:
    """A port alone means loopback."""
    host, _, port = where.rpartition(":")
    if not (port.isdecimal() and len(port) <= 5 and 0 < int(port) < 2**16):
        raise InputError(f"{flag} must be PORT or HOST:PORT, not {shown(where)}")
    return host.strip("[]") or LOOPBACK, int(port)


@contextlib.contextmanager
def listening(flag: str, where: str) -> Iterator[None]:
    """Around the opening of the port."""
    try:
        yield
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{flag} cannot listen on {where}: {cause}") from None
