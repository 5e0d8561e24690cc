"""What the switches inside substations do to the buses of a RAW file.

As a rule they join all the nodes of a bus, and change nothing. Where they don't, the part with the
most equipment keeps the bus's number.
"""

from collections import defaultdict
from collections.abc import Sequence

from launcher.grid.model import components
from launcher.inputs.formats.psse.records import RawRecord

# How many other buses the terminal record of each type of equipment names.
FAR_BUSES = {"B": 1, "2": 1, "3": 2}

# The type of a piece of equipment, the bus at this end, its other buses, and its id.
Terminal = tuple[str, int, frozenset[int], str]


class NodeBreaker:
    def __init__(self, substations: Sequence[RawRecord]) -> None:
        # Equipment that is not on its bus: it is on the section with this label, or on none.
        self.moved: dict[Terminal, str | None] = {}
        # The bus from which each section is split off.
        self.sections: dict[str, int] = {}
        # Switches between two buses, with their labels.
        self.couplers: list[tuple[RawRecord, str, str]] = []
        for substation in substations:
            _add(self, substation.parts)


def terminal(kind: str, bus: int, far_buses: Sequence[int], name: str) -> Terminal:
    # Programs differ on whether a two-winding transformer is a branch.
    return "B" if kind == "2" else kind, bus, frozenset(far_buses), name


def _add(switching: NodeBreaker, records: Sequence[RawRecord]) -> None:
    nodes = {record.whole("NI"): record for record in records if record.kind == "node"}
    places = {number: place for place, number in enumerate(nodes)}
    buses = [node.whole("I") for node in nodes.values()]
    in_service = [node.in_service for node in nodes.values()]

    def find(record: RawRecord, name: str) -> int:
        if record.whole(name) not in places:
            raise record.error(f"names node {record.whole(name)}, which its substation lacks")
        return places[record.whole(name)]

    switches = [(one, find(one, "NI"), find(one, "NJ")) for one in records if one.kind == "switch"]
    switches = [(one, a, b) for one, a, b in switches if in_service[a] and in_service[b]]
    closed = [(a, b) for one, a, b in switches if one.in_service and buses[a] == buses[b]]
    groups = components(len(nodes), closed).tolist()
    couplers = [(one, a, b) for one, a, b in switches if buses[a] != buses[b]]
    equipment: dict[int, list[Terminal]] = defaultdict(list)
    for record in (record for record in records if record.kind == "terminal"):
        if in_service[place := find(record, "NI")]:
            equipment[groups[place]].append(_terminal_of(record))
        else:
            switching.moved[_terminal_of(record)] = None
    coupled = {groups[place] for _, *ends in couplers for place in ends}
    labels: dict[int, str] = {}
    for number, place in sorted(places.items(), key=lambda n: -len(equipment[groups[n[1]]])):
        group, bus = groups[place], buses[place]
        if group in labels or not in_service[place]:
            continue
        labels[group] = f"{bus}-{number}" if str(bus) in labels.values() else str(bus)
        if labels[group] != str(bus):
            is_section = len(equipment[group]) > 1 or group in coupled
            for one in equipment[group]:
                switching.moved[one] = labels[group] if is_section else None
            if is_section:
                switching.sections[labels[group]] = bus
    switching.couplers.extend((one, labels[groups[a]], labels[groups[b]]) for one, a, b in couplers)


def _terminal_of(record: RawRecord) -> Terminal:
    kind, rest = record.text("TYPE").upper(), [cell for cell in record.cells[3:] if cell]
    count = FAR_BUSES.get(kind, 0)
    far_buses = [int(record.parse(cell, "a bus")) for cell in rest[:count]]
    return terminal(kind, record.whole("I"), far_buses, rest[-1] if rest[count:] else "1")
