"""The ways in which one name, of a bus or an area, may be spelt."""

import re
import unicodedata

# With one gap in a column, pandas writes all its whole numbers as 1.0, 2.0 and so on.
WHOLE_NUMBER = re.compile(r"0*(\d{1,18}?)(?:[.,]0{1,2})?", re.ASCII)


def name_key(name: str) -> str:
    """The same for all the ways in which one name may be spelt."""
    whole = WHOLE_NUMBER.fullmatch(name)
    return whole[1] if whole else " ".join(unicodedata.normalize("NFKC", name).casefold().split())
