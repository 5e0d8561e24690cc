"""Text and TOML files, in whatever encoding and with whatever line ends they were saved."""

import codecs
import difflib
import json
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from agents.lists import first_few
from launcher.files.errors import InputError

T = TypeVar("T")

MAX_FILE_BYTES = 256 * 2**20
# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
BINARY = re.compile(r"\0[\x01-\x08]")
NOT_TEXT = {
    b"PK\x03\x04": "is a workbook or a zip archive, not text; save it as CSV",
    b"\xd0\xcf\x11\xe0": "is an Excel or Word document, not text; save it as CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
}


def read_text(path: Path, lenient: bool = False) -> str:
    """The file's text, with every line end as a line feed.

    If `lenient`, stray NUL bytes are dropped, and a byte of no known encoding becomes U+FFFD.
    """
    return "".join(decoded([read_bytes(path)], path, lenient))


def read_bytes(path: Path) -> bytes:
    too_large = InputError(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MB", path)
    with reading(path):
        if path.stat().st_size > MAX_FILE_BYTES:
            raise too_large
        with path.open("rb") as file:
            # A pipe has no size until it has been read.
            data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise too_large
    return data


def first_bytes(path: Path, count: int) -> bytes:
    """What tells a file's format. Nothing of a pipe, which can be read only once."""
    with reading(path):
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(count)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read into a message for the user."""
    try:
        yield
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except IsADirectoryError:
        raise InputError("is a folder, not a file", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}", path) from None


def decoded(pieces: Iterable[bytes], path: Path, lenient: bool = False) -> Iterator[str]:
    """The text of a file that comes in pieces, with every line end as a line feed."""
    pieces = iter(pieces)
    head = next(pieces, b"")
    for signature, cause in NOT_TEXT.items():
        if head.startswith(signature):
            raise InputError(cause, path)
    encoding = _evident_encoding(head)
    errors = "strict" if encoding else "rbj-lenient" if lenient else "rbj-windows-1252"
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
    line, unsettled = 1, ""
    for piece in chain([head], pieces, [None]):
        try:
            text = unsettled + decoder.decode(piece or b"", piece is None)
        except UnicodeDecodeError as error:
            line += error.object[: error.start].decode(error.encoding, "replace").count("\n")
            expected = encoding.upper() if encoding else "UTF-8, UTF-16 or Windows-1252"
            raise InputError(
                f"is not valid {expected} text; save it as UTF-8", path, line
            ) from None
        if lenient and not BINARY.search(text):
            text = text.replace("\0", "")
        if "\0" in text:
            raise InputError("is not a text file", path)
        # Files that were joined end to end have marks in the middle, and DOS ends one with Ctrl-Z.
        text = text.replace("\ufeff", "")
        if piece is None:
            text = text.removesuffix("\x1a")
        else:
            # What these mean depends on what comes next.
            end = max(len(text.rstrip("\r\x1a")), len(text) - len("\r\r\x1a"))
            text, unsettled = text[:end], text[end:]
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        line += text.count("\n")
        yield text


def _as_windows_1252(error: UnicodeError, undefined: str = "ignore") -> tuple[str, int]:
    """Read one byte that is not UTF-8. Files edited in two programs often mix the encodings."""
    assert isinstance(error, UnicodeDecodeError)
    character = error.object[error.start : error.start + 1].decode("cp1252", undefined)
    if not character:
        raise error
    return character, error.start + 1


codecs.register_error("rbj-windows-1252", _as_windows_1252)
codecs.register_error("rbj-lenient", lambda error: _as_windows_1252(error, "replace"))


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that pads each ASCII character.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def shown(text: str) -> str:
    """A user's text as a message may quote it: short, on one line, and with no control codes."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The words "; did you mean ...?", or nothing if no choice is close."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].casefold(), by_folded, n=1)
    return f"; did you mean {shown(by_folded[close[0]])}?" if close else ""


def listed(names: Sequence[str], limit: int = 10) -> str:
    """Users' names, quoted."""
    return first_few(names, limit, shown)


def plural(noun: str, count: int = 2) -> str:
    return noun if count == 1 else noun + ("es" if noun.endswith("s") else "s")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {plural(noun, count)}"


def read_json(path: Path, convert: Callable[[Any], Any] = lambda document: document) -> Any:
    """`convert` may parse JSON that the document holds as text, and its faults are told alike."""
    text = read_text(path)
    try:
        return convert(json.loads(text))
    except InputError:
        raise
    except json.JSONDecodeError as error:
        line = error.lineno if error.doc is text else None
        raise InputError(f"is not valid JSON: {error.msg}", path, line) from None
    except (RecursionError, ValueError):
        raise InputError("is nested too deeply, or has too long a number", path) from None


def read_toml(path: Path, type: type[T]) -> T:
    """The file as a Struct. Give the Struct `forbid_unknown_fields` to catch mistyped keys."""
    text = read_text(path)
    try:
        return msgspec.convert(tomllib.loads(text), type)
    except msgspec.ValidationError as error:
        raise _explain(str(error), path, text, type) from None
    except RecursionError:
        raise InputError("is not valid TOML: it is nested too deeply", path) from None
    except ValueError as error:
        place = re.search(r" \(at line (\d+), column \d+\)$", str(error))
        cause = str(error)[: place.start()] if place else str(error)
        line = int(place[1]) if place else None
        raise InputError(f"is not valid TOML: {_lower_first(cause)}", path, line) from None


def _lower_first(sentence: str) -> str:
    return sentence[:1].lower() + sentence[1:]


def _explain(message: str, path: Path, text: str, wanted: type) -> InputError:
    """Put msgspec's message in TOML's terms."""
    cause, _, place = message.partition(" - at `$")
    steps: list[str | int] = [
        key or int(index) for key, index in re.findall(r"\.([\w-]+)|\[(\d+)\]", place)
    ]
    keys = [step for step in steps if isinstance(step, str)]
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        known = _keys_at(msgspec.inspect.type_info(wanted), keys)
        hint = suggestion(unknown[1], known) or f"; the keys here are {', '.join(known)}"
        cause = f"unknown key {shown(unknown[1])}{hint if known else ''}"
        return InputError(cause, path, _line_of(text, [*steps, unknown[1]]))
    cause = re.sub(r"Object missing required field `(.*)`", r"the key '\1' is missing", cause)
    cause = _lower_first(cause.replace("`object`", "`table`").replace(" | null", ""))
    return InputError(f"{'.'.join(keys)}: {cause}" if keys else cause, path, _line_of(text, steps))


def _keys_at(info: msgspec.inspect.Type, keys: Sequence[str]) -> list[str]:
    """The keys that a type allows in the table to which `keys` lead."""
    match info:
        case msgspec.inspect.StructType(fields=fields) if not keys:
            return [field.encode_name for field in fields]
        case msgspec.inspect.StructType(fields=fields):
            inner = [field.type for field in fields if field.encode_name == keys[0]]
            return _keys_at(inner[0], keys[1:]) if inner else []
        case msgspec.inspect.UnionType(types=options):
            return [key for option in options for key in _keys_at(option, keys)]
        case msgspec.inspect.CollectionType(item_type=item):
            return _keys_at(item, keys)
        case msgspec.inspect.DictType(value_type=value):
            return _keys_at(value, keys)
    return []


def _line_of(text: str, steps: Sequence[str | int]) -> int | None:
    """The line that sets the value at these keys and indices, or else its nearest parent."""
    lines: dict[tuple[str | int, ...], int] = {}
    repeats: dict[tuple[str | int, ...], int] = {}
    table: tuple[str | int, ...] = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[\[?)([^\[\],]+)\]", line):
            *parents, last = _key_parts(header[2])
            table = ()
            for key in parents:
                table += (key, repeats[*table, key]) if (*table, key) in repeats else (key,)
            table += (last,)
            lines.setdefault(table, number)
            if header[1] == "[[":
                repeats[table] = repeats.get(table, -1) + 1
                table += (repeats[table],)
                lines[table] = number
        elif assignment := re.match(r"([^=#{]+)=", line):
            lines.setdefault((*table, *_key_parts(assignment[1])), number)
    parents_first = (tuple(steps[:length]) for length in range(len(steps), 0, -1))
    return next((lines[place] for place in parents_first if place in lines), None)


def _key_parts(dotted: str) -> list[str]:
    return [part.strip().strip("\"'") for part in dotted.split(".")]
