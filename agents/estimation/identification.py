"""A light pass that finds the bad meters: suspects go up the tree, and verdicts come down.

One bad meter raises the residuals of others, in other areas too. So the suspects travel with what
gives their covariance, and the root tests them together. Where there are too many for that, an
area settles those that little outside its subtree could have raised.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from agents.arrays import Flags, Floats, Ints, entries_of_rows
from agents.estimation.assessment import LeastSquaresFit
from agents.messages.packet import WrongShapeError
from agents.numerics.covariance import Covariance
from agents.numerics.normalised_residuals import RIVALRY, ResidualTest, squared_scores
from agents.tree.collectives import over_areas
from agents.tree.conversation import NOTHING, Conversation, Parcel, Program, shaped

NOBODY = -1
NO_RIVALS = np.zeros((0, 3), np.int64)
MOST_NAMED, MOST_PASSED_ON, FEW_FRAMES = 256, 96, 16
# The most entries in the suspects' covariances, over the frames that are tested together.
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
class TestedRows:
    """What an area knows of its own rows, after a pass that gave their leverages."""

    first_row: int
    fit: LeastSquaresFit
    scores: Floats  # squared
    left_out: Flags
    thresholds: Floats  # a column, with one for each frame
    wants_rivals: bool

    def of(self, frames: Ints) -> Self:
        if len(frames) == len(self.scores):
            return self
        arrays = self.scores[frames], self.left_out[frames], self.thresholds[frames]
        return type(self)(self.first_row, self.fit.of(frames), *arrays, self.wants_rivals)

    def merits(self, scores: Floats, left_out: Flags) -> Floats:
        """Above 0 for a meter that may be on the wrong side of the threshold, or be a rival."""
        least = self.thresholds**2 - RIVALRY * self.wants_rivals
        return np.maximum(np.where(left_out, self.thresholds**2 - scores, scores - least), 0)


def identify(talk: Conversation, tested: TestedRows) -> Program[tuple[Flags, Floats, Ints]]:
    """Which own rows change sides, how many do in all in each frame, and the rivals found here.

    In a large batch, a first pass counts the suspects, so that frames with none cost nothing more.
    """
    scores, left_out = tested.scores, tested.left_out
    if len(scores) <= FEW_FRAMES:
        return (yield from _identify_together(talk, tested))
    is_misplaced = (scores > tested.thresholds**2) != left_out
    is_suspect = is_misplaced | (scores > tested.thresholds**2 - RIVALRY) & ~left_out
    counts = np.column_stack([is_misplaced.sum(axis=1), is_suspect.sum(axis=1)]).astype(float)
    misplaced, suspects = (yield from over_areas(talk, counts)).T
    switched, changes, rivals = np.zeros(scores.shape, bool), np.zeros(len(scores)), [NO_RIVALS]
    pending, size = np.flatnonzero(misplaced), max(int(MOST_ENTRIES / (1 + suspects.max()) ** 2), 1)
    for frames in (pending[first : first + size] for first in range(0, len(pending), size)):
        some = tested.of(frames)
        switched[frames], changes[frames], found = yield from _identify_together(talk, some)
        rivals.append(np.column_stack([frames[found[:, 0]], found[:, 1:]]))
    return switched, changes, np.concatenate(rivals)


def _identify_together(
    talk: Conversation, tested: TestedRows
) -> Program[tuple[Flags, Floats, Ints]]:
    (frames, count), covariance = tested.scores.shape, tested.fit.covariance
    top, merits = covariance.fronts[-1], tested.merits(tested.scores, tested.left_out)
    groups = []
    if merits.any():
        groups.append(_own_suspects(tested, *_best(merits, MOST_NAMED)))
    changes = np.zeros((frames, 1))
    for child, columns in zip(talk.place.children, top.from_children, strict=True):
        parcel = yield from talk.hear(child)
        changes += shaped(parcel.notes, frames, 1)
        if parcel.x.size:
            groups.append(_unpacked(parcel, frames, columns, top.width))
    verdicts, rivals, cargo = np.zeros((frames, 0)), NO_RIVALS, (NOTHING, NOTHING, NOTHING)
    if groups:
        suspects = _joined(groups)
        inner, outer = _substituted(covariance, len(covariance.fronts) - 1, suspects.outer)
        suspects = replace(suspects, inner=suspects.inner + inner, outer=outer)
        most = 0 if talk.is_root else MOST_PASSED_ON
        suspects, settled, rivals = _settled(suspects, covariance, tested, most)
        changes[:, 0] += (settled != NOBODY).sum(axis=1)
        verdicts, cargo = settled.astype(float), _packed(suspects)
    if not talk.is_root:
        parcel = yield from talk.ask_parent(changes, *cargo)
        changes, theirs = shaped(parcel.notes, frames, 1), shaped(parcel.x, frames, None)
        verdicts = np.hstack([verdicts, theirs]) if verdicts.size else theirs
    for child in talk.place.children:
        talk.answer(child, changes, verdicts)
    talk.end_pass()
    switched = np.zeros((frames, count), bool)
    if verdicts.size:
        rows = verdicts.astype(np.int64) - tested.first_row
        which, places = np.nonzero((rows >= 0) & (rows < count))
        switched[which, rows[which, places]] = True
    return switched, changes[:, 0], rivals.copy()


def _best(merits: Floats, most: int) -> tuple[Ints, Flags]:
    count = min(int((merits > 0).sum(axis=1).max()), most)
    if not count:
        return np.zeros((len(merits), 0), np.int64), np.zeros((len(merits), 0), bool)
    order = np.argsort(-merits, axis=1, kind="stable")[:, :count]
    return order, np.take_along_axis(merits, order, 1) > 0


def _own_suspects(tested: TestedRows, rows: Ints, real: Flags) -> Suspects:
    """As far as the last front, which the children's suspects join."""
    fit, covariance, (which, places) = tested.fit, tested.fit.covariance, np.nonzero(real)
    entries, owners = entries_of_rows(fit.pattern[0], rows[which, places])
    which, places = which[owners], places[owners]
    vectors = np.zeros((*rows.shape, fit.step.shape[1]))
    values = fit.entries[which % len(fit.entries), entries]
    vectors[which, places, fit.pattern[1][entries]] = values
    inner = np.zeros((*rows.shape, rows.shape[1]))
    for number, front in enumerate(covariance.fronts[:-1]):
        part = vectors.take(front.variables, 2)
        products, vectors[:, :, front.rest] = _substituted(covariance, number, part)
        inner += products
    top = covariance.fronts[-1]
    return Suspects(
        np.where(real, tested.first_row + rows, NOBODY),
        np.take_along_axis(tested.left_out, rows, 1) & real,
        np.take_along_axis(fit.residuals, rows, 1) * real,
        inner,
        vectors.take(top.variables, 2),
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
    suspects: Suspects, covariance: Covariance, tested: TestedRows, most: int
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
        trial.settle(tested.thresholds, allowed, names)
        favoured = trial.left_out != suspects.left_out
        allowed = favoured & (exposure <= SHELTERED * selection.variances)
    selection.settle(tested.thresholds, allowed, names)
    switched = selection.left_out != suspects.left_out
    order, real = _best(switched * 1.0, names.shape[1])
    verdicts = np.where(real, np.take_along_axis(names, order, 1), NOBODY)
    rivals = NO_RIVALS
    if tested.wants_rivals:
        frames, flagged, others = selection.rivals()
        rivals = np.column_stack([frames, names[frames, flagged], names[frames, others]])
    if most:
        scores = squared_scores(selection.residuals, selection.variances)
        merits = tested.merits(scores, selection.left_out) * ~switched
        merits += (favoured & ~switched) * merits.max(axis=1, keepdims=True)
        suspects = replace(suspects, residuals=selection.residuals, inner=selection.hat - shared)
        suspects = suspects.best(merits, most)
    return suspects, verdicts, rivals


def _packed(suspects: Suspects) -> tuple[Floats, Floats, Floats]:
    frames, count, width = suspects.outer.shape
    x = np.hstack([suspects.names, suspects.left_out, suspects.residuals])
    rho, xi = suspects.outer.reshape(frames, count * width), suspects.inner
    return x, rho, xi.reshape(frames, count**2)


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
