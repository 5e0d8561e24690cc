"""What whole phasors among the readings say of where to start."""

import msgspec
import numpy as np

from agents.arrays import Complexes, Floats, Ints


class Phasors(msgspec.Struct, frozen=True, eq=False):
    # Rows that read a magnitude or an angle, and for each the two rows that give its phasor.
    polar_rows: Ints
    magnitude_rows: Ints
    angle_rows: Ints
    # The voltage phasors that turn the start: rows of `va`, and then pairs of `v_re` and `v_im`.
    va_rows: Ints
    re_rows: Ints
    im_rows: Ints
    start_angles: Floats

    def guesses(self, values: Floats) -> Complexes:
        """`values` has NaN where a row is absent."""
        if not len(self.polar_rows):
            return np.zeros((1, values.shape[1]), complex)
        lengths, degrees = np.abs(values[:, self.magnitude_rows]), values[:, self.angle_rows]
        guesses = np.zeros(values.shape, complex)
        guesses[:, self.polar_rows] = np.nan_to_num(lengths * np.exp(1j * np.radians(degrees)))
        return guesses

    def pulls(self, values: Floats) -> tuple[Ints, Complexes]:
        """A row of each voltage phasor, and exp(j·(its angle − that at the start)) or 0."""
        rectangular = np.arctan2(values[:, self.im_rows], values[:, self.re_rows])
        angles = np.hstack([np.radians(values[:, self.va_rows]), rectangular])
        pulls = np.nan_to_num(np.exp(1j * (angles - self.start_angles)))
        return np.append(self.va_rows, self.re_rows), pulls
