"""A text file of any length, a few lines at a time."""

import gzip
import io
import os
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from launcher.files.errors import InputError
from launcher.files.text import decoded, reading

# Small enough to stay in the processor's cache while it is parsed.
PIECE_BYTES = 2**18
MAX_LINE_LENGTH = 2**25
# A quoted cell may span lines. Past this length its quotation mark is taken for a stray one.
MAX_QUOTED_LENGTH = 2**21
GZIP_MARK = b"\x1f\x8b"


class LineStream:
    """Yields text that ends at the end of a row. A pipe's text is given as soon as it comes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # How much of the file has been read; None for a pipe.
        self.share_read: float | None = None

    def __iter__(self) -> Iterator[str]:
        rest = ""
        for text in decoded(self._pieces(), self.path):
            rest += text
            end = rest.rfind("\n") + 1
            if len(rest) - end > MAX_LINE_LENGTH:
                limit = f"{MAX_LINE_LENGTH // 2**20} MB"
                raise InputError(f"has a line longer than the limit of {limit}", self.path)
            in_quotes = '"' in rest and end < MAX_QUOTED_LENGTH and rest.count('"', 0, end) % 2
            if end and not in_quotes:
                # macOS may store an accent apart from its letter.
                yield unicodedata.normalize("NFC", rest[:end])
                rest = rest[end:]
        if rest:
            yield unicodedata.normalize("NFC", rest.removesuffix("\n") + "\n")

    def _pieces(self) -> Iterator[bytes]:
        with reading(self.path), self.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size if file.seekable() else 0
            packed = file.peek().startswith(GZIP_MARK)
            source: io.BufferedIOBase = gzip.GzipFile(fileobj=file) if packed else file
            try:
                while piece := (source.read if size else source.read1)(PIECE_BYTES):
                    self.share_read = min(file.tell() / size, 1) if size else None
                    yield piece
            except (EOFError, zlib.error):
                raise InputError("is a damaged or incomplete gzip file", self.path) from None
