"""The XML documents of a model, from a folder or a zip archive, within limits."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from launcher.files.errors import InputError
from launcher.files.text import MAX_FILE_BYTES, read_bytes, shown

SUFFIXES = ".xml", ".zip"
MAX_DOCUMENTS = 1000
MAX_TOTAL_BYTES = 2**30
# Operators zip each profile, and then the set.
MAX_NESTING = 2
ZIP_MAGIC = b"PK\x03\x04", b"PK\x05\x06"


def folder_files(folder: Path) -> list[Path]:
    """Those in the folder and one level below, where a boundary set is often kept."""
    if not os.path.isdir(folder):  # noqa: PTH112 (it raises nothing, whatever the name)
        return []
    files = [*folder.glob("*"), *folder.glob("[!._]*/*")]
    return sorted(file for file in files if _is_wanted(file.name) and file.is_file())


def documents(path: Path) -> Iterator[tuple[str, bytes]]:
    """Each document's name, which is only ever shown, and its bytes."""
    budget = _Budget(path)
    for file in folder_files(path) or [path]:
        data = read_bytes(file)
        budget.spend(str(file), len(data))
        yield from _unpacked(str(file), data, budget, MAX_NESTING)


def _is_wanted(name: str) -> bool:
    # macOS adds a hidden twin of each file to an archive.
    return name.lower().endswith(SUFFIXES) and not Path(name).name.startswith(".")


class _Budget:
    def __init__(self, path: Path) -> None:
        self.path, self.count, self.size = path, 0, 0

    def spend(self, name: str, size: int) -> None:
        self.count, self.size = self.count + 1, self.size + size
        if size > MAX_FILE_BYTES:
            raise InputError(f"unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MB", name)
        if self.size > MAX_TOTAL_BYTES:
            raise InputError(f"holds more than the limit of {MAX_TOTAL_BYTES >> 20} MB", self.path)
        if self.count > MAX_DOCUMENTS:
            raise InputError(f"holds more than the limit of {MAX_DOCUMENTS} files", self.path)


def _unpacked(name: str, data: bytes, budget: _Budget, depth: int) -> Iterator[tuple[str, bytes]]:
    if not data.startswith(ZIP_MAGIC) and not name.lower().endswith(".zip"):
        yield name, data
        return
    if not depth:
        raise InputError(f"is beyond the limit of {MAX_NESTING} archives, one in another", name)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        wanted = [member for member in archive.infolist() if _is_wanted(member.filename)]
        members = [(f"{name}/{shown(member.filename)[1:-1]}", member) for member in wanted]
        for inner, member in members:
            budget.spend(inner, member.file_size)
            # Only these two are unpacked piece by piece, so that a false size does no harm.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError("is packed by a method other than deflate; unpack it", inner)
        for inner, member in members:
            with archive.open(member) as file:
                content = file.read(member.file_size + 1)
            yield from _unpacked(inner, content, budget, depth - 1)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError) as error:
        cause = "it has a password" if "password" in str(error) else str(error)[:100]
        raise InputError(f"is not a zip archive that can be read: {cause}", name) from None
