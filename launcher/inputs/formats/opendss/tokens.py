"""The words of an OpenDSS command, split as the engine's own parser splits them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

# A quotation may be left open, and a comment may begin anywhere outside one.
WORD = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]|/(?!/))*"""
PARAMETER = re.compile(rf"[ \t]*(?:(?P<name>(?>{WORD}))[ \t]*=[ \t]*)?(?P<value>{WORD})[ \t]*,?")
CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
VARIABLE = re.compile(r"@[^.^]+")


@dataclass(frozen=True)
class Parameter:
    """`name=value`, or a value alone, with no quotation marks and with its variable filled in."""

    name: str
    value: str
    # As it stands in the script, with the comma after it.
    text: str


def tokenise(line: str, variables: Mapping[str, str]) -> list[Parameter]:
    """The parameters up to any comment."""
    tokens, place = [], 0
    while (match := PARAMETER.match(line, place)) and match[0].strip(" \t"):
        value = _filled_in(_unquoted(match["value"]), variables)
        tokens.append(Parameter(_unquoted(match["name"] or "").lower(), value, match[0]))
        place = match.end()
    return tokens


def _unquoted(word: str) -> str:
    closing = CLOSING.get(word[:1])
    return word if closing is None else word[1:].removesuffix(closing).strip()


def _filled_in(value: str, variables: Mapping[str, str]) -> str:
    """A variable's name runs to the first dot, as in `@stem.dss`."""
    match = VARIABLE.match(value)
    return variables.get(match[0].lower(), match[0]) + value[match.end() :] if match else value
