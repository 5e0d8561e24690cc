"""The network seen from above, coloured by area."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from agents.arrays import Floats
from launcher.report import hover
from launcher.report.figure import (
    ALARM,
    FAINT,
    INK,
    MAX_NAMED_AREAS,
    Figure,
    Spec,
    area_colours,
    dots,
    literal,
    number,
    sampling_note,
)
from launcher.report.record import Record

TITLES = {"grid": "Grid", "sensors": "Sensor network", "custom": "Areas"}
TIES = {"grid": "tie line", "sensors": "between areas", "custom": "link"}
TIE_DASH = "3px,2px"
MAX_METERS_IN_HOVER = 6
MAX_RINGS = 200


@dataclass(frozen=True, eq=False)
class _Graph:
    """A vertex is a bus with all its phases, a sensor, or an area of a custom problem."""

    areas: list[int | None]
    edges: list[tuple[int, int]]
    texts: list[str]
    points: Floats | None = None
    # The vertices with a suspect meter, the worst first.
    flagged: list[int] = field(default_factory=list)


def diagram(record: Record) -> Figure:
    kind = record.sketch.kind
    graph = _graph_of_areas(record) if kind == "custom" else _graph_of_points(record)
    points = _fitted(_automatic(graph) if graph.points is None else graph.points)
    colours = area_colours(record)
    colours |= dict.fromkeys(record.degraded_areas, FAINT)
    size = float(np.clip(90 / len(points) ** 0.5, 2.5, 16))
    vertices = dots("", points[:, 0], points[:, 1], graph.texts, size=size)
    vertices["marker"]["color"] = [colours[area] for area in graph.areas]
    data = [vertices | {"showlegend": False}]
    if graph.flagged:
        x, y = points[graph.flagged[:MAX_RINGS]].T
        ring = {"size": size * 1.3 + 4, "line": {"width": 1.3}}
        data.append(dots("suspect meter", x, y, None, symbol="circle-open", color=ALARM, **ring))
    if any(graph.areas[one] != graph.areas[other] for one, other in graph.edges):
        # This draws nothing but its entry in the legend.
        line = {"color": INK, "dash": TIE_DASH, "width": 1.5}
        data.append({"name": TIES[kind], "mode": "lines", "x": [None], "y": [None], "line": line})
    layout = {
        "height": 320 if len(points) < 20 else 600 if len(points) < 1000 else 780,
        "margin": {"l": 4, "r": 4, "t": 34, "b": 4},
        "xaxis": {"visible": False},
        "yaxis": {"visible": False, "scaleanchor": "x"},
        "shapes": _lines(graph, points, colours, width=min(size / 4, 2)),
        "annotations": _area_labels(record, graph, points, colours),
    }
    return Figure("diagram", TITLES[kind], _caption(record, graph), data, layout)


def _caption(record: Record, graph: _Graph) -> str:
    sentences = ["Coloured by area."]
    if record.degraded_areas:
        sentences.append("Degraded areas are grey.")
    if graph.points is None:
        sentences.append("The layout is automatic, not geographic.")
    if len(graph.flagged) > MAX_RINGS:
        sentences.append(f"The worst {MAX_RINGS} places with suspect meters are ringed.")
    if record.sketch.kind != "custom":
        sentences.append(f"Hover over a {record.noun} for its values, and drag to zoom.")
    return " ".join(sentences) + sampling_note(len(graph.areas))


def _graph_of_areas(record: Record) -> _Graph:
    vertices = {area: vertex for vertex, area in enumerate(record.setup.area_names)}
    edges = [(vertices[one], vertices[other]) for one, other in record.setup.links]
    texts = [f"<b>area {literal(record.area_name(area))}</b>" for area in vertices]
    return _Graph(list(vertices), edges, texts)


def _graph_of_points(record: Record) -> _Graph:
    sketch = record.sketch
    by_label: dict[str, int] = {}
    vertices = [by_label.setdefault(label, len(by_label)) for label in sketch.labels]
    firsts = np.unique(vertices, return_index=True)[1].tolist()
    headings, suspects = hover.headings(record), _suspects(record, vertices)
    lines = [[headings[row]] for row in firsts]
    for vertex, text in zip(vertices, hover.values(record), strict=True):
        lines[vertex].append(text)
    for vertex, texts in suspects.items():
        lines[vertex] += texts[:MAX_METERS_IN_HOVER]
    pairs = {(vertices[one], vertices[other]) for one, other in sketch.edges}
    points = _known_points(record)
    return _Graph(
        areas=[sketch.areas[row] for row in firsts],
        edges=sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]}),
        texts=["<br>".join(each) for each in lines],
        points=None if points is None else points[firsts],
        flagged=list(suspects),
    )


def _suspects(record: Record, vertices: list[int]) -> dict[int, list[str]]:
    found = defaultdict(list)
    if record.residuals is not None and record.suspects:
        kinds = record.residuals.texts("type" if record.sketch.kind == "grid" else "axis")
        residuals = record.residuals.numbers("residual")
        for meter in record.suspects:
            if (row := record.meter_rows[meter]) is not None:
                size = number(abs(residuals[meter]), ".1f")
                found[vertices[row]].append(f"suspect: {literal(kinds[meter])}, {size} σ off")
    return found


def _known_points(record: Record) -> Floats | None:
    """Sensors stand where they were estimated to be, unless that went wrong."""
    if record.sketch.kind == "sensors" and record.converged:
        points = np.column_stack([record.estimated("x"), record.estimated("y")])
    else:
        points = np.array(record.sketch.coordinates or [(0.0, 0.0)])
    return points if np.isfinite(points).all() and (points != points[0]).any() else None


def _automatic(graph: _Graph) -> Floats:
    from launcher.report.layout import lay_out  # scipy is slow to import

    return lay_out(len(graph.areas), np.array(graph.edges, np.int64).reshape(-1, 2))


def _fitted(points: Floats) -> Floats:
    """Moved and scaled to lie within 0 to 1000, so that two decimals place a point well."""
    points = points / (np.abs(points).max() or 1.0)
    points -= points.min(axis=0)
    return np.asarray(np.round(1000 * points / (points.max() or 1.0), 2))


def _lines(
    graph: _Graph, points: Floats, colours: dict[int | None, str], width: float
) -> list[Spec]:
    """One path for each colour. A scatter trace would make an SVG element of every edge."""
    spots = [f"{x},{y}" for x, y in points.tolist()]
    strokes = defaultdict(list)
    for one, other in graph.edges:
        area = graph.areas[one]
        colour = colours[area] if area == graph.areas[other] else INK
        strokes[colour].append(f"M{spots[one]}L{spots[other]}")
    shapes = []
    for colour, path in sorted(strokes.items(), key=lambda item: item[0] == INK):
        line = {"color": colour, "width": width}
        shape: Spec = {"type": "path", "path": "".join(path), "layer": "below", "line": line}
        if colour == INK:
            line["dash"] = TIE_DASH
            # Where ties are many, they must not drown the areas.
            shape["opacity"] = 1 if len(path) < 60 else 0.4
        shapes.append(shape)
    return shapes


def _area_labels(
    record: Record, graph: _Graph, points: Floats, colours: dict[int | None, str]
) -> list[Spec]:
    """Each name stands beside the vertex that is nearest to the middle of its area."""
    named = list(record.setup.area_names)
    if len(named) > MAX_NAMED_AREAS:
        named = record.degraded_areas[:MAX_NAMED_AREAS]
    labels, areas = [], np.array(graph.areas, object)
    for area in named:
        if len(own := points[areas == area]):
            x, y = own[np.linalg.norm(own - own.mean(axis=0), axis=1).argmin()].tolist()
            label = {
                "text": f"<b>{literal(record.area_name(area))}</b>",
                "font": {"color": "white", "size": 11},
                "bgcolor": colours[area],
                "borderpad": 2,
                "showarrow": False,
            }
            labels.append(label | {"x": x, "y": y, "xanchor": "left", "xshift": 7, "yshift": 16})
    return labels
