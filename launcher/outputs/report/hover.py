"""What hovering says of a bus, a sensor or a variable."""

import functools
import math

from launcher.outputs.report.figure import literal, number
from launcher.outputs.report.record import Record


@functools.lru_cache(maxsize=1)  # two figures need it
def headings(record: Record) -> list[str]:
    """For each row of the estimate, its name and its area."""
    places: dict[int | None, str] = {None: "in no area"}
    for area in record.setup.area_names:
        degraded = ", degraded" * (area in record.degraded_areas)
        places[area] = f"area {literal(record.area_name(area))}{degraded}"
    rows = zip(record.sketch.labels, record.sketch.areas, strict=True)
    return [f"<b>{record.noun} {literal(label)}</b> · {places[area]}" for label, area in rows]


@functools.lru_cache(maxsize=1)
def values(record: Record) -> list[str]:
    """For each row of the estimate, its value, and the true one where that is known."""
    if record.sketch.kind == "custom":
        return [number(value, ".9g") for value in record.estimated("value").tolist()]
    truth = [] if record.truth is None else record.truth.tolist()
    if record.sketch.kind == "grid":
        found = [*map(_voltage, record.estimated("vm").tolist(), record.estimated("va").tolist())]
        if record.uncertainty:
            sigmas = (record.uncertainty.numbers(f"{name}_sigma").tolist() for name in ("vm", "va"))
            found = [
                f"{text}, σ {vm:.2g} pu and {va:.2g}°" if text and vm else text
                for text, vm, va in zip(found, *sigmas, strict=True)
            ]
        for row in record.unobserved:
            found[row] = "unobserved"
        true = [_voltage(math.hypot(x, y), math.degrees(math.atan2(y, x))) for x, y, *_ in truth]
    else:
        positions = zip(*(record.estimated(axis).tolist() for axis in "xyz"), strict=True)
        found, true = [*map(_position, positions)], [*map(_position, truth)]
    phases = record.sketch.phases or [""] * len(found)
    return [
        f"{literal(phase)}{': ' * bool(phase)}{value or 'no estimate'}"
        + (f" (true: {known})" if known else "")
        for phase, value, known in zip(phases, found, true or [""] * len(found), strict=True)
    ]


def _voltage(magnitude: float, angle_deg: float) -> str:
    return "" if math.isnan(magnitude) else f"{magnitude:#.6g} pu ∠ {angle_deg:.3f}°"


def _position(point: list[float] | tuple[float, ...]) -> str:
    return ", ".join(number(value) for value in point if not math.isnan(value))
