"""The page of a tracked run. `prose` escapes all the run's text."""

from pathlib import Path

from launcher.files.tables import cell_text
from launcher.files.text import counted
from launcher.outputs.report import prose
from launcher.outputs.report.page import fill
from launcher.outputs.report.record import Record
from launcher.outputs.report.tracked.figures import frame_statuses, voltage_band, voltage_map
from launcher.outputs.report.tracked.history import (
    FlagTally,
    FrameBins,
    read_bins,
    read_flagged,
    read_voltages,
)
from launcher.outputs.report.traffic import traffic

MAX_METERS = 50


def render_tracked(record: Record, folder: Path) -> bytes:
    sketch, bins = record.sketch, read_bins(folder)
    every = record.setup.settings.get("record_every")
    recorded = bins.frames // (every if isinstance(every, int) and every > 0 else 1)
    voltages = read_voltages(folder, len(sketch.labels), recorded)
    figures = [
        voltage_band(sketch, voltages),
        voltage_map(sketch, voltages),
        frame_statuses(bins),
        traffic(record),
    ]
    so_far, headline = f"after {counted(bins.frames, 'frame')}", _headline_figures(record, bins)
    suspects = _flagged_meters(read_flagged(folder), bins.frames)
    return fill(record, so_far, headline, figures, suspects)


def _headline_figures(record: Record, bins: FrameBins) -> dict[str, str]:
    span = f", {bins.times[0]} to {bins.last_time}" if bins.frames > 1 else ""
    figures = {f"frame{'s' * (bins.frames != 1)}{span}": f"{bins.frames:,}"}
    for status, count in bins.counts.items():
        if count or status == "converged":
            figures[status.replace("_", " ")] = f"{count:,}"
    if record.outcome and record.outcome.solve_s and not record.setup.simulated:
        figures["frames a second"] = f"{bins.frames / record.outcome.solve_s:,.1f}"
    if record.offered:
        figures["of packets lost"] = f"{record.dropped / record.offered:.1%}"
    return figures


def _flagged_meters(flagged: FlagTally, frames: int) -> str:
    caption, table = "No meter was flagged in any frame.", ""
    if count := len(flagged.counts):
        caption = f"{count:,} meter{'s were' if count > 1 else ' was'} flagged."
        if count > MAX_METERS:
            caption += f" Here are the {MAX_METERS} flagged most."
        if flagged.share_read < 1:
            caption += f" All this is judged from an even {flagged.share_read:.2%} of outliers.csv."
        table = _table(flagged, frames)
    return prose.meters_section("Meters flagged most", caption, table)


def _table(flagged: FlagTally, frames: int) -> str:
    ids = [name for name, _ in flagged.counts.most_common(MAX_METERS)]
    counts = [min(round(flagged.counts[name] / flagged.share_read), frames) for name in ids]
    columns = {
        "meter": [cell_text(name) for name in ids],
        "frames": [f"{count:,}" for count in counts],
        "share": [f"{count / max(frames, 1):.1%}" for count in counts],
        "worst (σ)": [f"{flagged.worst[name]:+.1f}" for name in ids],
        "first": [cell_text(flagged.first_times[name]) for name in ids],
        "last": [cell_text(flagged.last_times[name]) for name in ids],
    }
    return prose.html_table(columns, numeric=("frames", "share", "worst (σ)"))
