"""The power in each branch, on the same map as the diagram."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from agents.arrays import Floats
from launcher.outputs.report.figure import (
    BLUE,
    FAINT,
    INK,
    Figure,
    Spec,
    dots,
    literal,
    map_layout,
    marker_size,
    number,
    sampling_note,
)
from launcher.outputs.report.record import Record

WIDTHS, MAX_ENDS_IN_HOVER = 12, 6


def flows(record: Record) -> Figure | None:
    if not record.branches or not (corridors := list(_corridors(record))):
        return None
    ends, sizes_mw, texts = zip(*corridors, strict=True)
    points, most = record.positions[0], np.nanmax(sizes_mw, initial=0)
    size = marker_size(len(points))
    senders, receivers = points[np.array(ends).T]
    middles, (east, north) = (senders + receivers) / 2, (receivers - senders).T
    # By the square root, so that a lateral still shows beside the trunk.
    shares = np.sqrt(np.array(sizes_mw) / (most or 1))
    flowing = shares > 1e-3
    arrows = dots("", middles[:, 0], middles[:, 1], list(texts), color=INK)
    arrows["marker"] |= {
        "symbol": "arrow",
        "angle": np.round(np.degrees(np.arctan2(east, north))).tolist(),
        "size": np.where(flowing, np.round(size * (1.1 + 0.7 * shares), 1), 0).tolist(),
        "line": {"color": "white", "width": 0.5},
        "opacity": 1,
    }
    buses = dots("", points[:, 0], points[:, 1], None, color=FAINT, size=size / 2)
    layout = map_layout(len(points)) | {
        "showlegend": False,
        "shapes": _lines(senders, receivers, shares, widest=min(1.2 * size, 12)),
    }
    caption = (
        f"Active power, which follows the arrows. The widest line carries {most:.3g} MW, and one"
        " half as wide a quarter of that. Hover over an arrow for each circuit."
    )
    caption += " A dotted line has no known flow." * bool(np.isnan(shares).any())
    return Figure(
        "flows", "Branch flows", caption + sampling_note(len(shares)), [arrows, buses], layout
    )


def _corridors(record: Record) -> Iterator[tuple[tuple[int, int], float, str]]:
    """All circuits between two buses: the ends, sender first; the MW or NaN; and the hover text."""
    table, vertex_of = record.branches, record.vertex_of
    buses, far_buses = table.texts("bus"), table.texts("to_bus")
    circuits, phases = table.texts("circuit"), table.texts("phase")
    p, q = table.numbers("p").tolist(), table.numbers("q").tolist()
    rows = defaultdict(list)
    for row, (bus, far) in enumerate(zip(buses, far_buses, strict=True)):
        rows[vertex_of.get(bus), vertex_of.get(far)].append(row)

    def line(row: int) -> str:
        name = f"circuit {literal(circuits[row])} {literal(phases[row])}".rstrip()
        return f"{name}: {number(p[row], '.4g')} MW, {number(q[row], '.4g')} Mvar"

    for pair in record.edges:
        sent = {way: sum(p[row] for row in rows[way]) for way in (pair, pair[::-1]) if rows[way]}
        if sent:
            way = max(sent, key=sent.__getitem__)
            first = rows[way][0]
            heading = f"<b>{literal(buses[first])} → {literal(far_buses[first])}</b>"
            text = "<br>".join([heading, *map(line, rows[way][:MAX_ENDS_IN_HOVER])])
            yield way, abs(sent[way]), text


def _lines(senders: Floats, receivers: Floats, shares: Floats, widest: float) -> list[Spec]:
    """One path for each of a few widths."""
    strokes = defaultdict(list)
    steps = np.nan_to_num(np.ceil(WIDTHS * shares), nan=-1).tolist()
    for (x, y), (to_x, to_y), step in zip(senders.tolist(), receivers.tolist(), steps, strict=True):
        strokes[step].append(f"M{x},{y}L{to_x},{to_y}")
    shapes = []
    for step, path in sorted(strokes.items()):
        known = {"color": BLUE, "width": max(widest * step / WIDTHS, 0.5)}
        line = known if step >= 0 else {"color": FAINT, "width": 1.5, "dash": "2px,2px"}
        shape = {"type": "path", "path": "".join(path), "layer": "below", "line": line}
        shapes.append(shape | {"opacity": 0.75})
    return shapes
