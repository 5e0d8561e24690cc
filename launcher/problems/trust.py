"""How far an estimate and its measurements can be trusted, as the areas worked it out."""

from dataclasses import dataclass

from agents.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Trust:
    """Σ is (BᵀB)⁻¹, where B is the Jacobian of the residuals over the rows that are not flagged."""

    # For each variable: Σ[k, k], and Σ[k, k + 1] where the two are the parts of one phasor.
    variances: Floats
    covariances: Floats
    # For each row of the whole model. A flagged row has the figures that it would have if it alone
    # were put back.
    redundancies: Floats
    # The normalised residual of a least-squares fit, which is what earns a flag.
    scores: Floats
    flagged: Flags
    # Pairs of a flagged row and another that would explain the residuals about as well.
    rivals: Ints
    # Whether the estimate was made without the flagged rows.
    rejected: bool = False
