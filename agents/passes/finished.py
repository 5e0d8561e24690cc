"""An area's result for a batch of frames, as the monitor gets it."""

import numpy as np

from agents.arrays import Flags, Floats, Ints, agreed
from agents.estimation.estimate import Estimate
from agents.messages.packet import to_bytes
from agents.messages.task import Task
from agents.messages.telemetry import Finished, Tested

# An area's readings fit badly if this share of them is flagged, or the χ² of the others is this
# many times its degrees of freedom.
MISFIT_SHARE, MISFIT_RATIO = 0.05, 2.25


def finished_of(task: Task, run: str, estimate: Estimate, rate_hz: float = 0.0) -> Finished:
    assert task.passes is not None and estimate.metering is not None
    metering, readings, flagged = estimate.metering, estimate.readings, estimate.flagged
    state, own, r = estimate.state, task.own, estimate.residuals
    r = task.model.linearise_frames(state.z, estimate.rows, False)[0] if r is None else r
    counted = estimate.present & ~(flagged & task.passes.rejects_outliers)
    costs = (task.method.penalty.terms(r) * counted).sum(axis=1)
    has_no_value = estimate.undetermined | estimate.too_weak
    strays = ~(np.abs(state.z[:, :own] - task.start[:own]) <= task.method.bound)
    failed = state.failed | (strays & ~has_no_value).any(axis=1)
    outliers: tuple[Floats | Ints, ...] = ()
    if flagged.any():
        errors = r * np.where(estimate.present, estimate.rows.sigmas, 0)
        outliers = metering.explain(readings, flagged, errors)
    return Finished(
        run,
        task.id,
        estimate.talk.frame,
        estimate.talk.place.absent,
        x=to_bytes(np.where(has_no_value, np.nan, state.z[:, :own])),
        tallies=to_bytes(np.array([failed, state.steps, costs, metering.missing(readings)]).T),
        outliers=to_bytes(np.array(outliers, float).T),
        rate_hz=rate_hz,
        dead=metering.dead(readings).tobytes(),
        tested=_tested(estimate, failed, task.passes.first_row, task.is_live),
    )


def _tested(estimate: Estimate, failed: Flags, first_row: int, is_live: bool) -> Tested:
    frames, rows = np.nonzero(estimate.flagged)
    fits_badly = failed | (estimate.chi_squares > MISFIT_RATIO * (1 + estimate.freedoms))
    fits_badly |= np.bincount(frames, minlength=len(failed)) > MISFIT_SHARE * estimate.freedoms
    # The monitor has the readings of a series already.
    misfits = np.flatnonzero(fits_badly & is_live)
    return Tested(
        variances=to_bytes(agreed(np.hstack([estimate.variances, estimate.covariances]))),
        chi_squares=to_bytes(np.array([estimate.chi_squares, estimate.freedoms]).T),
        flags=to_bytes(
            np.array([frames, first_row + rows, np.sqrt(estimate.scores[frames, rows])]).T
        ),
        rivals=to_bytes(estimate.rivals),
        misfits=to_bytes(np.column_stack([misfits, estimate.readings[misfits]])),
    )
