"""The areas' assessments, put together."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agents.messages.telemetry import Assessment
from launcher.outputs.results.roster import Roster
from launcher.problems.parts import Problem
from launcher.problems.trust import Trust


def trust_of(roster: Roster) -> Trust | None:
    """Of a run that has converged; None unless it is of a grid."""
    problem = roster.job.problem
    if problem.outlier_threshold is None:
        return None
    parts = {area: last.assessment for area, last in roster.latest.items() if last.assessment}
    if len(parts) < len(problem.parts) or roster.job.has_other_rows:
        from launcher.outputs.results.played_assessments import (
            assessed_here,  # most runs need none of it
        )

        parts = assessed_here(problem, roster.x)
    return replace(_joined(problem, parts), rejected=roster.job.settings.reject_outliers)


def _joined(problem: Problem, assessments: Mapping[int, Assessment]) -> Trust:
    numbers = problem.rows_by_area
    parts = [assessments[area] for area in problem.parts]
    order = np.argsort(numbers)
    flagged = np.zeros(len(numbers), bool)
    for part, assessment in zip(problem.parts.values(), parts, strict=True):
        flagged[part.rows[assessment.flagged]] = True
    rivals = np.unique(
        numbers[np.concatenate([part.rivals for part in parts])].reshape(-1, 2), axis=0
    )
    return Trust(
        variances=problem.assemble({area: a.variances for area, a in assessments.items()}),
        covariances=problem.assemble({area: a.covariances for area, a in assessments.items()}),
        redundancies=np.concatenate([part.redundancies for part in parts])[order],
        scores=np.concatenate([part.scores for part in parts])[order],
        flagged=flagged,
        rivals=rivals[flagged[rivals[:, 0]] & ~flagged[rivals[:, 1]]],
    )
