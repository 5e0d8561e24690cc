"""The words of a MATLAB file, read on demand so that a large table can be taken in one piece."""

import re
from pathlib import Path

from launcher.files.errors import InputError
from launcher.files.text import shown

MAX_TOKENS = 1_000_000
# Stands for a line end after `...`: it counts as a line, and reads as a space.
CONTINUED = "\v"
BLOCK_MARK = re.compile(r"^[ \t]*%([{}])[ \t]*$", re.MULTILINE)
NOT_CODE = re.compile(
    r"""%.*|\#.*|\.\.\..*\n?|'(?<![\w\])}.']')(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""", re.ASCII
)
TOKEN = re.compile(
    r"""[ \t\v\f]*+(?:
        (?P<number>(?:\d++(?:\.(?![*/^])\d*+)?|\.\d++)(?:[eEdD][+-]?\d++)?(?!\w))
        |(?P<name>[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+)
        |(?P<mark>""|\.[*/^]|[=~<>]=|[\s\S]|\Z))""",
    re.VERBOSE | re.ASCII,
)


class Tokens:
    """`next` is the next token's text: empty at the end of the file, and `""` for any string."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        # Text that was copied from a web page has no-break spaces.
        text = text.replace(CONTINUED, " ").replace("\xa0", " ")
        self.code = NOT_CODE.sub(_blank, _without_block_comments(text))
        self._counted = (0, 1)
        self._taken = 0
        self.move_to(0)

    def move_to(self, position: int) -> None:
        match = TOKEN.match(self.code, position)
        assert match and match.lastgroup  # The last choice matches anything.
        self.kind, self.next = match.lastgroup, match[match.lastgroup]
        self.start, self.end = match.span(self.kind)
        self.after_space = self.start > position

    def take(self) -> str:
        token = self.next
        self._taken += 1
        if self._taken > MAX_TOKENS:
            raise self.unknown(f"the file has over {MAX_TOKENS} words outside plain tables")
        self.move_to(self.end)
        return token

    def accept(self, *texts: str) -> bool:
        if found := self.next in texts:
            self.take()
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected()

    @property
    def line(self) -> int:
        """The line of the next token."""
        (position, line), start = self._counted, self.start
        line += self.code.count("\n", position, start) + self.code.count(CONTINUED, position, start)
        self._counted = start, line
        return line

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.path, self.line)

    def unexpected(self) -> InputError:
        ends = {"": "the end of the file", "\n": "the end of the line", '""': "text"}
        found = ends.get(self.next) or shown(self.next)
        return self.unknown(f"did not expect {found}")

    def unknown(self, cause: str) -> InputError:
        return self.error(
            f"{cause}. Only tables and plain arithmetic are read; MATPOWER's savecase writes any"
            " case as plain tables"
        )


def _blank(match: re.Match[str]) -> str:
    return {"%": "", "#": "", ".": CONTINUED}.get(match[0][0], '""')


def _without_block_comments(text: str) -> str:
    if "%{" not in text:
        return text
    lines, depth = [], 0
    for line in text.split("\n"):
        mark = BLOCK_MARK.match(line)
        depth += bool(mark and mark[1] == "{")
        lines.append("" if depth else line)
        depth -= bool(depth and mark and mark[1] == "}")
    return "\n".join(lines)
