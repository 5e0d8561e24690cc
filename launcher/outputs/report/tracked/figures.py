"""The figures of a tracked run: voltages over time, and how the frames ended."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from launcher.inputs.series.times import AmbiguousDateError, parse_time, shows_day_first
from launcher.outputs.report.figure import (
    ALARM,
    BLUE,
    FAINT,
    INK,
    PALETTE,
    Figure,
    Spec,
    axis,
    literal,
    plain,
)
from launcher.outputs.report.positions import LEAST_LIVE_PU
from launcher.outputs.report.tracked.history import FrameBins, Voltages
from launcher.outputs.results.frame_files import STATUSES
from launcher.problems.parts import Sketch

STATUS_COLOURS = {
    "converged": "#2e9c73",
    "partial": "#e69a28",
    "not_converged": ALARM,
    "skipped": FAINT,
}
MAX_MAP_ROWS, MAX_MAP_CELLS, MAX_NAMED_ROWS = 300, 90_000, 25


def voltage_band(sketch: Sketch, voltages: Voltages) -> Figure | None:
    rows, names = _live_rows(sketch, voltages)
    if not rows:
        return None
    magnitudes = voltages.magnitudes[:, rows]
    x, time_axis = _time_axis(voltages.times)
    line = {"x": x, "mode": "lines" if len(x) > 30 else "lines+markers", "marker": {"size": 4}}
    edge = line | {"line": {"color": FAINT, "width": 0.5}}
    data = [
        edge | {"name": "highest", "y": plain(np.fmax.reduce(magnitudes, 1)), "showlegend": False},
        edge | {"name": "lowest", "y": plain(np.fmin.reduce(magnitudes, 1)), "showlegend": False},
    ]
    # A fill would bridge the frames that have no values.
    if (known := ~np.isnan(magnitudes).all(axis=1)).all():
        data[1] |= {"fill": "tonexty", "fillcolor": "rgba(169, 177, 188, 0.22)"}
    middle = np.full(len(x), np.nan)
    middle[known] = np.nanmedian(magnitudes[known], axis=1)
    data.append(line | {"name": "median", "y": plain(middle), "line": {"color": INK, "width": 1}})
    lows, highs = np.nanmin(magnitudes, axis=0), np.nanmax(magnitudes, axis=0)
    chosen = {
        int(np.argmax(highs - lows)): "moves most",
        int(np.argmax(highs)): "goes highest",
        int(np.argmin(lows)): "goes lowest",
    }
    for (row, why), colour in zip(chosen.items(), PALETTE, strict=False):
        style = {"name": f"{names[row]}, {why}", "line": {"color": colour, "width": 1.3}}
        data.append(line | style | {"y": plain(magnitudes[:, row])})
    layout = {"height": 400, "hovermode": "x unified", "xaxis": time_axis, "yaxis": axis("vm (pu)")}
    caption = f"The range of all buses, and those at its ends. {_sampling(voltages, len(x))}"
    return Figure("voltages", "Voltages over time", caption.strip(), data, layout)


def voltage_map(sketch: Sketch, voltages: Voltages) -> Figure | None:
    rows, names = _live_rows(sketch, voltages)
    if not rows or len(voltages.times) < 2:
        return None
    some_rows = slice(None, None, -(-len(rows) // MAX_MAP_ROWS))
    rows, names = rows[some_rows], names[some_rows]
    some_times = slice(None, None, -(-len(voltages.times) * len(rows) // MAX_MAP_CELLS))
    x, time_axis = _time_axis(voltages.times[some_times])
    heat = {
        "type": "heatmap",
        "x": x,
        "y": names,
        "z": voltages.magnitudes[some_times, rows].T.round(4).tolist(),
        "colorscale": "Viridis",
        "colorbar": {"title": {"text": "pu"}, "thickness": 12, "outlinewidth": 0},
        "hovertemplate": "%{y}<br>%{x}<br>%{z} pu<extra></extra>",
        "hoverongaps": False,
    }
    buses = axis("", type="category", autorange="reversed", nticks=MAX_NAMED_ROWS, showgrid=False)
    layout = {
        "height": int(np.clip(100 + 24 * len(rows), 220, 480)),
        "xaxis": time_axis | {"showgrid": False},
        "yaxis": buses,
    }
    thinned = f"One bus in {some_rows.step} is shown. " * (some_rows.step > 1)
    caption = f"White stands for no value. {thinned}{_sampling(voltages, len(x))}"
    return Figure("buses", "Each bus", caption.strip(), [heat], layout)


def frame_statuses(bins: FrameBins) -> Figure | None:
    if not bins.frames:
        return None
    x, time_axis = _time_axis(bins.times)
    # One failure in a bin of thousands must still be seen, so each status has its own row.
    data: list[Spec] = [
        {
            "name": status,
            "mode": "markers",
            "x": [x[place] for place in np.flatnonzero(counts)],
            "y": [status.replace("_", " ")] * np.count_nonzero(counts),
            "customdata": counts[counts > 0].tolist(),
            "hovertemplate": "%{x}<br>%{customdata} %{y}<extra></extra>",
            "marker": {
                "symbol": "line-ns",
                "size": 13,
                "line": {"color": STATUS_COLOURS[status], "width": 2 if len(x) > 100 else 5},
            },
            "showlegend": False,
        }
        for status, counts in zip(STATUSES, bins.statuses.T, strict=True)
        if counts.any()
    ]
    line = {"x": x, "mode": "lines" if len(x) > 1 else "markers"}
    for name, values, colour, panel in [
        ("missing readings", bins.missing, PALETTE[3], "y2"),
        ("flagged readings", bins.outliers, ALARM, "y2"),
        ("latency", bins.latencies_ms, BLUE, "y3"),
    ]:
        style = {"color": colour, "width": 1.2}
        data.append(line | {"name": name, "y": plain(values), "yaxis": panel, "line": style})
    layout = {
        "height": 440,
        "xaxis": time_axis | {"anchor": "y3"} | ({"range": [x[0], x[-1]]} if len(x) > 100 else {}),
        "yaxis": axis("", domain=[0.76, 1], type="category", autorange="reversed"),
        "yaxis2": axis("readings", domain=[0.38, 0.7], rangemode="nonnegative"),
        "yaxis3": axis("latency (ms)", domain=[0, 0.32], rangemode="tozero"),
    }
    caption = "How each frame ended, what it lacked, and how long it took."
    if bins.length > 1:
        caption += f" A mark stands for any of {bins.length:,} frames, and a line for their mean."
    return Figure("frames", "Frames", caption, data, layout)


def _live_rows(sketch: Sketch, voltages: Voltages) -> tuple[list[int], list[str]]:
    highest = np.fmax.reduce(voltages.magnitudes, axis=0, initial=0)
    rows = np.flatnonzero(highest > LEAST_LIVE_PU).tolist()
    phases = sketch.phases or [""] * len(sketch.labels)
    return rows, [
        f"bus {literal(sketch.labels[row])} {literal(phases[row])}".strip() for row in rows
    ]


def _sampling(voltages: Voltages, shown: int) -> str:
    if not voltages.sampled and shown == len(voltages.times):
        return ""
    return f"These are {shown:,} evenly spread frames, so a brief event may fall between them."


def _time_axis(texts: Sequence[str]) -> tuple[list[Any], Spec]:
    """Dates are shown in the zone of the first. Times that cannot be read are shown as text."""
    order = shows_day_first(texts)

    def day_first() -> bool:
        if order is None:
            raise AmbiguousDateError
        return order

    try:
        moments = [parse_time(text, day_first) for text in texts]
    except ValueError:
        moments = []
    dates = [moment for moment in moments if isinstance(moment, datetime)]
    if moments and not dates:
        return moments, axis("time (s)", exponentformat="none")
    if dates and len(dates) == len(moments):
        zone = dates[0].tzinfo
        local = [(date.astimezone(zone) if zone else date).replace(tzinfo=None) for date in dates]
        title = f"time ({literal(dates[0].tzname() or '')})" if zone else "time"
        return [date.isoformat() for date in local], axis(title, type="date")
    return list(map(literal, texts)), axis("time", type="category", nticks=8)
