"""A wheel of the code that is running now, whether from a checkout or from an installed wheel."""

import base64
import csv
import functools
import hashlib
import io
import re
import zipfile
from importlib import metadata
from pathlib import Path

from agents import __version__

PACKAGES = ("agents", "launcher", "netem", "rbj")
AGENT_LIBRARIES = ("msgpack", "msgspec", "numpy", "pyzmq", "scipy", "typer")
WHEEL_NAME = f"rbj-{__version__}-py3-none-any.whl"
_ROOT = Path(__file__).parents[2]
_INFO = f"rbj-{__version__}.dist-info"
_TAGS = "Wheel-Version: 1.0\nGenerator: rbj\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


@functools.cache
def build_wheel() -> bytes:
    files = _code(_ROOT)
    installed = metadata.distribution("rbj")
    for name in ("METADATA", "entry_points.txt", "licenses/LICENSE"):
        if (text := installed.read_text(name)) is not None:
            files[f"{_INFO}/{name}"] = text.encode()
    files[f"{_INFO}/WHEEL"] = _TAGS.encode()
    files[f"{_INFO}/RECORD"] = _record(files)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, data in files.items():
            wheel.writestr(name, data)
    return archive.getvalue()


def code_digest(root: Path = _ROOT) -> str:
    """Tells two copies of rbj apart even if they have the same version."""
    return hashlib.sha256(_record(_code(root))).hexdigest()[:12]


def agent_requirements(with_mqtt: bool = False) -> list[str]:
    """What an agent imports, with the bounds that the package declares."""
    wanted = (
        requirement.partition(";")[0] if "extra ==" in requirement else requirement
        for requirement in metadata.requires("rbj") or []
        if re.split(r"[^\w-]", requirement)[0] in AGENT_LIBRARIES + ("paho-mqtt",) * with_mqtt
    )
    return list(dict.fromkeys(wanted))


def _code(root: Path) -> dict[str, bytes]:
    names = (path.relative_to(root) for package in PACKAGES for path in (root / package).rglob("*"))
    return {
        name.as_posix(): (root / name).read_bytes()
        for name in sorted(names)
        if (root / name).is_file()
        and not any(part == "__pycache__" or part.startswith(".") for part in name.parts)
    }


def _record(files: dict[str, bytes]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for name, data in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
        writer.writerow([name, f"sha256={digest}", len(data)])
    writer.writerow([f"{_INFO}/RECORD", "", ""])
    return text.getvalue().encode()
