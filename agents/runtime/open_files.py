"""Every link takes a few open files, and many systems start a program with room for only 256."""

import contextlib
import resource

# macOS calls its hard limit infinite, and yet may refuse anything above the second of these.
WANTED = 65_536, 10_240


def raise_open_file_limit() -> int:
    """Raise the soft limit as far as is useful and allowed, and return it. Children inherit it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in WANTED:
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= limit:
            break
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
            return limit
    return WANTED[0] if soft == resource.RLIM_INFINITY else soft
