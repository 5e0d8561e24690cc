"""Writing that leaves a file whole or untouched, and never takes over another run's folder."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from agents.runtime.atomic import replace_file
from launcher.files.errors import InputError

# The open, locked descriptor of each folder that this process has claimed and not yet filled.
_claims: dict[Path, int] = {}


def write_atomically(path: Path, data: str | bytes, mode: int | None = None) -> None:
    """`replace_file`, with a failure as a message for the user."""
    with writing(path):
        replace_file(path, data.encode(errors="replace") if isinstance(data, str) else data, mode)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a message for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}", path) from None


def claim_folder(path: Path) -> None:
    """Create the folder, or take an empty one. Of two claims at once, one is refused.

    The claim is a lock on the folder itself, so it leaves no file and ends with the process.
    """
    _release_needless_claims()
    try:
        path.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except FileExistsError:
        raise InputError("is a file, not a folder", path) from None
    except OSError as error:
        raise InputError(f"cannot be created: {error.strerror or error}", path) from None
    locked = try_lock(descriptor)
    if not _is_empty(descriptor):
        cause = "already exists and is not empty; choose a new folder"
    elif not locked:
        cause = "is in use by another run; choose a new folder"
    elif not os.access(path, os.W_OK | os.X_OK):
        cause = "cannot be written: Permission denied"
    else:
        _claims[path.absolute()] = descriptor
        return
    os.close(descriptor)
    raise InputError(cause, path)


def release_folder(path: Path) -> None:
    """Give up a claim, so that a folder left empty can be claimed again."""
    if (descriptor := _claims.pop(path.absolute(), None)) is not None:
        os.close(descriptor)


def try_lock(descriptor: int) -> bool:
    """False if another process holds it."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some network file systems have no locks, which is no reason to refuse the folder.
        return not isinstance(error, BlockingIOError)
    return True


def _is_empty(descriptor: int) -> bool:
    with os.scandir(descriptor) as entries:
        return next(entries, None) is None


def _release_needless_claims() -> None:
    """A folder with files in it guards itself, and a long script must not run out of handles."""
    for path, descriptor in list(_claims.items()):
        if not path.is_dir() or not _is_empty(descriptor):
            release_folder(path)
