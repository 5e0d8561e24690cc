"""Calls into the libraries that read a grid format for us."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from launcher.files.errors import InputError


@contextmanager
def in_library(failure: str, path: Path) -> Iterator[None]:
    """Hush its advice to programmers, and turn whatever it raises into one message."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        raise InputError(f"{failure} ({cause})", path) from error
    finally:
        logging.disable(level)
