"""Files that grow together, and never end in a part of what was appended.

No system call appends to several files at once, and even one write can be cut short. So the
sizes are noted after each whole append, and the files are cut back to them after a failure: by
this process if it lives, and by `trimmer.py` if it is killed.
"""

import contextlib
import os
import struct
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from launcher.files import trimmer
from launcher.files.atomic import write_atomically, writing
from launcher.files.errors import InputError


class GrowingFiles:
    def __init__(self, beginnings: dict[Path, bytes]) -> None:
        for path, beginning in beginnings.items():
            write_atomically(path, beginning)
        self._paths = list(beginnings)
        self._files: list[int] = []
        with contextlib.ExitStack() as stack, writing(folder := self._paths[-1].parent):
            for path in self._paths:
                self._files.append(os.open(path, os.O_WRONLY | os.O_APPEND))
                stack.callback(os.close, self._files[-1])
            self._ledger = stack.enter_context(tempfile.TemporaryFile(dir=folder)).fileno()
            self._note([len(beginning) for beginning in beginnings.values()])
            # A byte ends it even if a forked copy of this process still holds the pipe.
            stack.callback(self._start_trimmer().communicate, b".")
            self._resources = stack.pop_all()

    def append(self, pieces: Sequence[bytes]) -> None:
        """Add a piece to each file, in order, or nothing to any."""
        sizes = trimmer.noted_sizes(self._ledger)
        try:
            for place, piece in enumerate(pieces):
                sizes[place] += len(piece)
                rest = memoryview(piece)
                while rest:
                    rest = rest[os.write(self._files[place], rest) :]
            self._note(sizes)
        except BaseException as error:
            trimmer.trim(self._ledger, self._files)
            if isinstance(error, OSError):
                cause = f"cannot be written: {error.strerror}; the files end at a whole frame"
                raise InputError(cause, self._paths[place]) from None
            raise

    def close(self) -> None:
        self._resources.close()

    def _note(self, sizes: Sequence[int]) -> None:
        os.pwrite(self._ledger, struct.pack(f"{len(sizes)}q", *sizes), 0)

    def _start_trimmer(self) -> "subprocess.Popen[bytes]":
        descriptors = [self._ledger, *self._files]
        return subprocess.Popen(
            [sys.executable, "-I", "-S", trimmer.__file__, *map(str, descriptors)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=descriptors,
            # Out of reach of a signal that is sent to the whole process group.
            start_new_session=True,
        )
