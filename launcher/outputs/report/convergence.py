"""How each area settled over time, and what befell it on the way."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from launcher.outputs.report.figure import (
    ALARM,
    BLUE,
    INK,
    LEVEL,
    MUTED,
    PALETTE,
    Figure,
    Spec,
    area_colours,
    axis,
    literal,
    plain,
    stripe,
)
from launcher.outputs.report.record import Record
from launcher.outputs.report.stored import Sample
from netem.schedule import Event

MARKS = {"crash": (ALARM, "x"), "restart": (INK, "triangle-up")}
BANDS = {"partition": "207,46,46", "pause": "90,110,140", "link fault": "230,154,40"}
MAX_BANDS = 100
MAX_COST_POINTS = 1000
# A logarithmic axis has no zero, so it ends this far below the target.
FLOOR = 1e-4


@dataclass(frozen=True)
class _Clock:
    """The figure's time runs from the first report. Faults are set on each area's own clock."""

    zero_s: float
    end_s: float
    births_s: dict[int, float]

    def of_fault(self, at_s: float, *areas: int) -> float:
        births_s = [self.births_s[area] for area in areas if area in self.births_s]
        return at_s + min(births_s or self.births_s.values())


def convergence(record: Record) -> Figure | None:
    if not record.samples:
        return None
    clock, colours, target = _clock(record), area_colours(record), record.setup.threshold
    data = [_curve(record, area, clock, colours.get(area, MUTED)) for area in record.lives]
    span = [0, clock.end_s or 1.0]
    marks = list(_marks(record, clock))
    data += [{"name": "target", **LEVEL, "x": span, "y": [target, target]}, *marks]
    time = "virtual time (s)" if record.setup.simulated else "time since the first report (s)"
    layout = {
        "height": 400,
        "xaxis": axis(time, range=[-0.01 * span[1], 1.01 * span[1]]),
        "yaxis": axis("unrest", type="log", domain=[0, 0.88 if marks else 1]),
        # Crashes and restarts have a strip of their own, above the curves.
        "yaxis2": {"domain": [0.88, 1], "range": [-0.5, 1.5], "visible": False, "fixedrange": True},
        "shapes": [*itertools.islice(_bands(record, clock), MAX_BANDS)],
    }
    caption = (
        "A line for each area. Unrest is how far it still had cause to move; the run has "
        "converged once all stay below the target."
    )
    return Figure("convergence", "Convergence", caption, data, layout)


def cost_by_round(record: Record) -> Figure | None:
    costs = record.cost.numbers("cost")
    if len(costs) < 2:
        return None
    rounds = np.unique(np.geomspace(1, len(costs), MAX_COST_POINTS).round().astype(int)) - 1
    shown = costs[rounds]
    known = shown[np.isfinite(shown)].tolist() or [0.0]
    scale = "log" if 0 < 100 * min(known) < max(known) else "linear"
    trace = {
        "mode": "lines",
        "x": rounds.tolist(),
        "y": shown.tolist(),
        "line": {"color": BLUE},
        "hovertemplate": "round %{x}: %{y:.9g}<extra></extra>",
    }
    layout = {"xaxis": axis("round"), "yaxis": axis("cost J", type=scale), "showlegend": False}
    caption = "The whole cost, at the areas' own estimates."
    return Figure("cost", "Cost", caption, [trace], layout | {"height": 280})


def _clock(record: Record) -> _Clock:
    zero_s = min(sample.time_s for sample in record.samples)
    last_s = max(sample.time_s for sample in record.samples) - zero_s
    solve_s = record.outcome.solve_s if record.outcome else None
    births_s = {
        area: min(sample.time_s - sample.clock_s for sample in lives[0]) - zero_s
        for area, lives in record.lives.items()
    }
    return _Clock(zero_s, max(last_s, solve_s or 0.0), births_s)


def _curve(record: Record, area: int, clock: _Clock, colour: str) -> Spec:
    floor = FLOOR * record.setup.threshold

    def point(sample: Sample) -> tuple[float, float]:
        unrest = math.nan if sample.unrest is None else max(sample.unrest, floor)
        return sample.time_s - clock.zero_s, unrest

    gap = (math.nan, math.nan)
    x, y = np.array([each for life in record.lives[area] for each in (*map(point, life), gap)]).T
    name, few = literal(record.area_name(area)), len(record.lives) <= len(PALETTE)
    return {
        # A lone sample makes no line.
        "mode": "lines+markers" if few or np.isfinite(y).sum() < 3 else "lines",
        "name": f"area {name}" if area == min(record.lives) else name,
        "meta": [name],
        "showlegend": few,
        "x": plain(x),
        "y": plain(y),
        "line": {"color": colour, "width": 1.4 if few else 0.8},
        "marker": {"size": 3},
        "hovertemplate": "<b>area %{meta[0]}</b><br>%{y:.2e} at %{x:.3f} s<extra></extra>",
    }


def _marks(record: Record, clock: _Clock) -> Iterator[Spec]:
    events = list(_crashes_and_restarts(record, clock))
    for kind, (colour, symbol) in MARKS.items():
        if chosen := [(area, at_s) for what, area, at_s in events if what == kind]:
            names = [f"area {literal(record.area_name(area))}" for area, _ in chosen]
            yield {
                "mode": "markers+text" if kind == "crash" and len(chosen) <= 3 else "markers",
                "name": kind,
                "yaxis": "y2",
                "x": [at_s for _, at_s in chosen],
                "y": [0] * len(chosen),
                "text": names,
                "textposition": "top center",
                "cliponaxis": False,
                "marker": {"color": colour, "symbol": symbol, "size": 10},
                "hovertemplate": f"{kind} of %{{text}} at %{{x:.3f}} s<extra></extra>",
            }


def _crashes_and_restarts(record: Record, clock: _Clock) -> Iterator[tuple[str, int, float]]:
    """A crash that was not in the schedule stands at the last report before it."""
    planned: dict[int, list[float]] = {}
    for crash in record.setup.schedule.crash:
        if (at_s := clock.of_fault(crash.at_s, crash.area)) <= clock.end_s:
            planned.setdefault(crash.area, []).append(crash.at_s)
            yield "crash", crash.area, max(at_s, 0.0)
    for area, lives in record.lives.items():
        last: Sample | None = None
        born_s = 0.0
        for life in lives:
            first = life[0]
            if first.incarnation:
                if not any(born_s <= at_s <= first.clock_s for at_s in planned.get(area, [])):
                    yield "crash", area, (last or first).time_s - clock.zero_s
                yield "restart", area, first.time_s - clock.zero_s
            last, born_s = life[-1], first.clock_s


def _bands(record: Record, clock: _Clock) -> Iterator[Spec]:
    schedule = record.setup.schedule
    events: list[tuple[str, Event, tuple[int, ...]]] = [
        *(("partition", cut, cut.areas) for cut in schedule.partition),
        *(("pause", pause, (pause.area,)) for pause in schedule.pause),
        *(("link fault", rule, ()) for rule in schedule.link),
    ]
    for kind, event, areas in events:
        start_s, end_s = (clock.of_fault(edge, *areas) for edge in (event.at_s, event.end_s))
        is_constant = kind == "link fault" and not event.at_s and end_s > clock.end_s
        if start_s > clock.end_s or end_s < 0 or is_constant:
            continue
        names = ", ".join(map(record.area_name, areas))
        text = f"{kind} of area{'s' * (len(areas) > 1)} {literal(names)}" if areas else kind
        font = {"size": 11, "color": MUTED}
        label = {"text": text if len(events) <= 8 else "", "textposition": "top left", "font": font}
        band = stripe(max(start_s, 0.0), min(end_s, clock.end_s), f"rgba({BANDS[kind]},0.1)")
        yield band | {"yref": "y domain", "label": label}
