"""Outlier flags and a plain verdict, from the residuals of any estimate."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import numpy as np

from agents.arrays import Flags, Floats
from launcher.problems.trust import Trust

# The chance that measurements with nothing but their stated noise earn any flag at all.
FALSE_ALARM = 0.02
LEAST_THRESHOLD = 3.0


@dataclass(frozen=True, eq=False)
class Judgement:
    outliers: Flags
    verdict: str = ""
    # So much disagrees that the fault is in the data as a whole, not in a few meters.
    implausible: bool = False
    good: bool = False
    # The count of outliers in words, where the verdict lays the blame on them alone.
    blamed: str = ""

    def doubted(self) -> Self:
        """The judgement if something other than the residuals speaks against the data."""
        if not self.blamed:
            return self
        verdict = f"Doubtful fit: {self.blamed}, and the fault may lie with others."
        return replace(self, verdict=verdict, good=False)


def outlier_threshold(count: int) -> float:
    """How many σ make an outlier among this many measurements."""
    return max(LEAST_THRESHOLD, -NormalDist().inv_cdf(FALSE_ALARM / 2 / max(count, 1)))


def judge(
    residuals: Floats,
    variables: int,
    trusted: bool,
    trust: Trust | None = None,
    measured: int | None = None,
) -> Judgement:
    """Judge residuals that are in units of σ. Of an estimate that is not trusted, say nothing.

    With `trust` they are judged normalised. `measured` counts the measurements behind them.
    """
    count, threshold = len(residuals), outlier_threshold(len(residuals))
    if not trusted:
        return Judgement(np.zeros(count, bool))
    outliers, measured, basis = np.abs(residuals) > threshold, measured or count, "the estimate"
    if trust is not None:
        # What least squares leaves without the outliers, whatever the run's own cost.
        outliers, residuals = trust.flagged, trust.scores * np.sqrt(trust.redundancies.clip(0))
        basis = "what the others say"
    # An estimate can always explain as many measurements as it has variables.
    spare, flagged = count - variables, int(outliers.sum())
    if spare <= 0:
        verdict = "Unchecked: there is no measurement to spare, so a bad one would not show."
        return Judgement(outliers, verdict)
    tally = f"{flagged} of {measured} measurements {'is' if flagged == 1 else 'are'}"
    tally += f" more than {threshold:.1f} σ from {basis}"
    if flagged > max(spare / 2, 2):
        return Judgement(outliers, f"Poor fit: {tally}.", implausible=True)
    freedom = max(spare - flagged, 1)
    spread = float(np.sqrt((residuals[~outliers] ** 2).sum() / freedom))
    if spread > 1.5 + 2 / np.sqrt(freedom):
        noise = f"the noise is about {spread:.1f} times what the σ values say"
        return Judgement(outliers, f"Loose fit: {noise}{f', and {tally}' if flagged else ''}.")
    if flagged:
        verdict = f"Good fit but for outliers: {tally}."
        judgement = Judgement(outliers, verdict, good=flagged < spare / 10, blamed=tally)
        return judgement.doubted() if flagged > max(spare / 4, 2) else judgement
    verdict = f"Good fit: all {measured} measurements are within {threshold:.1f} σ of {basis}."
    return Judgement(outliers, verdict, good=True)
