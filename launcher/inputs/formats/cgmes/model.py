"""A CGMES model as a grid. Buses and circuits are named by their mRIDs."""

import tempfile
from dataclasses import replace
from pathlib import Path

from agents.lists import first_few
from launcher.files.extras import require_extra
from launcher.files.text import listed
from launcher.grid.model import Grid
from launcher.inputs.formats.cgmes.equipment import BASE_MVA, Conversion, read_elements
from launcher.inputs.formats.cgmes.folded_ratios import restore_ratios
from launcher.inputs.formats.cgmes.operating_point import read_buses
from launcher.inputs.formats.cgmes.profiles import read_profiles
from launcher.inputs.formats.cgmes.topology import is_switch, read_topology
from launcher.inputs.formats.elements import assemble
from launcher.inputs.formats.libraries import in_library

OPTIONS = {
    # These are a power flow's left-overs, not equipment.
    "iidm.import.cgmes.convert-sv-injections": "false",
    "iidm.import.cgmes.cgm-with-subnetworks": "false",
}
# Equipment that carries no balanced current.
INERT = "BusbarSection", "Junction", "PetersenCoil", "GroundingImpedance", "Ground"
CONVERTERS = "VsConverter", "CsConverter"
NO_TOPOLOGY = "There is no TP (topology) profile, so each bus is named by a ConnectivityNode."


def read_cgmes(path: Path) -> Grid:
    with tempfile.TemporaryDirectory(prefix="rbj-cgmes-") as scratch:
        copy = Path(scratch, "model.zip")
        model = read_profiles(path, copy)
        require_extra("reading CGMES", "pypowsybl", file=path)
        with in_library("pypowsybl cannot use this model", path):
            from pypowsybl import network

            conversion = Conversion(model, read_topology(model), network.load(copy, OPTIONS), path)
            _refuse_unconverted(conversion)
            restored = restore_ratios(conversion.network)
            elements, shunts = read_elements(conversion)
            buses = read_buses(conversion, elements, shunts)
    grid = assemble(path.resolve().stem, BASE_MVA, buses, elements, path)
    notes = [NO_TOPOLOGY] * ("TP" not in model.profiles)
    if restored:
        notes.append(
            "Read with the ratio of their two nominal voltages, which PowSyBl's export has folded"
            f" into their charging: the lines {listed(restored)}."
        )
    if converters := [key for kind in CONVERTERS for key in model.of_kind(kind)]:
        names = first_few(converters, 10, model.title)
        notes.append(f"Not part of the network, so meter each as an injection: {names}.")
    return replace(grid, notes=tuple(notes), other_names=_other_names(conversion, grid))


def _refuse_unconverted(conversion: Conversion) -> None:
    """pypowsybl passes over equipment that it does not know, or whose data are faulty."""
    converted = set(conversion.network.get_identifiables().index)
    boundary = {conversion.ports(row.Index)[-1].bus for row in conversion.rows("boundary_lines")}
    inland = {bus for bus, _, _ in conversion.sides}
    for key in conversion.topology.terminals.keys() - converted:
        thing, ports = conversion.model.things.get(key), conversion.ports(key)
        if thing is None:
            raise conversion.error(key, "has a terminal, but no file describes it")
        # At a boundary point, an injection is made part of the line that ends there.
        at_boundary = thing.kind == "EquivalentInjection" and (
            ports[0].bus in boundary or ports[0].bus not in inland
        )
        idle = not any(port.closed for port in ports)
        if not (thing.kind in INERT or is_switch(thing) or at_boundary or idle):
            raise conversion.error(
                key, "cannot be modelled: pypowsybl does not know its class, or its data are faulty"
            )


def _other_names(conversion: Conversion, grid: Grid) -> dict[str, list[str]]:
    model, topology = conversion.model, conversion.topology
    names = {key: [model.get(key, "name")] for key in grid.ends.circuits}
    for label, members in zip(topology.labels, topology.members, strict=True):
        names[label] = [f"_{label}", model.get(label, "name"), *members[1:]]
    for name, bus in {name: bus for bus, _, name in conversion.sides if name}.items():
        names[topology.labels[bus]].append(name)
    return names
