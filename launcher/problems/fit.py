"""Outlier flags and a plain verdict, from the residuals of any estimate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from agents.arrays import Flags, Floats
from agents.numerics.normalised_residuals import outlier_threshold
from launcher.problems.trust import Trust

# With many degrees of freedom, a fit is loose if the noise is this many times its σ values.
LOOSE_SPREAD = 1.5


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


def judge(
    residuals: Floats,
    variables: int,
    trusted: bool,
    trust: Trust | None = None,
    measured: int | None = None,
    threshold: float | None = None,
) -> Judgement:
    """Judge residuals that are in units of σ. Of an estimate that is not trusted, say nothing.

    With `trust` they are judged normalised. `measured` counts the measurements behind them.
    """
    count, threshold = len(residuals), threshold or outlier_threshold(len(residuals))
    if not trusted:
        return Judgement(np.zeros(count, bool))
    outliers, basis = np.abs(residuals) > threshold, "the estimate"
    if trust is not None:
        # What least squares leaves without the outliers, whatever the run's own cost.
        outliers, residuals = trust.flagged, trust.scores * np.sqrt(trust.redundancies.clip(0))
        basis = "what the others say"
    chi_square = float(np.square(residuals[~outliers]).sum())
    # An estimate can always explain as many measurements as it has variables.
    return weigh(outliers, count - variables, chi_square, measured or count, threshold, basis)


def weigh(
    outliers: Flags,
    spare: int,
    chi_square: float,
    measured: int,
    threshold: float,
    basis: str = "what the others say",
) -> Judgement:
    """The χ² is that of the rows that are not outliers."""
    flagged = int(outliers.sum())
    if spare <= 0:
        verdict = "Unchecked: there is no measurement to spare, so a bad one would not show."
        return Judgement(outliers, verdict)
    tally = f"{flagged} of {measured} measurements {'is' if flagged == 1 else 'are'}"
    tally += f" more than {threshold:.1f} σ from {basis}"
    if flagged > max(spare / 2, 2):
        return Judgement(outliers, f"Poor fit: {tally}.", implausible=True)
    freedom = max(spare - flagged, 1)
    spread = float(np.sqrt(chi_square / freedom))
    if spread > LOOSE_SPREAD + 2 / np.sqrt(freedom):
        noise = f"the noise is about {spread:.1f} times what the σ values say"
        return Judgement(outliers, f"Loose fit: {noise}{f', and {tally}' if flagged else ''}.")
    if flagged:
        verdict = f"Good fit but for outliers: {tally}."
        judgement = Judgement(outliers, verdict, good=flagged < spare / 10, blamed=tally)
        return judgement.doubted() if flagged > max(spare / 4, 2) else judgement
    verdict = f"Good fit: all {measured} measurements are within {threshold:.1f} σ of {basis}."
    return Judgement(outliers, verdict, good=True)
