"""The bundle: one private JSON file that holds all that an agent gets."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from agents.arrays import from_plain, to_plain
from agents.messages.task import Task
from agents.numerics.penalties import Positive
from agents.runtime.migration import from_format_2
from netem.schedule import Schedule

# Format 2 added `passes`, `tracking` and meters between conductors. Format 3 lists the stages.
FORMATS = 1, 2, 3
MAX_BUNDLE_BYTES = 256 * 2**20

# A CURVE key in ZeroMQ's Z85 text form.
Key = Annotated[str, Meta(pattern=r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}$")]


class BundleError(Exception):
    """A bundle cannot be read or put to use."""


class Endpoint(Struct, frozen=True):
    address: str
    public_key: Key | None = None


class KeyPair(Struct, frozen=True):
    public: Key
    secret: Key


class Connections(Struct, frozen=True):
    """Where an agent listens and connects. With `keys`, every link is encrypted."""

    publish: str
    neighbours: dict[int, Endpoint]
    monitor: Endpoint
    # Where the agent counts its restarts and keeps its result; if relative, from the bundle.
    state_dir: str
    keys: KeyPair | None = None
    # How long an agent that is done, or out of time, stays up without a monitor.
    linger_s: Positive = 30.0

    def __post_init__(self) -> None:
        ends = [self.monitor, *self.neighbours.values()]
        if any((end.public_key is None) != (self.keys is None) for end in ends):
            raise ValueError("either every link has keys or none has")


class Bundle(Struct, frozen=True, eq=False, kw_only=True):
    format: Literal[1, 2, 3] = 1
    run: Annotated[str, Meta(pattern=r"^[0-9a-zA-Z_-]{1,64}$")]
    seed: int
    timeout_s: Positive
    task: Task
    schedule: Schedule
    wiring: Connections

    def __post_init__(self) -> None:
        if set(self.task.linked) != set(self.wiring.neighbours):
            raise ValueError("the task and the wiring name different neighbours")


class Versioned(Struct):
    format: int


# Made at import, so that a fork server makes them once for all its agents.
_VERSION_DECODER = msgspec.json.Decoder(Versioned)
_DECODER = msgspec.json.Decoder(Bundle, dec_hook=from_plain)


def format_of(task: Task) -> Literal[1, 2, 3]:
    """The oldest format that holds the task, so that an agent refuses what it would misread."""
    # The first release knew no meter between conductors, and no neutral.
    is_first = all(getattr(task.model, name, None) is None for name in ("returns", "rectangular"))
    return 3 if task.passes is not None else 1 if is_first else 2


def encode(bundle: Bundle) -> bytes:
    return msgspec.json.encode(bundle, enc_hook=to_plain)


def decode(data: bytes) -> Bundle:
    try:
        version = _VERSION_DECODER.decode(data).format
        if version not in FORMATS:
            raise BundleError(f"it has format {version}, and this rbj reads formats 1 to 3")
        if version == 2:
            from_format_2(plain := msgspec.json.decode(data))
            data = msgspec.json.encode(plain)
        return _DECODER.decode(data)
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        raise BundleError(f"not a bundle: {error}") from None
    except (LookupError, TypeError, AttributeError):
        raise BundleError("not a bundle: its task is not that of format 2") from None


def read(path: Path) -> Bundle:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BUNDLE_BYTES + 1)
    except OSError as error:
        raise BundleError(error.strerror) from None
    if len(data) > MAX_BUNDLE_BYTES:
        raise BundleError(f"a bundle takes at most {MAX_BUNDLE_BYTES // 2**20} MB")
    return decode(data)
