"""Lines between two nominal voltages, as PowSyBl exports them.

Test cases in per unit have such lines. PowSyBl holds the ratio as two large shunts of opposite
sign, and writes only their sum. Halved again, that is a reactor of up to thousands of Mvar, and the
model has lost its solution. The sum is known by its value, and the two shunts follow from it.
"""

from typing import Any

import numpy as np

# The share of the sum that the digits of a file may be off by.
ROUNDING = 1e-6


def restore_ratios(network: Any) -> list[str]:
    """Correct pypowsybl's network, and give the ids of the lines."""
    lines, levels = network.get_lines(), network.get_voltage_levels().nominal_v
    lines = lines[(lines.r != 0) | (lines.x != 0)]
    first, second = (levels[lines[f"voltage_level{side}_id"]].to_numpy() for side in "12")
    series = 1 / (lines.r + 1j * lines.x).to_numpy()
    total = (lines.g1 + lines.g2 + 1j * (lines.b1 + lines.b2)).to_numpy()
    folded = series * (first - second) ** 2 / (first * second)
    charging, margin = total - folded, ROUNDING * np.abs(folded)
    # No real line has just this conductance, or a charging of the same sign as its admittance.
    telling = (np.abs(folded.real) > 100 * margin) | (total.imag * folded.imag > 0)
    chosen = (first != second) & (np.abs(charging.real) <= margin) & telling
    for side, own, other in (("1", first, second), ("2", second, first)):
        shunts = series * (other / own - 1) + charging * other**2 / (own**2 + other**2)
        columns = {f"g{side}": shunts[chosen].real, f"b{side}": shunts[chosen].imag}
        if chosen.any():
            network.update_lines(id=lines.index[chosen].tolist(), **columns)
    return list(lines.index[chosen])
