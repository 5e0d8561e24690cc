"""What the figures share: their form, their colours, and text and numbers as plotly takes them."""

import functools
import html
import itertools
import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, TypeAlias

from agents.arrays import Floats
from launcher.outputs.report.record import Record

Spec: TypeAlias = dict[str, Any]

INK, MUTED, FAINT, RULE = "#1c2430", "#5d6775", "#a9b1bc", "#e8ebef"
BLUE, ALARM, CAUTION = "#2f6db5", "#cf2e2e", "#b87400"
# No red: that is kept for what went wrong.
PALETTE = (
    *("#2f6db5", "#e69a28", "#2e9c73", "#8a63b8", "#45b3d4", "#96693f", "#d582b5"),
    *("#8fae2f", "#2b4579", "#cdb62c", "#1b7180", "#8f9fe6", "#77406e", "#7cc7a0"),
)
# Figures are SVG, which every browser draws, and which slows down with each marker. Past this
# many in view, a figure shows an even sample of them; zooming in brings out the rest.
MAX_MARKERS = 4000
MAX_NAMED_AREAS = 32
MAX_NAME_LENGTH = 40
# The line of a value that was asked for.
LEVEL = {"mode": "lines", "hoverinfo": "skip", "line": {"color": INK, "width": 1, "dash": "dot"}}


@dataclass(frozen=True)
class Figure:
    id: str
    title: str
    caption: str
    data: list[Spec]
    layout: Spec

    def spec(self) -> Spec:
        base = {
            "height": 340,
            "margin": {"l": 76, "r": 12, "t": 34, "b": 44},
            "font": {"family": "system-ui, Helvetica, Arial, sans-serif", "color": MUTED},
            "hovermode": "closest",
            "hoverlabel": {"bgcolor": "white", "bordercolor": FAINT, "font": {"color": INK}},
            "showlegend": True,
            "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        }
        return {"data": self.data, "layout": base | self.layout}


def axis(title: str, **settings: Any) -> Spec:
    return {
        "title": {"text": title, "font": {"size": 12}, "standoff": 12},
        "gridcolor": RULE,
        "zeroline": False,
        "automargin": True,
        "exponentformat": "e",
        "minorloglabels": "complete",
        "minexponent": 3 if settings.get("type") == "log" else 7,
        **settings,
    }


def map_layout(points: int) -> Spec:
    return {
        "height": 320 if points < 20 else 600 if points < 1000 else 780,
        "margin": {"l": 4, "r": 4, "t": 34, "b": 4},
        "xaxis": {"visible": False},
        "yaxis": {"visible": False, "scaleanchor": "x"},
    }


def marker_size(points: int) -> float:
    return min(max(90 / math.sqrt(points), 2.5), 16)


def dots(name: str, x: Floats, y: Floats, hover: list[str] | None, **marker: Any) -> Spec:
    trace = {"type": "scatter", "mode": "markers", "name": name, "x": plain(x), "y": plain(y)}
    if len(x) > MAX_MARKERS:
        marker["maxdisplayed"] = MAX_MARKERS
    hovering = {"hoverinfo": "skip"} if hover is None else {"hoverinfo": "text", "hovertext": hover}
    return {**trace, **hovering, "marker": marker}


def stripe(left: float, right: float, fill: str) -> Spec:
    corners = {"x0": left, "x1": right, "yref": "paper", "y0": 0, "y1": 1}
    return {"type": "rect", **corners, "layer": "below", "fillcolor": fill, "line": {"width": 0}}


def sampling_note(count: int) -> str:
    return " Markers are thinned out until you zoom in." * (count > MAX_MARKERS)


def plain(values: Floats) -> list[float]:
    """Seven digits are more than a screen shows. NaN becomes JSON's null, which is a gap."""
    return [float(f"{value:.7g}") for value in values.tolist()]


@functools.lru_cache(maxsize=2**14)
def literal(text: str) -> str:
    """A user's text for a label. plotly would obey tags such as <b> in it, and fill in %{x}."""
    short = text if len(text) <= MAX_NAME_LENGTH else text[: MAX_NAME_LENGTH - 1] + "…"
    return html.escape(short, quote=False).replace("%", "&#37;")


def number(value: float, form: str = ".6g") -> str:
    return format(value, form) if math.isfinite(value) else "–"


def area_colours(record: Record) -> dict[int | None, str]:
    """Each area takes the least used colour that none of its neighbours has."""
    areas = record.sketch.areas
    neighbours = defaultdict(set)
    ties = ((areas[one], areas[other]) for one, other in record.sketch.edges)
    for one, other in itertools.chain(record.setup.links, ties):
        neighbours[one].add(other)
        neighbours[other].add(one)
    colours: dict[int | None, str] = {None: FAINT}
    uses: Counter[str] = Counter()
    for area in sorted(record.setup.area_names):
        taken = {colours.get(other) for other in neighbours[area]}
        colours[area] = min(PALETTE, key=lambda colour: (colour in taken, uses[colour]))
        uses[colours[area]] += 1
    return colours
