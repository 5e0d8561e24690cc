"""Printing in which users' text stays text: no markup, and no control codes."""

import sys


def printable(text: object) -> str:
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def say(text: str) -> None:
    """Progress and messages go to standard error."""
    print(printable(text), file=sys.stderr, flush=True)
