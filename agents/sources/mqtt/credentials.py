"""What a broker is told, and trusted by. It is read where the client runs, and never passed on."""

import os
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from agents.sources.addresses import Address

KEYS = ("username", "password", "password_file", "ca_file", "cert_file", "key_file")
VARIABLES = {key: f"RBJ_MQTT_{key.upper()}" for key in KEYS}
FILE_VARIABLE, USUAL_FILE = "RBJ_MQTT_CONFIG", "~/.config/rbj/mqtt.toml"
MAX_FILE_BYTES = 2**16


@dataclass(frozen=True)
class Credentials:
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: str | None = None  # if None, the system's authorities
    cert_file: str | None = None
    key_file: str | None = None


def credentials_for(broker: Address) -> Credentials:
    """The broker's own table in the file, else the environment. Raises ValueError."""
    found = _from_file(broker)
    if found is None:
        found = {key: value for key in KEYS if (value := os.environ.get(VARIABLES[key]))}
    if path := found.pop("password_file", None):
        found.setdefault("password", _read(Path(path)).rstrip("\r\n"))
    if broker.username:
        found["username"] = broker.username
    if "password" in found and "username" not in found:
        raise ValueError(f"the password for {broker.place} needs a user; set RBJ_MQTT_USERNAME")
    return Credentials(**found)


def _from_file(broker: Address) -> dict[str, str] | None:
    named = os.environ.get(FILE_VARIABLE)
    path = Path(os.path.expanduser(named or USUAL_FILE))  # noqa: PTH111  (there may be no home)
    if not named and not os.path.exists(path):  # noqa: PTH110  (nor the right to look)
        return None
    try:
        tables = tomllib.loads(_read(path))
    except tomllib.TOMLDecodeError as error:
        # Its own words may quote a password.
        raise ValueError(f"{path} is not TOML ({str(error).rpartition('(')[2]}") from None
    if not all(isinstance(table, dict) and _is_flat(table) for table in tables.values()):
        raise ValueError(
            f'{path} must hold a table for each broker, such as ["{broker.place}"], with text for'
            f" any of {', '.join(KEYS)}"
        )
    tables = {name.lower(): table for name, table in tables.items()}
    table = tables.get(broker.place, tables.get(broker.host))
    if table is None:
        return None
    return {
        key: str(path.parent / Path(value).expanduser()) if key.endswith("_file") else value
        for key, value in table.items()
    }


def _is_flat(table: dict[str, object]) -> bool:
    return all(key in KEYS and isinstance(value, str) for key, value in table.items())


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(f"{path} is over the limit of {MAX_FILE_BYTES:,} bytes")
        return data.decode("utf-8-sig")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text") from None
