"""Meters between two conductors, and neutrals in rectangular form."""

import msgspec
import numpy as np
import pytest

from agents.arrays import from_plain, to_plain
from agents.models.phasor import GROUND, PhasorModel, Reading

# An idle node, two phases in polar form, and a neutral in rectangular form.
STATE = np.array([1.0, 0.0, 1.02, 0.1, 0.97, -2.0, 0.03, -0.01])
A, B, N = 1.02 * np.exp(0.1j), 0.97 * np.exp(-2j), 0.03 - 0.01j
LINE = [3 - 4j, 1j, -2]
CURRENT = np.dot(LINE, [A, B, N])
ROWS = [
    (Reading.ACTIVE, 1, 3, LINE, ((A - N) * CURRENT.conj()).real),
    (Reading.REACTIVE, 1, 2, LINE, ((A - B) * CURRENT.conj()).imag),
    (Reading.REACTIVE, 3, GROUND, LINE, (N * CURRENT.conj()).imag),
    (Reading.MAGNITUDE, 2, 3, [0, 1, -1], abs(B - N)),
    (Reading.ANGLE, 1, 2, [1, -1, 0], np.angle(A - B, deg=True)),
]
READINGS, SITES, RETURNS, COEFFICIENTS, VALUES = map(np.array, zip(*ROWS, strict=True))
MODEL = PhasorModel(
    size=8,
    constants=np.empty(0),
    magnitudes=np.arange(0, 8, 2),
    angles=np.arange(1, 8, 2),
    term_rows=np.arange(len(ROWS)).repeat(3),
    term_nodes=np.tile([1, 2, 3], len(ROWS)),
    coefficients=COEFFICIENTS.ravel(),
    readings=READINGS,
    sites=SITES,
    guesses=np.zeros(len(ROWS), complex),
    values=VALUES,
    sigmas=np.full(len(ROWS), 0.5),
    returns=RETURNS,
    rectangular=np.array([3]),
)


def test_each_meter_reads_the_voltage_across_it():
    assert MODEL.residuals(STATE) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("warming", [False, True])
def test_the_jacobian_is_the_slope_of_the_residuals(warming):
    jacobian = np.zeros((MODEL.count, MODEL.size))
    jacobian[MODEL.pattern] = MODEL.linearise_frames(STATE[None], MODEL.own_rows, warming)[1][0]
    slopes = [MODEL.residuals(STATE + h) - MODEL.residuals(STATE - h) for h in 1e-6 * np.eye(8)]
    assert jacobian == pytest.approx(np.transpose(slopes) / 2e-6, abs=1e-6)


def test_an_areas_rows_read_the_same_after_they_are_stored():
    rows, columns = np.array([0, 2, 4]), np.arange(7, 1, -1)
    stored = msgspec.json.encode(MODEL.take(rows, columns), enc_hook=to_plain)
    part = msgspec.json.decode(stored, type=PhasorModel, dec_hook=from_plain)
    moved = STATE + 0.1
    assert part.residuals(moved[columns]) == pytest.approx(MODEL.residuals(moved)[rows])
