"""What one area knows so far of a batch of frames. The stages fill it in.

A snapshot is a batch of one frame. Frames never depend on each other, so a frame gets the very
result that a snapshot of its readings would.
"""

from dataclasses import replace

import numpy as np

from agents.arrays import Flags, Floats, Ints
from agents.equations.metering import Metering
from agents.estimation.assessment import LeastSquaresFit
from agents.estimation.elimination_plan import DAMPING, EliminationPlan
from agents.estimation.newton import Iterates
from agents.models.objective import without
from agents.models.protocol import Model
from agents.numerics.penalties import LEAST_SQUARES
from agents.numerics.qr import whole_fronts
from agents.tree.conversation import Conversation


class Estimate:
    """Each array has a row for each frame. With no `metering`, the model holds the readings."""

    plan: EliminationPlan

    def __init__(
        self,
        talk: Conversation,
        model: Model,
        start: Floats,
        own: int,
        metering: Metering | None = None,
        readings: Floats | None = None,
    ) -> None:
        self.talk, self.model, self.start, self.own = talk, model, start[: model.size], own
        self.metering, self.readings = metering, np.zeros((1, 0)) if readings is None else readings
        self.rows = model.own_rows if metering is None else metering.rows(model, self.readings)
        frames = len(self.readings)
        self.state = Iterates.at(self.start, frames)
        self.penalty = LEAST_SQUARES  # that of the last steps
        # From `islands`. For each variable: a number for its island, and whether a current is
        # metered there.
        self.islands: Floats = np.zeros((1, model.size))
        self.has_currents: Flags = np.zeros((1, model.size), bool)
        # From `observability`: how many rows it left out, and the own variables that get no value.
        self.dropped = np.zeros(frames, np.int64)
        self.undetermined = np.zeros((frames, own), bool)
        # From `bad_data`. Scores are the squares of the normalised residuals.
        self.flagged: Flags = np.zeros(self.rows.values.shape, bool)
        self.scores = np.zeros(self.rows.values.shape)
        self.too_weak = np.zeros((frames, own), bool)
        self.variances, self.covariances = np.zeros((2, frames, own))
        self.chi_squares, self.freedoms, self.thresholds = np.zeros((3, frames))
        # The frame, a flagged row of the whole problem, and a row that could be bad in its place.
        self.rivals = np.zeros((0, 3), np.int64)
        # Of the frames that were assessed last.
        self.fit: LeastSquaresFit | None = None
        # At the estimate, if the stage that found it has them at hand.
        self.residuals: Floats | None = None

    def plan_alone(self, leaders: Ints) -> None:
        """For an area that holds the whole problem."""
        fronts = whole_fronts(self.model.pattern, self.flagged.shape[1], leaders)
        self.plan = EliminationPlan(self.model.size, fronts, {}, DAMPING)

    @property
    def frames(self) -> Ints:
        """Those that have not failed."""
        return np.flatnonzero(~self.state.failed)

    @property
    def present(self) -> Flags:
        return np.broadcast_to(np.isfinite(self.rows.sigmas), self.flagged.shape)

    def counted(self, frames: Ints) -> Flags:
        """The rows of a snapshot. That has one voltage where a frame has a closed switch."""
        counted = np.isfinite(self.rows.of(frames).sigmas)
        if self.metering is not None:
            counted[:, self.metering.tie_rows] = False
        return counted

    @property
    def held(self) -> Flags:
        held = False if self.rows.held is None else self.rows.held
        return np.broadcast_to(held, self.state.z.shape)

    def leave_out(self, rows: Flags) -> None:
        self.rows = without(self.rows, rows)

    def hold(self, variables: Flags) -> None:
        """Keep these where they are, as the reference of their island."""
        if variables.any():
            self.rows = replace(self.rows, held=self.held | variables)
