"""Sources for the synthetic meters of a grid that has no meter table."""

from dataclasses import replace

from agents.sources.c37118.configuration import NAME_BYTES
from launcher.problems.grids.sources import live_meters
from launcher.problems.grids.tracked import TrackedProblem

# The name of their container. Any other back end puts its own address in its place.
HOST, PORT = "emulated-pmus", 4712
PLACE = f"{HOST}:{PORT}"
# So that a concentrator's configuration fits one CFG-2.
MAX_METERS = 2000


def with_emulated_sources(tracked: TrackedProblem) -> TrackedProblem:
    """Give each area a concentrator, with a station for each of its buses."""
    idcodes: dict[int, int] = {}
    concentrators = 0
    for _, places in sorted(tracked.meters_of.items()):
        own = [k for k in places.tolist() if k not in idcodes]
        own.sort(key=lambda k: tracked.terminals[k])  # the parts of a phasor stay together
        idcodes |= {k: concentrators + 1 + rank // MAX_METERS for rank, k in enumerate(own)}
        concentrators += -(-len(own) // MAX_METERS)
    meters, known = [], live_meters(tracked, range(len(tracked.meters)))
    for k, meter in enumerate(tracked.meters):
        station = f"BUS {meter.bus}"
        if len(station.encode()) > NAME_BYTES or "/" in station:
            station = f"NODE {tracked.terminals[k]}"
        meters.append(
            replace(
                meter,
                source=f"c37118://{PLACE}/{idcodes[k]}" if k in idcodes else "",
                channel=f"{station}/{meter.type[0].upper()}{meter.phase.upper()}",
                scale=1.0 if known[k].base is None else None,
            )
        )
    return replace(tracked, meters=meters)


def is_emulated(tracked: TrackedProblem | None) -> bool:
    return tracked is not None and tracked.path is None and PLACE in tracked.meters[0].source
