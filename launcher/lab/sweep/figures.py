"""A sweep's figures. Only this module needs matplotlib."""

import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from launcher.files.atomic import write_atomically
from launcher.lab.sweep.experiments import AXES, Experiment, Point
from launcher.lab.sweep.summary import Band, Ensemble, band_of

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#000000")
DASHES = ("-", "--", "-.", ":")
STYLE = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "grid.alpha": 0.3,
    "legend.fontsize": 9,
}
PANEL_INCHES = 5.6, 4.2
LEGEND_CHARACTERS = 70
DPI = 130
ROWS_PER_FILE = 6
# Below this, a difference of two costs is rounding.
FLOOR = 1e-14


def draw(experiment: Experiment, ensembles: Sequence[Ensemble], folder: Path) -> list[Path]:
    paths = []
    with matplotlib.style.context(STYLE):
        if experiment.kind == "stability":
            figures = iter([_stability(ensembles)])
        else:
            figures = _costs(ensembles, by_bytes=experiment.kind == "traffic")
        for number, figure in enumerate(figures, 1):
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=DPI)
            paths.append(folder / f"{experiment.name}{f'-{number}' * (number > 1)}.png")
            write_atomically(paths[-1], image.getvalue())
    return paths


def _panels(rows: int, columns: int, footnote: str) -> tuple[Figure, list[list[Axes]]]:
    width, height = PANEL_INCHES
    figure = Figure((width * columns, height * rows), layout="constrained")
    figure.supxlabel(footnote, fontsize=8, color="dimgrey")
    return figure, figure.subplots(rows, columns, squeeze=False).tolist()


def _setting(point: Point, axis: str) -> str:
    if axis == "areas":
        return f"N = {point.areas}"
    if axis == "step":
        return f"ε = {point.step}"
    return f"{100 * point.loss:g}% loss" if axis == "loss" else point.algorithm


def _costs(ensembles: Sequence[Ensemble], by_bytes: bool) -> Iterator[Figure]:
    """A line for each value of the longest axis, and a row for each combination of the others."""
    lines = max(AXES, key=lambda axis: len({getattr(each.point, axis) for each in ensembles}))
    runs = len(ensembles[0].curves)
    footnote = f"Median and 10th to 90th percentile of {runs} runs, less any that diverged"
    groups: dict[str, list[Ensemble]] = {}
    for ensemble in ensembles:
        settings = [_setting(ensemble.point, axis) for axis in AXES if axis != lines]
        groups.setdefault(", ".join([ensemble.point.source.name, *settings]), []).append(ensemble)
    for first in range(0, len(groups), ROWS_PER_FILE):
        titles = list(groups)[first : first + ROWS_PER_FILE]
        figure, rows = _panels(len(titles), 1 + by_bytes, footnote)
        for title, panels in zip(titles, rows, strict=True):
            _cost_row(panels, groups[title], lines)
            panels[0].set_title(title, loc="left", parse_math=False)
        yield figure


def _cost_row(panels: Sequence[Axes], ensembles: Sequence[Ensemble], lines: str) -> None:
    bands = [band_of(ensemble) for ensemble in ensembles]
    styles = zip(itertools.cycle(COLOURS), itertools.cycle(DASHES))
    for ensemble, band, (colour, dash) in zip(ensembles, bands, styles, strict=False):
        label = _setting(ensemble.point, lines) + _failures(ensemble)
        low, middle, high = np.maximum([band.p10, band.median, band.p90], FLOOR)
        for panel, x in zip(panels, (band.rounds, band.sent_bytes / 1000), strict=False):
            panel.plot(x, middle, color=colour, linestyle=dash, label=label)
            panel.fill_between(x, low, high, color=colour, alpha=0.12, linewidth=0)
    for panel, name in zip(panels, ("Round", "kB sent by all areas"), strict=False):
        panel.set(xlabel=name, ylabel="(J − J*) / (J₀ − J*)", xmargin=0)
        _scale_costs(panel, bands)
    labels = panels[0].get_legend_handles_labels()[1]
    columns = min(len(labels), max(1, LEGEND_CHARACTERS // (max(map(len, labels)) + 8)))
    panels[0].legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=columns, frameon=False)


def _failures(ensemble: Ensemble) -> str:
    counts = {"diverged": ensemble.count("diverged"), "ended above J₀": ensemble.overshot}
    said = ", ".join(f"{count} {what}" for what, count in counts.items() if count)
    return f" ({said})" if said else ""


def _scale_costs(panel: Axes, bands: Sequence[Band]) -> None:
    """Show the descent. A curve that blows up leaves by the top."""
    least = min(float(band.p10.min()) for band in bands)
    if least < 0.02:
        panel.set(yscale="log", ylim=(max(least, FLOOR), 3))
    elif least < 1:
        margin = 0.05 * (1 - least)
        panel.set_ylim(least - margin, 1 + margin)
    else:
        panel.set_yscale("log")


def _stability(ensembles: Sequence[Ensemble]) -> Figure:
    sources = list(dict.fromkeys(ensemble.point.source for ensemble in ensembles))
    footnote = f"Median of {len(ensembles[0].limits)} seeds; bands from the least to the greatest"
    figure, (panels,) = _panels(1, len(sources), footnote)
    for panel, source in zip(panels, sources, strict=True):
        ours = [ensemble for ensemble in ensembles if ensemble.point.source == source]
        bounded = [s for s in ours if s.point.search and s.point.search.bounded]
        free = [s for s in ours if s.point.search and not s.point.search.bounded]
        _limits(panel, free, "largest stable ε", COLOURS[0], "o-")
        if bounded:
            _limits(panel, bounded, "the same, with the lead bounded", COLOURS[1], "x--")
        losses = [s.point.loss for s in free]
        steps = [np.median([limit.step for limit in s.limits]) for s in free]
        panel.plot(losses, steps, "s-.", color=COLOURS[2], label="--step auto")
        point = ours[0].point
        cost = point.cost if point.cost == "wls" else f"{point.cost}, {point.curvature} curvature"
        panel.set_title(f"{source.name}, {point.algorithm}, N = {point.areas}, {cost}", loc="left")
        panel.set(xlabel="Packet loss", ylabel="Step ε")
        bottom, top = panel.get_ylim()
        if max(steps) < top / 10:
            panel.set_yscale("log")
        else:
            panel.set_ylim(min(bottom, 0), top)
        panel.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        panel.legend()
    return figure


def _limits(
    panel: Axes, ensembles: Sequence[Ensemble], label: str, colour: str, style: str
) -> None:
    losses = [ensemble.point.loss for ensemble in ensembles]
    # A search that found no stable step counts as 0.
    steps = [[limit.largest_stable or 0.0 for limit in each.limits] for each in ensembles]
    least, middle, most = np.percentile(steps, [0, 50, 100], axis=1)
    panel.plot(losses, middle, style, color=colour, label=label)
    panel.fill_between(losses, least, most, color=colour, alpha=0.12, linewidth=0)
