"""The areas' assessments, put together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from agents.estimation.bad_data import find_bad_data
from agents.estimation.estimate import Estimate
from agents.messages.telemetry import Assessment
from agents.models.keys import leaders
from agents.passes.snapshot import assessment_of
from agents.tree.conversation import alone, played
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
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
        problem = replace(problem.in_one_area(), start=roster.x)
        parts = {0: _assessed_here(problem)}
    return replace(_joined(problem, parts), rejected=roster.job.settings.reject_outliers)


def _assessed_here(problem: Problem) -> Assessment:
    """For a run whose agents did not test the meters: their own stage, played at the start."""
    (task,) = make_job(problem, Settings(exchange="passes")).tasks.values()
    estimate = Estimate(alone(), task.model, task.start, task.own)
    estimate.plan_alone(leaders(problem.keys))
    played(find_bad_data(estimate, task))
    return cast(Assessment, assessment_of(estimate))


def _joined(problem: Problem, assessments: Mapping[int, Assessment]) -> Trust:
    numbers = problem.rows_by_area
    parts = [assessments[area] for area in problem.parts]
    order = np.argsort(numbers)
    flagged = np.zeros(len(numbers), bool)
    for part, assessment in zip(problem.parts.values(), parts, strict=True):
        flagged[part.rows[assessment.flagged]] = True
    pairs = np.concatenate([part.rivals for part in parts]).reshape(-1, 2)
    rivals = np.unique(numbers[pairs], axis=0)
    return Trust(
        variances=problem.assemble({area: a.variances for area, a in assessments.items()}),
        covariances=problem.assemble({area: a.covariances for area, a in assessments.items()}),
        redundancies=np.concatenate([part.redundancies for part in parts])[order],
        scores=np.concatenate([part.scores for part in parts])[order],
        flagged=flagged,
        rivals=rivals[flagged[rivals[:, 0]] & ~flagged[rivals[:, 1]]],
    )
