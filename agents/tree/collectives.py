"""Light passes that tell every area something of the whole grid. A row is a frame."""

import numpy as np

from agents.arrays import Floats, Ints, joined, sum_by
from agents.messages.packet import WrongShapeError
from agents.tree.conversation import Conversation, Program, shaped


def over_areas(talk: Conversation, values: Floats, combine: np.ufunc = np.add) -> Program[Floats]:
    """The sum of each column over all areas, or whatever else `combine` makes of it."""
    for child in talk.place.children:
        values = combine(values, shaped((yield from talk.hear(child)).notes, *values.shape))
    if not talk.is_root:
        values = shaped((yield from talk.ask_parent(values)).notes, *values.shape)
    for child in talk.place.children:
        talk.answer(child, values)
    talk.end_pass()
    return values


def over_groups(
    talk: Conversation, ones: Ints | Floats, others: Ints | Floats, values: Floats
) -> Program[tuple[Floats, Floats]]:
    """Each item joins two numbered things, such as buses, into one group.

    `values` is frames × items × columns. For each item, the result has the sums over its group in
    all areas, and the values of the greatest item there, by the first column and then the next.
    """
    frames, count, width = values.shape
    items = np.empty((frames, count, 2 + width))
    items[:, :, 0], items[:, :, 1], items[:, :, 2:] = ones, others, values
    parts = [items]
    for child in talk.place.children:
        theirs = shaped((yield from talk.hear(child)).notes, frames, None)
        if theirs.shape[1] % (2 + width):
            raise WrongShapeError
        parts.append(theirs.reshape(frames, -1, 2 + width))
    items = np.concatenate(parts, axis=1)
    if talk.is_root:
        found = _by_group(items)
    else:
        parcel = yield from talk.ask_parent(items.reshape(frames, -1))
        found = shaped(parcel.notes, frames, items.shape[1] * 2 * width)
    ends = np.cumsum([part.shape[1] for part in parts])[:-1]
    own, *of_children = np.split(found.reshape(frames, -1, 2 * width), ends, axis=1)
    for child, part in zip(talk.place.children, of_children, strict=True):
        talk.answer(child, part.reshape(frames, -1))
    talk.end_pass()
    return own[:, :, :width], own[:, :, width:]


def _by_group(items: Floats) -> Floats:
    names, numbers = np.unique(items[:, :, :2], return_inverse=True)
    offsets = len(names) * np.arange(len(items))[:, None, None]
    pairs = (numbers.reshape(len(items), -1, 2) + offsets).reshape(-1, 2)
    size, values = len(names) * len(items), items.reshape(-1, items.shape[2])[:, 2:]
    groups = joined(size, pairs[pairs[:, 0] != pairs[:, 1]].tolist())[pairs[:, 0]]
    order, greatest = np.lexsort(values.T[::-1]), np.zeros(size, np.int64)
    np.maximum.at(greatest, groups[order], np.arange(len(order)))
    return np.hstack([sum_by(groups, values.T, size).T[groups], values[order[greatest[groups]]]])
