"""Writing that leaves a file whole or untouched, even if the disk is full."""

import os
from contextlib import suppress
from pathlib import Path


def replace_file(path: Path, content: bytes, mode: int | None = None) -> None:
    """With a `mode`, the file is never more open than that."""
    if path.is_char_device() or path.is_fifo():
        # A rename would put a plain file in the place of /dev/null or a pipe.
        path.write_bytes(content)
        return
    draft = path.parent / f".{path.name[:40]}.{os.urandom(6).hex()}.tmp"
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    try:
        with os.fdopen(os.open(draft, flags, 0o666 if mode is None else mode), "wb") as file:
            if mode is not None:
                os.fchmod(file.fileno(), mode)
            file.write(content)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
