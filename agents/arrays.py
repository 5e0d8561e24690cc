"""Array types, and how they are stored in JSON and msgpack records."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy.linalg.lapack import dlange

Floats: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.float64]]
Ints: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.int64]]
Complexes: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.complex128]]
Flags: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.bool_]]
Array = TypeVar("Array", bound=np.ndarray[Any, Any])

# No measurement comes near this, and squares of larger numbers would overflow in an update.
MAX_MAGNITUDE = 1e100


def to_plain(value: object) -> Any:
    """msgspec's `enc_hook`: an array becomes a list, with complex numbers as re, im in turn."""
    if isinstance(value, np.ndarray) and np.iscomplexobj(value):
        return np.ascontiguousarray(value, np.complex128).view(np.float64).tolist()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not plain data")


def from_plain(wanted: Any, value: object) -> Any:
    """msgspec's `dec_hook`: a flat list of finite numbers becomes an array of the wanted type."""
    dtype = wanted.__args__[1].__args__[0]
    allowed = {int} if dtype is np.int64 else {int, float}
    if not isinstance(value, list) or not set(map(type, value)) <= allowed:
        raise ValueError("expected a list of numbers")
    try:
        array = np.array(value, np.int64 if dtype is np.int64 else np.float64)
    except OverflowError:
        raise ValueError("a number is too large") from None
    if not np.isfinite(array).all():
        raise ValueError("a number is not finite")
    return array.view(dtype)


def require_indices(name: str, indices: Ints, size: int) -> None:
    if len(indices) and not (indices.min() >= 0 and indices.max() < size):
        raise ValueError(f"`{name}` points outside 0 to {size - 1}")


def require_same_length(**arrays: Floats | Ints | Complexes) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        raise ValueError(f"{', '.join(arrays)} differ in length")


def positions(within: Ints, wanted: Ints) -> Ints:
    """Where each of `wanted` stands in `within`, which must hold them all."""
    order = np.argsort(within, kind="stable")
    return order[np.searchsorted(within, wanted, sorter=order)]


def marked(size: int, places: Ints | Sequence[int]) -> Flags:
    """True at these places. Indexing it is a far cheaper `np.isin`."""
    flags = np.zeros(size, bool)
    flags[places] = True
    return flags


def entries_of_rows(rows: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """The entries that lie in the `wanted` rows, and their new row numbers. `rows` is sorted."""
    first = np.searchsorted(rows, wanted, "left")
    counts = np.searchsorted(rows, wanted, "right") - first
    new_rows = np.repeat(np.arange(len(wanted)), counts)
    skips = first - (np.cumsum(counts) - counts)
    return np.arange(len(new_rows)) + skips[new_rows], new_rows


def sum_by(index: Ints, terms: Floats, size: int) -> Floats:
    """Add each term into the slot that its index names, for each frame if there are frames."""
    shape = *terms.shape[:-1], size
    count = len(terms) if terms.ndim == 2 else 1
    if count != 1:
        index = (index + size * np.arange(count)[:, None]).ravel()
    sums = np.bincount(index, terms.ravel(), count * size)
    return sums.astype(np.float64, copy=False).reshape(shape)


def largest(values: Floats) -> float:
    """The largest magnitude, or 0 of nothing. NaN wins. LAPACK is quicker at it than numpy."""
    return float(dlange("M", values)) if values.size else 0.0  # type: ignore[call-arg]


def if_finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def group(keys: Ints) -> dict[int, Ints]:
    """The positions at which each key stands, in rising order."""
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False))


def agreed(frames: Array) -> Array:
    """The first frame alone, if all the others are the same."""
    return frames[:1] if (frames == frames[:1]).all() else frames  # type: ignore[return-value]


def joined(size: int, pairs: list[tuple[int, int]]) -> Ints:
    """For each of `size` things, the first of those that these pairs join it to."""
    leaders = list(range(size))

    def leader(item: int) -> int:
        while leaders[item] != item:
            leaders[item] = leaders[leaders[item]]
            item = leaders[item]
        return item

    for pair in pairs:
        first, second = sorted(map(leader, pair))
        leaders[second] = first
    return np.array([leader(item) for item in range(size)], np.int64)
