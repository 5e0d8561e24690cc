"""The buses of a model, in bus-branch or in node-breaker form: one for each TopologicalNode.

Where TP is missing or out of date the switches decide, and a bus that is no TopologicalNode takes
the id of one of its ConnectivityNodes.
"""

from collections import defaultdict
from dataclasses import dataclass

from launcher.grid.model import components
from launcher.inputs.formats.cgmes.profiles import CimModel, CimObject
from launcher.inputs.formats.elements import Element, Port

TRUE, FALSE = ("true", "1"), ("false", "0")


@dataclass(frozen=True)
class BusBranch:
    labels: list[str]
    # For each bus, the ids of the nodes that make it up.
    members: list[list[str]]
    # By the id of a terminal, and the terminals of each piece of equipment.
    ports: dict[str, Port]
    terminals: dict[str, list[str]]
    # Those between two buses.
    switches: list[Element]


def is_switch(thing: CimObject) -> bool:
    return bool(thing["open"] or thing["normalOpen"])


def read_topology(model: CimModel) -> BusBranch:
    terminals = {key: t for key, t in model.of_kind("Terminal").items() if t["ConductingEquipment"]}
    owned: dict[str, list[str]] = defaultdict(list)
    for key, terminal in terminals.items():
        owned[terminal["ConductingEquipment"]].append(key)
    stated = {
        key: model.get(t["ConnectivityNode"], "TopologicalNode") or t["TopologicalNode"]
        for key, t in terminals.items()
    }
    node_breaker = all(terminal["ConnectivityNode"] for terminal in terminals.values())
    nodes = {
        key: t["ConnectivityNode"] if node_breaker else stated[key] or t["ConnectivityNode"] or key
        for key, t in terminals.items()
    }
    closed = {
        key: t["connected"] not in FALSE
        and model.get(t["ConductingEquipment"], "inService") not in FALSE
        for key, t in terminals.items()
    }
    switches = {
        key: (ends, _is_closed(model.things[key]) and all(closed[end] for end in ends))
        for key, ends in owned.items()
        if key in model.things and is_switch(model.things[key]) and len(ends) == 2
    }
    inner = [
        (nodes[one], nodes[other])
        for key, ((one, other), is_closed) in switches.items()
        if is_closed
        and stated[one] == stated[other]
        and (stated[one] or model.get(key, "retained") not in TRUE)
    ]
    # Shorter names come first, so that B2 is before B10.
    order = sorted(nodes, key=lambda key: (len(stated[key]), stated[key], nodes[key]))
    buses = _buses({key: nodes[key] for key in order}, inner)
    labels, members = _names(buses, nodes, stated)
    between = [
        Element(key, tuple(Port(buses[end], is_closed) for end in ends), None)
        for key, (ends, is_closed) in switches.items()
        if buses[ends[0]] != buses[ends[1]]
    ]
    ports = {key: Port(buses[key], closed[key]) for key in terminals}
    return BusBranch(labels, members, ports, dict(owned), between)


def _is_closed(switch: CimObject) -> bool:
    return (switch["open"] or switch["normalOpen"]) not in TRUE


def _buses(nodes: dict[str, str], joined: list[tuple[str, str]]) -> dict[str, int]:
    """The bus of each terminal."""
    places = {node: place for place, node in enumerate(dict.fromkeys(nodes.values()))}
    groups = components(len(places), [(places[a], places[b]) for a, b in joined]).tolist()
    return {terminal: groups[places[node]] for terminal, node in nodes.items()}


def _names(
    buses: dict[str, int], nodes: dict[str, str], stated: dict[str, str]
) -> tuple[list[str], list[list[str]]]:
    terminals: list[list[str]] = [[] for _ in set(buses.values())]
    for terminal, bus in buses.items():
        terminals[bus].append(terminal)
    members = [list(dict.fromkeys(nodes[key] for key in own)) for own in terminals]
    taken = {""}
    # Of the pieces of a TopologicalNode, the largest keeps its id.
    for bus in sorted(range(len(terminals)), key=lambda bus: -len(terminals[bus])):
        if (node := stated[terminals[bus][0]]) not in taken and node not in members[bus]:
            members[bus].insert(0, node)
            taken.add(node)
    return [own[0] for own in members], members
