"""A Parquet file as a sheet."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import repeat
from pathlib import Path
from typing import IO, Any

import numpy as np

from launcher.files.errors import InputError
from launcher.files.extras import require_extra
from launcher.files.text import first_bytes
from launcher.inputs.series.blocks import frames_in_block
from launcher.inputs.series.column_sheet import ColumnPage
from launcher.inputs.series.times import time_text

PARQUET_MARK = b"PAR1"
# Each column of each batch has a fixed cost, which many rows must share.
LEAST_BATCH_ROWS, MAX_BATCH_CELLS = 512, 2**22
# Arrow holds up to 2 MB of each column that it is reading. So a group of rows with more columns
# and bytes than these is first unpacked to a temporary file, a column at a time.
MAX_COLUMNS_AT_ONCE, MAX_BYTES_AT_ONCE = 8, 2**22


def is_parquet(path: Path) -> bool:
    return first_bytes(path, len(PARQUET_MARK)) == PARQUET_MARK


class ParquetSheet:
    def __init__(self, path: Path) -> None:
        require_extra("A Parquet file", "pyarrow", file=path)
        import pyarrow.parquet

        self._path = path
        self.share_read: float | None = 0.0
        with self._reading():
            self._file = pyarrow.parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False)
            self.headings = [name.strip() for name in self._file.schema_arrow.names]

    def pages(self) -> Iterator[ColumnPage]:
        width, done = len(self.headings), 0
        rows = max(frames_in_block(width), min(LEAST_BATCH_ROWS, MAX_BATCH_CELLS // width))
        with self._reading(), self._file:
            for group in range(self._file.num_row_groups):
                for columns in self._batches(group, rows):
                    lines = range(done + 1, done + len(columns[0]) + 1)
                    done += len(lines)
                    if lines:
                        self.share_read = done / self._file.metadata.num_rows
                        yield ColumnPage(self, lines, columns)

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, f"{self._path}, row {line}" if line else self._path)

    def _batches(self, group: int, rows: int) -> Iterator[list[np.ndarray]]:
        import pyarrow

        schema, length = self._file.schema_arrow, self._file.metadata.row_group(group).num_rows
        floats = [field.name for field in schema if pyarrow.types.is_floating(field.type)]
        others = [field.name for field in schema if not pyarrow.types.is_floating(field.type)]
        size_bytes = 8 * length * len(floats)
        is_small = len(floats) <= MAX_COLUMNS_AT_ONCE or size_bytes <= MAX_BYTES_AT_ONCE
        if is_small or len(set(schema.names)) < len(schema):
            yield from self._arrays(group, rows, None)
            return
        with tempfile.TemporaryFile() as scratch:
            for name in floats:
                for (values,) in self._arrays(group, 2**16, [name]):
                    _keep(values, scratch)
            rest = self._arrays(group, rows, others) if others else repeat([])
            for start, arrays in zip(range(0, length, rows), rest, strict=False):
                block = np.empty((len(floats), min(rows, length - start)))
                for place, column in enumerate(block):
                    os.preadv(scratch.fileno(), [column], 8 * (place * length + start))
                by_name = dict(zip([*floats, *others], [*block, *arrays], strict=True))
                yield [by_name[name] for name in schema.names]

    def _arrays(self, group: int, rows: int, names: list[str] | None) -> Iterator[list[np.ndarray]]:
        for batch in self._file.iter_batches(rows, [group], names, use_threads=False):
            yield list(map(_from_arrow, batch.columns))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        import pyarrow

        try:
            yield
        except (pyarrow.ArrowException, OSError, OverflowError, UnicodeError) as error:
            cause = str(error).splitlines()[0]
            raise self.error(f"is a damaged or incomplete Parquet file: {cause}") from None


def _keep(values: np.ndarray, scratch: IO[bytes]) -> None:
    try:
        scratch.write(values.data)
        scratch.flush()
    except OSError as error:
        cause = f"has no room to unpack the series ({error.strerror}); set TMPDIR to another folder"
        raise InputError(cause, tempfile.gettempdir()) from None


def _from_arrow(column: Any) -> np.ndarray:
    """Arrow's own conversion imports pandas if it can, which takes as long as a short run."""
    import pyarrow as arrow

    if arrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if arrow.types.is_floating(kind):
        column = column if kind.bit_width == 64 else column.cast(arrow.float64())
        values = _values(column, np.float64)
        if not column.null_count:
            return values
        flags = np.unpackbits(np.frombuffer(column.buffers()[0], np.uint8), bitorder="little")
        return np.where(flags[column.offset :][: len(column)], values, np.nan)
    if arrow.types.is_timestamp(kind):
        column = column.cast(arrow.timestamp("us", kind.tz), safe=False)
    if arrow.types.is_null(kind) or arrow.types.is_nested(kind):
        return np.full(len(column), None)
    # Times, ids and statuses repeat, so each is made into text once.
    coded = column.dictionary_encode(null_encoding="encode")
    texts = np.array([time_text(cell) for cell in coded.dictionary.to_pylist()], object)
    return np.asarray(texts[_values(coded.indices, np.int32)])


def _values(column: Any, kind: type) -> np.ndarray:
    return np.frombuffer(column.buffers()[1], kind, column.offset + len(column))[column.offset :]
