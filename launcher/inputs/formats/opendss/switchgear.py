"""The elements of an OpenDSS circuit with their conductors and taps set otherwise."""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import replace

from agents.arrays import Flags, Floats
from launcher.grid.controls import opened
from launcher.inputs.formats.opendss.engine import Circuit, CktElement
from launcher.inputs.formats.opendss.network import CktEnd, closed_ends


def winding_taps(network: Sequence[CktElement], ends: Sequence[CktEnd]) -> Floats:
    taps = [network[end.element].taps for end in ends]
    pairs = zip(taps, ends, strict=True)
    return np.array([own[end.conductors[0]] if own else np.nan for own, end in pairs], np.float64)


def with_controls(
    network: Sequence[CktElement],
    ends: Sequence[CktEnd],
    closed: Flags,
    taps: Floats,
    all_closed: Callable[[], Circuit],
) -> list[CktElement]:
    """`all_closed` gives the circuit with no conductor open. It is called only on need."""
    switched = closed != closed_ends(network, ends)
    factors = np.nan_to_num(winding_taps(network, ends) / taps, nan=1.0)
    changes: dict[int, list[int]] = {}
    for place in np.flatnonzero(switched | (factors != 1)).tolist():
        changes.setdefault(ends[place].element, []).append(place)
    result = list(network)
    for number, places in changes.items():
        element = network[number]
        shut, scales = np.array(element.closed), np.ones(len(element.closed))
        for place in places:
            scales[ends[place].conductors] = factors[place]
            if switched[place]:
                shut[ends[place].conductors] = closed[place]
        siemens = element.siemens
        if switched[places].any() and not all(element.closed):
            siemens = next(e.siemens for e in all_closed().elements if e.name == element.name)
        # The matrix is stored by columns, and all of this suits its transpose as well.
        matrix = siemens.reshape(len(shut), -1) * np.outer(scales, scales)
        matrix = opened(matrix, ~shut) if switched[places].any() else matrix
        own_taps = (element.taps / scales).tolist() if element.taps else []
        result[number] = replace(
            element, siemens=matrix.ravel(), closed=shut.tolist(), taps=own_taps
        )
    return result
