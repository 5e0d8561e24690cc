"""A light pass that finds the bad meters: suspects go up the tree, and verdicts come down.

One bad meter raises the residuals of others, in other areas too. So the suspects travel with what
gives their covariance, and the root tests them together. Where there are too many for that, an
area settles those that little outside its subtree could have raised.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from agents.arrays import Flags, Floats, Ints, entries_of_rows
from agents.messages.packet import WrongShapeError
from agents.numerics.covariance import Covariance
from agents.numerics.normalised_residuals import RIVALRY, ResidualTest, squared_scores
from agents.tree.conversation import NOTHING, Conversation, Parcel, Program, shaped

NOBODY = -1
NO_RIVALS = np.zeros((0, 2), np.int64)
MOST_NAMED, MOST_PASSED_ON = 256, 96
# Over a whole batch, the suspects' covariances have about this many entries at most.
MOST_ENTRIES = 2**20
# A suspect is settled early if at most this share of its residual comes from outside the subtree.
SHELTERED = 0.05


@dataclass(frozen=True, eq=False)
class Suspects:
    """Frames × suspects, padded with NOBODY. H is `inner` + `outer`·Σ·`outer`ᵀ."""

    names: Ints  # the row's number in the whole problem
    left_out: Flags
    residuals: Floats
    # Forward substitution of the rows: the products so far, and what is left on the variables.
    inner: Floats
    outer: Floats

    def best(self, merits: Floats, most: int) -> Self:
        """At most this many of those with any merit."""
        order, real = _best(merits, most)
        frames = np.arange(len(order))[:, None]
        inner = self.inner[frames[:, :, None], order[:, :, None], order[:, None, :]]
        return type(self)(
            np.where(real, self.names[frames, order], NOBODY),
            self.left_out[frames, order] & real,
            self.residuals[frames, order] * real,
            inner * real[:, :, None] * real[:, None, :],
            self.outer[frames, order] * real[:, :, None],
        )


@dataclass(frozen=True, eq=False)
class Inquiry:
    """What an area knows of its own rows, after a pass that gave their leverages."""

    first_row: int
    pattern: tuple[Ints, Ints]
    entries: Floats
    residuals: Floats
    scores: Floats  # squared
    left_out: Flags
    threshold: float
    wants_rivals: bool
    # If no pass depends on how many flags change in all, a subtree with no suspects gets no answer.
    is_last: bool = False

    def merits(self, scores: Floats, left_out: Flags) -> Floats:
        """Above 0 for a meter that may be on the wrong side of the threshold, or be a rival."""
        least = self.threshold**2 - RIVALRY * self.wants_rivals
        return np.maximum(np.where(left_out, self.threshold**2 - scores, scores - least), 0)


def investigate(
    talk: Conversation, covariance: Covariance, inquiry: Inquiry, size: int
) -> Program[tuple[Flags, Floats, Ints]]:
    """Which own rows change sides, how many do in all in each frame, and the rivals found here."""
    frames, count = inquiry.residuals.shape
    room = math.isqrt(MOST_ENTRIES // frames)
    top, merits = covariance.fronts[-1], inquiry.merits(inquiry.scores, inquiry.left_out)
    groups = []
    if merits.any():
        groups.append(
            _own_suspects(covariance, inquiry, size, *_best(merits, min(MOST_NAMED, room)))
        )
    changes, awaiting = np.zeros((frames, 1)), []
    for child, columns in zip(talk.place.children, top.from_children, strict=True):
        parcel = yield from talk.hear(child)
        changes += shaped(parcel.notes, frames, 1)
        if parcel.x.size:
            groups.append(_unpacked(parcel, frames, columns, top.width))
        if parcel.x.size or not inquiry.is_last:
            awaiting.append(child)
    verdicts, rivals, cargo = np.zeros((frames, 0)), NO_RIVALS, (NOTHING, NOTHING, NOTHING)
    if groups:
        suspects = _joined(groups)
        inner, outer = _substituted(covariance, len(covariance.fronts) - 1, suspects.outer)
        suspects = replace(suspects, inner=suspects.inner + inner, outer=outer)
        most = 0 if talk.is_root else min(MOST_PASSED_ON, room)
        suspects, settled, rivals = _settled(suspects, covariance, inquiry, most)
        changes[:, 0] += (settled != NOBODY).sum(axis=1)
        verdicts, cargo = settled.astype(float), _packed(suspects)
    if inquiry.is_last and not cargo[0].size:
        talk.tell_parent(changes)
    elif not talk.is_root:
        parcel = yield from talk.ask_parent(changes, *cargo)
        changes, theirs = shaped(parcel.notes, frames, 1), shaped(parcel.x, frames, None)
        verdicts = np.hstack([verdicts, theirs]) if verdicts.size else theirs
    for child in awaiting:
        talk.answer(child, changes, verdicts)
    talk.end_pass()
    switched = np.zeros((frames, count), bool)
    if verdicts.size:
        rows = verdicts.astype(np.int64) - inquiry.first_row
        which, places = np.nonzero((rows >= 0) & (rows < count))
        switched[which, rows[which, places]] = True
    return switched, changes[:, 0], rivals


def _best(merits: Floats, most: int) -> tuple[Ints, Flags]:
    count = min(int((merits > 0).sum(axis=1).max()), most)
    if not count:
        return np.zeros((len(merits), 0), np.int64), np.zeros((len(merits), 0), bool)
    order = np.argsort(-merits, axis=1, kind="stable")[:, :count]
    return order, np.take_along_axis(merits, order, 1) > 0


def _own_suspects(
    covariance: Covariance, inquiry: Inquiry, size: int, rows: Ints, real: Flags
) -> Suspects:
    """As far as the last front, which the children's suspects join."""
    which, places = np.nonzero(real)
    entries, owners = entries_of_rows(inquiry.pattern[0], rows[which, places])
    which, places = which[owners], places[owners]
    vectors = np.zeros((*rows.shape, size))
    values = inquiry.entries[which % len(inquiry.entries), entries]
    vectors[which, places, inquiry.pattern[1][entries]] = values
    inner = np.zeros((*rows.shape, rows.shape[1]))
    for number, front in enumerate(covariance.fronts[:-1]):
        part = vectors.take(np.concatenate([front.pivots, front.rest]), 2)
        products, vectors[:, :, front.rest] = _substituted(covariance, number, part)
        inner += products
    top = covariance.fronts[-1]
    return Suspects(
        np.where(real, inquiry.first_row + rows, NOBODY),
        np.take_along_axis(inquiry.left_out, rows, 1) & real,
        np.take_along_axis(inquiry.residuals, rows, 1) * real,
        inner,
        vectors.take(np.concatenate([top.pivots, top.rest]), 2),
    )


def _substituted(covariance: Covariance, number: int, vectors: Floats) -> tuple[Floats, Floats]:
    """Solve Rᵀ·w = b on a front's pivots. Gives w·wᵀ, and what is left of b on its rest."""
    inverse = covariance.inverses[number]
    count = inverse.shape[1]
    solved = vectors[:, :, :count] @ inverse
    coupling = covariance.factors[number].transposed[:, count:, :count].swapaxes(1, 2)
    return solved @ solved.swapaxes(1, 2), vectors[:, :, count:] - solved @ coupling


def _joined(groups: list[Suspects]) -> Suspects:
    if len(groups) == 1:
        return groups[0]
    names, left_out, residuals, outer = (
        np.concatenate([getattr(group, field.name) for group in groups], axis=1)
        for field in fields(Suspects)
        if field.name != "inner"
    )
    inner, first = np.zeros((*names.shape, names.shape[1])), 0
    for group in groups:
        band = slice(first, first := first + group.names.shape[1])
        inner[:, band, band] = group.inner
    joined = Suspects(names, left_out, residuals, inner, outer)
    return joined if len(names) == 1 else joined.best((names != NOBODY) * 1.0, names.shape[1])


def _settled(
    suspects: Suspects, covariance: Covariance, inquiry: Inquiry, most: int
) -> tuple[Suspects, Ints, Ints]:
    """At most `most` suspects to pass on, the names of those that change sides, and rivals."""
    names = suspects.names
    if names.shape[1] <= most:
        return suspects, names[:, :0], NO_RIVALS
    reach = suspects.outer @ covariance.outer
    shared = reach @ reach.swapaxes(1, 2)
    selection = ResidualTest.of(suspects.residuals, suspects.inner + shared, suspects.left_out)
    allowed, favoured = names != NOBODY, np.zeros(names.shape, bool)
    if most:
        sent_up = covariance.factors[-1].past(len(covariance.fronts[-1].pivots)).transposed
        within = reach @ covariance.outer.swapaxes(1, 2) @ sent_up
        exposure = np.square(reach).sum(axis=2) - np.square(within).sum(axis=2)
        trial = ResidualTest.of(suspects.residuals, selection.hat, suspects.left_out)
        trial.settle(inquiry.threshold, allowed)
        favoured = trial.left_out != suspects.left_out
        allowed = favoured & (exposure <= SHELTERED * selection.variances)
    selection.settle(inquiry.threshold, allowed)
    switched = selection.left_out != suspects.left_out
    order, real = _best(switched * 1.0, names.shape[1])
    verdicts = np.where(real, np.take_along_axis(names, order, 1), NOBODY)
    rivals = NO_RIVALS
    if inquiry.wants_rivals:
        frames, flagged, others = selection.rivals()
        rivals = np.column_stack([names[frames, flagged], names[frames, others]])
    if most:
        scores = squared_scores(selection.residuals, selection.variances)
        merits = inquiry.merits(scores, selection.left_out) * ~switched
        merits += (favoured & ~switched) * merits.max(axis=1, keepdims=True)
        suspects = replace(suspects, residuals=selection.residuals, inner=selection.hat - shared)
        suspects = suspects.best(merits, most)
    return suspects, verdicts, rivals


def _packed(suspects: Suspects) -> tuple[Floats, Floats, Floats]:
    frames, count, width = suspects.outer.shape
    x = np.hstack([suspects.names, suspects.left_out, suspects.residuals])
    return (
        x,
        suspects.outer.reshape(frames, count * width),
        suspects.inner.reshape(frames, count**2),
    )


def _unpacked(parcel: Parcel, frames: int, columns: Ints, width: int) -> Suspects:
    count = parcel.x.shape[1] // 3
    if count > MOST_PASSED_ON:
        raise WrongShapeError
    names, left_out, residuals = np.split(shaped(parcel.x, frames, 3 * count), 3, axis=1)
    outer = np.zeros((frames, count, width))
    rho = shaped(parcel.rho, frames, count * len(columns))
    outer[:, :, columns] = rho.reshape(frames, count, len(columns))
    inner = shaped(parcel.xi, frames, count * count).reshape(frames, count, count)
    return Suspects(names.astype(np.int64), left_out > 0, residuals, inner, outer)
