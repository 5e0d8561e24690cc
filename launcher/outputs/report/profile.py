"""The estimate, area by area: voltages, the errors of sensors, or the values of variables."""

import itertools
from dataclasses import dataclass

import numpy as np

from agents.arrays import Flags, Floats, Ints
from launcher.outputs.report import hover
from launcher.outputs.report.figure import (
    ALARM,
    FAINT,
    INK,
    MAX_MARKERS,
    MAX_NAMED_AREAS,
    PALETTE,
    Figure,
    Spec,
    area_colours,
    axis,
    dots,
    literal,
    number,
    plain,
    sampling_note,
    stripe,
)
from launcher.outputs.report.record import Record

SIGMAS_FOR_95 = 1.96
# A wider interval runs off the scale, rather than flatten the rest.
WIDEST_SHOWN_PU = 0.05
BAND = "rgba(47,109,181,0.25)"


@dataclass(frozen=True, eq=False)
class _Ranks:
    """Rows of the estimate stand side by side, grouped by area. A bus's phases share a place."""

    places: Floats
    # The first and last place of each area.
    spans: dict[int | None, tuple[int, int]]
    size: float  # of a marker


def profile(record: Record) -> Figure | None:
    if not record.estimate:
        return None
    if record.sketch.kind == "grid":
        return _voltages(record)
    if record.sketch.kind == "custom":
        return _simple(record, "Solution", axis("value"), record.estimated("value"))
    if record.truth is None:
        return None
    found = np.column_stack([record.estimated(name) for name in "xyz"[: record.truth.shape[1]]])
    errors = np.hypot.reduce(found - record.truth, axis=1)
    title = f"distance from the truth ({literal(record.setup.unit)})"
    return _simple(record, "Position error", axis(title, rangemode="tozero"), errors)


def _simple(record: Record, title: str, y_axis: Spec, values: Floats) -> Figure:
    ranks = _rank(record, values)
    layout = _area_axis(record, ranks) | {"yaxis": y_axis, "showlegend": False}
    caption = f"Each {record.noun}, grouped and coloured by area." + _caveat(record)
    return Figure("profile", title, caption, _estimates(record, ranks, values), layout)


def _voltages(record: Record) -> Figure:
    estimate = record.estimated("vm")
    ranks = _rank(record, estimate)
    rows, readings, suspect = _measured_magnitudes(record)
    truth = np.empty(0) if record.truth is None else np.hypot(*record.truth.T[:2])
    margins = np.zeros(len(estimate))
    if record.uncertainty:
        margins = SIGMAS_FOR_95 * record.uncertainty.numbers("vm_sigma")
    shown = margins.clip(0, WIDEST_SHOWN_PU)
    drawn = np.concatenate([estimate - shown, estimate + shown, truth, readings[~suspect]])
    low, high = _range(drawn)
    headings, data = hover.headings(record), []
    caption = "Voltage magnitudes, grouped by area." + _caveat(record)
    for name, chosen, colour in (("measured", ~suspect, FAINT), ("suspect", suspect, ALARM)):
        if chosen.any():
            at, y = rows[chosen], readings[chosen]
            texts = [
                f"{headings[row]}<br>{name}: {number(value)} pu"
                for row, value in zip(at.tolist(), y.tolist(), strict=True)
            ]
            trace = dots(name, ranks.places[at], y.clip(low, high), texts, color=colour)
            trace["marker"] |= {"size": ranks.size + 1, "symbol": "x-thin"}
            trace["marker"]["line"] = {"color": colour, "width": min(ranks.size / 4, 1.3)}
            if (y != y.clip(low, high)).any():
                shapes = np.select([y > high, y < low], ["triangle-up", "triangle-down"], "x-thin")
                trace["marker"]["symbol"] = shapes.tolist()
                caption += " A triangle is a reading beyond the scale."
            data.append(trace)
    if len(truth):
        dash = {"symbol": "line-ew", "line": {"color": INK, "width": min(ranks.size / 5, 1.2)}}
        data.append(dots("truth", ranks.places, truth, None, size=ranks.size + 2, **dash))
    data += _estimates(record, ranks, estimate)
    margin = 0.03 * (high - low)
    y_axis = axis("voltage (pu)", range=[low - margin, high + margin])
    layout: Spec = _area_axis(record, ranks) | {"yaxis": y_axis, "height": 380}
    if record.uncertainty:
        data = [*_bands(ranks, estimate, margins), *data]
        layout |= {"height": 480, "yaxis": y_axis | {"domain": [0.27, 1]}}
        layout["yaxis2"] = axis("± pu, 95%", domain=[0, 0.21], rangemode="tozero", minexponent=3)
        layout["xaxis"] = layout["xaxis"] | {"anchor": "y2"}
        caption += " The band is the 95% interval; the strip below is half its width."
    return Figure("profile", "Voltage profile", caption, data, layout)


def _bands(ranks: _Ranks, values: Floats, margins: Floats) -> list[Spec]:
    """A narrow interval hides behind its marker, so a strip shows it on a scale of its own."""
    places, at = np.unique(ranks.places, return_inverse=True)
    widest = np.full(len(places), np.nan)
    np.fmax.at(widest, at, margins)
    bar: Spec = {"type": "scatter", "mode": "lines", "hoverinfo": "skip", "legendgroup": "band"}
    bar |= {"fill": "toself", "fillcolor": BAND, "line": {"width": 0}}
    strip = _boxes(places, np.zeros(len(places)), widest)
    return [
        bar | _boxes(ranks.places, values - margins, values + margins) | {"name": "95% interval"},
        bar | strip | {"name": "half-width", "yaxis": "y2", "showlegend": False},
    ]


def _boxes(places: Floats, lows: Floats, highs: Floats) -> Spec:
    """One outline for all: along the tops, and back along the bottoms. It has no height between."""
    order = np.argsort(places, kind="stable")
    order = order[np.isfinite(lows + highs)[order]]
    x, middle = places[order, None] + [-0.5, -0.5, 0.5, 0.5], (lows + highs)[order] / 2
    top, bottom = (np.column_stack([middle, y[order], y[order], middle]) for y in (highs, lows))
    if len(order) > MAX_MARKERS:  # no box would be a pixel wide
        x, top, bottom = places[order], highs[order], lows[order]
    return {
        "x": plain(np.append(x, x.ravel()[::-1])),
        "y": plain(np.append(top, bottom.ravel()[::-1])),
    }


def _caveat(record: Record) -> str:
    note = sampling_note(len(record.sketch.labels))
    if record.degraded_areas:
        return f"{note} Degraded areas are shaded red; do not rely on their values."
    return note + " The run did not converge; these are its last values." * (not record.converged)


def _range(values: Floats) -> tuple[float, float]:
    known = values[np.isfinite(values)].tolist() or [1.0]
    margin = max(0.08 * (max(known) - min(known)), 1e-4)
    return min(known) - margin, max(known) + margin


def _measured_magnitudes(record: Record) -> tuple[Ints, Floats, Flags]:
    """The row, value and flag of each `vm` reading, and of each pair of `v_re` and `v_im`."""
    found = []
    kinds, values = record.residuals.texts("type"), record.residuals.numbers("value").tolist()
    phases, suspects = record.residuals.texts("phase"), set(record.suspects)
    halves: dict[tuple[int, str], int] = {}
    for meter, (row, kind) in enumerate(zip(record.meter_rows, kinds, strict=True)):
        if row is None or len(phases[meter]) > 1:  # nowhere, or between conductors
            continue
        if kind == "vm":
            found.append((row, values[meter], meter in suspects))
        elif kind in ("v_re", "v_im"):
            other = halves.pop((row, "v_im" if kind == "v_re" else "v_re"), None)
            if other is None:
                halves[row, kind] = meter
            else:
                magnitude = np.hypot(values[meter], values[other])
                found.append((row, magnitude, meter in suspects or other in suspects))
    rows, magnitudes, flags = np.array(found, float).reshape(-1, 3).T
    return rows.astype(np.int64), magnitudes, flags.astype(bool)


def _estimates(record: Record, ranks: _Ranks, values: Floats) -> list[Spec]:
    """One series coloured by area, or else a series for each phase."""
    texts = [*map("<br>".join, zip(hover.headings(record), hover.values(record), strict=True))]
    if record.sketch.phases is None:
        colours = area_colours(record)
        trace = dots("estimate", ranks.places, values, texts, size=ranks.size)
        trace["marker"]["color"] = [colours[area] for area in record.sketch.areas]
        return [trace, *_outline(ranks, values)]
    phases, series = np.array(record.sketch.phases), []
    for phase, colour in zip(sorted(set(record.sketch.phases)), itertools.cycle(PALETTE)):
        rows = np.flatnonzero(phases == phase)
        name, own = f"estimate, phase {literal(phase)}", [texts[row] for row in rows]
        x, y = ranks.places[rows], values[rows]
        series.append(dots(name, x, y, own, size=ranks.size, color=colour))
    return series + _outline(ranks, values)


def _outline(ranks: _Ranks, values: Floats) -> list[Spec]:
    """Where markers are thinned out, a line through every value keeps the extremes in sight."""
    if len(values) <= MAX_MARKERS:
        return []
    order = np.argsort(ranks.places)
    line = {"mode": "lines", "line": {"color": INK, "width": 0.5}, "showlegend": False}
    return [
        line | {"x": plain(ranks.places[order]), "y": plain(values[order]), "hoverinfo": "skip"}
    ]


def _rank(record: Record, values: Floats) -> _Ranks:
    """In the order of the file, or else, where that would be a mere cloud, the highest first."""
    labels, areas = record.sketch.labels, record.sketch.areas
    places: dict[str, int] = {}
    spans: dict[int | None, tuple[int, int]] = {}
    rows = np.argsort(-values).tolist() if len(labels) > MAX_MARKERS else range(len(labels))
    for row in sorted(rows, key=lambda row: (areas[row] is not None, areas[row])):
        if labels[row] not in places:
            place = places[labels[row]] = len(places)
            spans[areas[row]] = spans.get(areas[row], (place, place))[0], place
    size = float(np.clip(62 / len(places) ** 0.5, 3.5, 7))
    return _Ranks(np.array([places[label] for label in labels], float), spans, size)


def _area_axis(record: Record, ranks: _Ranks) -> Spec:
    """The areas as ticks, and as stripes behind the points."""
    spans = {area: span for area, span in ranks.spans.items() if area is not None}
    named = list(spans)[:: len(spans) // (MAX_NAMED_AREAS + 1) + 1]
    fills = dict.fromkeys(named[::2] if len(named) == len(spans) else [], "rgba(90,110,140,0.06)")
    fills |= {area: "rgba(207,46,46,0.1)" for area in record.degraded_areas if area in spans}
    last = float(ranks.places.max())
    return {
        "xaxis": axis(
            "area",
            tickvals=plain(np.array([sum(spans[area]) / 2 for area in named])),
            ticktext=[literal(record.area_name(area)) for area in named],
            showgrid=False,
            range=[-0.5 - last / 200, 0.5 + last * 1.005],
        ),
        "shapes": [stripe(spans[a][0] - 0.5, spans[a][1] + 0.5, fill) for a, fill in fills.items()],
    }
