"""The meters that nothing checks, the buses that rest on them, and what to do about it."""

import numpy as np

from agents.arrays import Flags, Floats, Ints
from launcher.files.text import listed, shown
from launcher.problems.compiler.observability import free_variables, jacobian_at_start
from launcher.problems.diagnosis.metered_grid import MeteredGrid, bus_labels, spot
from launcher.problems.diagnosis.next_meter import Needs, next_meter
from launcher.problems.diagnosis.tables import Checks
from launcher.problems.findings import UNCHECKED_SIGMAS, Findings, NextMeter
from launcher.problems.trust import Trust

BUSES_SHOWN = 8


def blind_spots(metered: MeteredGrid, x: Floats, trust: Trust, checks: Checks) -> Findings:
    shares = metered.shares
    flagged = trust.flagged[shares.first_rows]
    unchecked = metered.real & ~flagged & (checks.hidden > UNCHECKED_SIGMAS)
    if not unchecked.any() and not metered.pseudo:
        return Findings()
    rows = shares.first_rows[unchecked]
    weak = np.zeros(len(trust.flagged), bool)
    weak[rows] = True
    weak[shares.rows[~metered.real[shares.readings]]] = True
    enough = (metered.threshold / UNCHECKED_SIGMAS) ** 2
    parts = shares.parts_of_variance[shares.first_terms[unchecked]]
    needs = Needs(~trust.flagged, weak, rows, (enough - checks.redundancies[unchecked]) / parts)
    return Findings(
        unchecked=len(rows),
        resting_buses=tuple(bus_labels(metered.grid, _resting(metered, ~weak & ~trust.flagged))),
        next_meter=next_meter(metered, x, needs),
        pseudo=metered.pseudo,
    )


def _resting(metered: MeteredGrid, sound: Flags) -> Ints:
    """The nodes that the sound rows alone would leave undetermined."""
    jacobian = jacobian_at_start(metered.formulation)[np.flatnonzero(sound)]
    nodes = np.unique(metered.formulation.nodes[free_variables(jacobian)])
    return nodes[metered.determined[nodes]]


def in_words(findings: Findings, least_sure: str) -> list[str]:
    """`least_sure` is the place of the voltage with the largest σ."""
    count, pseudo, buses = findings.unchecked, findings.pseudo, findings.resting_buses
    if not count and not pseudo:
        return [
            "Every meter is checked by others, and one more would help most where the voltage is"
            f" least sure, at {least_sure}."
        ]
    standing_in = f"The grid file supplies {_counted(pseudo, 'pseudo-measurement')}."
    sentences = [standing_in] if pseudo else []
    if count:
        sentences.append(
            f"{_counted(count, 'meter')} {'is' if count == 1 else 'are'} unchecked, and could be"
            f" {UNCHECKED_SIGMAS} σ off unnoticed."
        )
    them = "it" if count + pseudo == 1 else "these"
    if not buses:
        sentences.append(f"No bus rests on {them} alone.")
    else:
        rest = f"{_counted(len(buses), 'bus')} {'rests' if len(buses) == 1 else 'rest'}"
        sentences.append(f"{rest} on {them}: {listed(buses, BUSES_SHOWN)}.")
    if findings.next_meter is not None:
        sentences.append(_advice(findings.next_meter))
    return sentences


def _advice(meter: NextMeter) -> str:
    where = spot(meter.bus, meter.phase, meter.to_bus)
    if meter.circuit not in ("", "1"):
        where += f" on circuit {shown(meter.circuit)}"
    gain = f"check {meter.checks} of the unchecked" if meter.checks else "narrow the σ values"
    types = " and ".join(meter.sigmas)
    return f"One more meter would help most at {where}: {types} there would {gain}."


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"
