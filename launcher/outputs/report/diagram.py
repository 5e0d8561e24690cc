"""The network seen from above, coloured by area."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from agents.arrays import Floats
from launcher.outputs.report import hover
from launcher.outputs.report.figure import (
    ALARM,
    CAUTION,
    FAINT,
    INK,
    MAX_NAMED_AREAS,
    MUTED,
    Figure,
    Spec,
    area_colours,
    dots,
    literal,
    map_layout,
    marker_size,
    number,
    sampling_note,
)
from launcher.outputs.report.positions import positions_of
from launcher.outputs.report.record import Record
from launcher.problems.findings import UNCHECKED_SIGMAS

TITLES = {"grid": "Grid", "sensors": "Sensor network", "custom": "Areas"}
TIES = {"grid": "tie line", "sensors": "between areas", "custom": "link"}
TIE_DASH = "3px,2px"
MAX_METERS_IN_HOVER = 6
MAX_RINGS = 200


@dataclass(frozen=True, eq=False)
class _Diagram:
    """A vertex is a bus with all its phases, a sensor, or an area of a custom problem."""

    areas: list[int | None]
    edges: list[tuple[int, int]]
    texts: list[str]
    points: Floats
    automatic: bool
    # The vertices with a suspect meter, the worst first.
    flagged: list[int] = field(default_factory=list)
    unchecked: list[int] = field(default_factory=list)
    unobserved: list[int] = field(default_factory=list)


def diagram(record: Record) -> Figure:
    kind = record.sketch.kind
    graph = _graph_of_areas(record) if kind == "custom" else _graph_of_points(record)
    points = graph.points
    colours = area_colours(record)
    colours |= dict.fromkeys(record.degraded_areas, FAINT)
    size = marker_size(len(points))
    vertices = dots("", points[:, 0], points[:, 1], graph.texts, size=size)
    vertices["marker"]["color"] = [colours[area] for area in graph.areas]
    data = [
        vertices | {"showlegend": False},
        *_marks(graph, size),
        *_wrong_switches(record, points, size),
    ]
    if any(graph.areas[one] != graph.areas[other] for one, other in graph.edges):
        # This draws nothing but its entry in the legend.
        line = {"color": INK, "dash": TIE_DASH, "width": 1.5}
        data.append({"name": TIES[kind], "mode": "lines", "x": [None], "y": [None], "line": line})
    layout = map_layout(len(points)) | {
        "shapes": _lines(graph, colours, width=min(size / 4, 2)),
        "annotations": _area_labels(record, graph, colours),
    }
    return Figure("diagram", TITLES[kind], _caption(record, graph), data, layout)


def _marks(graph: _Diagram, size: float) -> list[Spec]:
    thin = {"width": min(size / 7, 1.3)}
    hollow = {"color": "white", "size": size + 1, "line": {"color": MUTED, "width": 1.3}}
    box = {"symbol": "square-open", "color": CAUTION, "size": size * 1.3 + 1, "line": thin}
    ring = {"symbol": "circle-open", "color": ALARM, "size": size * 1.6 + 5, "line": {"width": 1.6}}
    marks: list[tuple[str, list[int], Spec]] = [
        ("unobserved bus", graph.unobserved, hollow),
        ("unchecked meter", graph.unchecked, box),
        ("suspect meter", graph.flagged[:MAX_RINGS], ring),
    ]
    return [
        dots(name, graph.points[at, 0], graph.points[at, 1], None, **marker)
        for name, at, marker in marks
        if at
    ]


def _wrong_switches(record: Record, points: Floats, size: float) -> list[Spec]:
    findings = record.outcome.findings if record.outcome else None
    vertex_of = record.vertex_of
    named = findings.wrong_switches if findings else ()
    switches = [each for each in named if {each.bus, each.to_bus} <= vertex_of.keys()]
    if not switches:
        return []
    x, y = points[[[vertex_of[s.bus], vertex_of[s.to_bus]] for s in switches]].mean(axis=1).T
    texts = [
        f"<b>{literal(s.bus)} – {literal(s.to_bus)}</b>, circuit {literal(s.circuit)}<br>"
        f"probably {'closed' if s.closed else 'open'} in the field"
        for s in switches
    ]
    return [dots("wrong switch state", x, y, texts, symbol="x", color=ALARM, size=size + 6)]


def _caption(record: Record, graph: _Diagram) -> str:
    sentences = ["Coloured by area."]
    if record.degraded_areas:
        sentences.append("Degraded areas are grey.")
    if graph.automatic:
        sentences.append("The layout is automatic, not geographic.")
    if graph.unchecked:
        sentences.append(f"An unchecked meter could be {UNCHECKED_SIGMAS} σ off unnoticed.")
    if len(graph.flagged) > MAX_RINGS:
        sentences.append(f"The worst {MAX_RINGS} places with suspect meters are ringed.")
    if record.sketch.kind != "custom":
        sentences.append(f"Hover over a {record.noun} for its values, and drag to zoom.")
    return " ".join(sentences) + sampling_note(len(graph.areas))


def _graph_of_areas(record: Record) -> _Diagram:
    vertices = {area: vertex for vertex, area in enumerate(record.setup.area_names)}
    edges = [(vertices[one], vertices[other]) for one, other in record.setup.links]
    texts = [f"<b>area {literal(record.area_name(area))}</b>" for area in vertices]
    return _Diagram(list(vertices), edges, texts, *positions_of(list(vertices.values()), edges))


def _graph_of_points(record: Record) -> _Diagram:
    sketch, vertices = record.sketch, record.vertices
    firsts = np.unique(vertices, return_index=True)[1].tolist()
    headings = hover.headings(record)
    lines = [[headings[row]] for row in firsts]
    for vertex, text in zip(vertices, hover.values(record), strict=True):
        lines[vertex].append(text)
    suspects, unchecked = _by_vertex(record, record.suspects), _by_vertex(record, record.unchecked)
    kinds = record.residuals.texts("type" if sketch.kind == "grid" else "axis")
    sizes = np.abs(record.residuals.numbers("residual"))
    for vertex, meters in suspects.items():
        for meter in meters[:MAX_METERS_IN_HOVER]:
            size = number(sizes[meter], ".1f")
            lines[vertex].append(f"suspect: {literal(kinds[meter])}, {size} σ off")
    for vertex, meters in unchecked.items():
        names = (literal(kinds[meter]) for meter in meters[:MAX_METERS_IN_HOVER])
        lines[vertex].append(f"unchecked: {', '.join(names)}")
    points, automatic = record.positions
    return _Diagram(
        areas=[sketch.areas[row] for row in firsts],
        edges=record.edges,
        texts=["<br>".join(each) for each in lines],
        points=points,
        automatic=automatic,
        flagged=list(suspects),
        unchecked=list(unchecked),
        unobserved=sorted({vertices[row] for row in record.unobserved}),
    )


def _by_vertex(record: Record, meters: list[int]) -> dict[int, list[int]]:
    found = defaultdict(list)
    for meter in meters:
        if (row := record.meter_rows[meter]) is not None:
            found[record.vertices[row]].append(meter)
    return found


def _lines(graph: _Diagram, colours: dict[int | None, str], width: float) -> list[Spec]:
    """One path for each colour. A scatter trace would make an SVG element of every edge."""
    spots = [f"{x},{y}" for x, y in graph.points.tolist()]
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


def _area_labels(record: Record, graph: _Diagram, colours: dict[int | None, str]) -> list[Spec]:
    """Each name stands beside the vertex that is nearest to the middle of its area."""
    named = list(record.setup.area_names)
    if len(named) > MAX_NAMED_AREAS:
        named = record.degraded_areas[:MAX_NAMED_AREAS]
    labels, areas = [], np.array(graph.areas, object)
    for area in named:
        if len(own := graph.points[areas == area]):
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
