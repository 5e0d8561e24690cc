"""The `source` and `channel` of each meter, checked and made ready for the agents."""

from collections.abc import Iterable

from agents.lists import first_few
from agents.sources.addresses import MAX_SOURCES, LiveMeter, LiveSources, parse_address
from launcher.files.errors import InputError
from launcher.files.extras import require_extra
from launcher.problems.grids.tracked import TrackedProblem


def live_sources(tracked: TrackedProblem, area: int, hold_s: float, wait_ms: float) -> LiveSources:
    meters = live_meters(tracked, tracked.meters_of[area].tolist())
    try:
        return LiveSources(meters, hold_s, wait_ms)
    except ValueError:
        raise InputError(
            f"area {area} has more than {MAX_SOURCES} sources; use more --areas, a concentrator,"
            " or topics that carry several meters",
            tracked.path,
        ) from None


def live_meters(tracked: TrackedProblem, places: Iterable[int]) -> list[LiveMeter]:
    return [_live_meter(tracked, place) for place in places]


def check_sources(tracked: TrackedProblem) -> list[str]:
    """Refuse a table that cannot be read live. Returns notes for the user."""
    meters = live_meters(tracked, range(len(tracked.meters)))
    unread = [meter.id for meter in meters if not meter.source]
    if len(unread) == len(meters):
        raise InputError(
            "no meter has a source; add the columns `source` and `channel`, such as"
            " c37118://HOST:4712/IDCODE and VA",
            tracked.path,
        )
    note = f"These meters have no source, and are left out: {first_few(unread, 5)}."
    return [note] if unread else []


def uses_mqtt(tracked: TrackedProblem) -> bool:
    return any(meter.source.lower().startswith("mqtt") for meter in tracked.meters)


def require_mqtt_if_used(tracked: TrackedProblem) -> None:
    if uses_mqtt(tracked):
        require_extra("an MQTT source", "paho.mqtt", "paho-mqtt", file=tracked.path)


def _live_meter(tracked: TrackedProblem, place: int) -> LiveMeter:
    meter = tracked.meters[place]
    source = meter.source or ""
    if source:
        try:
            address = parse_address(source)
        except ValueError as error:
            raise tracked.error(place, f"the source cannot be used: {error}") from None
        if not address.is_mqtt and not meter.channel:
            raise tracked.error(place, "a C37.118 source needs a channel, such as VA or STATION/VA")
    try:
        base = tracked.base(place)
    except InputError:  # only a phasor needs one, and only the device knows which channels are
        base = None
    return LiveMeter(meter.id, tracked.types[place], source, meter.channel or "", meter.scale, base)
