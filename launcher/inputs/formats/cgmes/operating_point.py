"""What each bus injects, and which buses hold their voltage.

pypowsybl's power flow shares out the slack and applies the controls. Ours then starts from its
result. If it fails, the model's own set points stand.
"""

import cmath
import contextlib
import math
from collections.abc import Sequence

import numpy as np

from agents.arrays import Complexes, Floats, marked
from launcher.grid.case import Buses
from launcher.inputs.formats.cgmes.equipment import BASE_MVA, Conversion
from launcher.inputs.formats.elements import Element, islands_of, joined_to_nothing

# Each table of things that inject power, with the sign and the columns of its set point.
INJECTORS = {
    "generators": (1, "target_p", "target_q"),
    "batteries": (1, "target_p", "target_q"),
    "loads": (-1, "p0", "q0"),
    "static_var_compensators": (-1, "", "target_q"),
    "vsc_converter_stations": (1, "", "target_q"),
    "lcc_converter_stations": (1, "", ""),
}
PRECISE = {"newtonRaphsonConvEpsPerEq": "1e-8", "slackBusPMaxMismatch": "1e-4"}
# What makes a bus the slack bus of its island, weakest first.
FEEDS, GENERATES, IS_REFERENCE = 1, 2, 3


def read_buses(conversion: Conversion, elements: Sequence[Element], shunts: Complexes) -> Buses:
    count = len(shunts)
    _run_power_flow(conversion)
    injections, ranks = np.zeros(count, complex), np.zeros(count)
    busy, held = np.zeros((2, count), bool)
    for table, (sign, *columns) in INJECTORS.items():
        for row in conversion.rows(table):
            if not (port := conversion.ports(row.Index)[0]).closed:
                continue
            wanted = sign * np.nan_to_num([getattr(row, name, 0.0) for name in columns])
            injections[port.bus] += complex(
                *np.where(np.isnan([row.p, row.q]), wanted, [-row.p, -row.q])
            )
            busy[port.bus] = True
            held[port.bus] |= bool(getattr(row, "voltage_regulator_on", False))
            ranks[port.bus] = max(ranks[port.bus], GENERATES * (table == "generators"))
    for row in conversion.rows("boundary_lines"):
        if not row.paired and (port := conversion.ports(row.Index)[-1]).closed:
            power = complex(row.boundary_p, row.boundary_q)
            injections[port.bus] += -complex(row.p0, row.q0) if cmath.isnan(power) else power
            busy[port.bus] = True
            ranks[port.bus] = max(ranks[port.bus], FEEDS)
    model = conversion.model
    references = [
        one["AngleRefTopologicalNode"] for one in model.of_kind("TopologicalIsland").values()
    ]
    ranks[np.isin(conversion.topology.labels, references)] = IS_REFERENCE
    usable = ~joined_to_nothing(count, elements)
    ranks *= usable
    # The best bus of each island is its slack bus, unless the island has no source.
    islands, order = islands_of(count, elements), np.lexsort([-np.abs(injections), -ranks])
    best = order[np.unique(islands[order], return_index=True)[1]]
    # Each island is turned so that this bus has its stored angle.
    voltages = _voltages(conversion)
    turns = _stored_angles(conversion)[best] - np.angle(voltages[best])
    return Buses(
        labels=conversion.topology.labels,
        injections=np.asarray(injections / BASE_MVA, np.complex128),
        shunts=shunts,
        voltages=voltages * np.exp(1j * np.where(np.isfinite(turns), turns, 0))[islands],
        passive=~busy,
        slack=marked(count, best) & (ranks > 0),
        held=held & usable,
        base_kv=conversion.bases_kv,
    )


def _run_power_flow(conversion: Conversion) -> None:
    from pypowsybl import PyPowsyblError, loadflow

    network = conversion.network
    stored = network.get_working_variant_id()
    for start in (loadflow.VoltageInitMode.UNIFORM_VALUES, loadflow.VoltageInitMode.DC_VALUES):
        # A power flow that fails wipes the stored state, so it is tried on a copy.
        network.clone_variant(stored, start.name)
        network.set_working_variant(start.name)
        parameters = loadflow.Parameters(voltage_init_mode=start, provider_parameters=PRECISE)
        with contextlib.suppress(PyPowsyblError):
            results = loadflow.run_ac(network, parameters)
            if results and results[0].status == loadflow.ComponentStatus.CONVERGED:
                return
    network.set_working_variant(stored)


def _voltages(conversion: Conversion) -> Complexes:
    buses = conversion.network.get_buses()
    solved = (buses.v_mag * np.exp(1j * np.radians(buses.v_angle))).to_dict()
    kilovolts = np.full(len(conversion.bases_kv), np.nan, complex)
    for row in conversion.rows("boundary_lines"):
        voltage = cmath.rect(row.boundary_v_mag, math.radians(row.boundary_v_angle))
        kilovolts[conversion.ports(row.Index)[-1].bus] = voltage
    for bus, _, name in conversion.sides:
        kilovolts[bus] = solved.get(name, kilovolts[bus])
    voltages = kilovolts / conversion.bases_kv
    return np.where(np.abs(voltages) > 0.1, voltages, 1)


def _stored_angles(conversion: Conversion) -> Floats:
    """NaN where the model has none."""
    voltages = conversion.model.of_kind("SvVoltage").values()
    stored = {one["TopologicalNode"]: float(one["angle"] or "nan") for one in voltages}
    return np.radians([stored.get(label, np.nan) for label in conversion.topology.labels])
