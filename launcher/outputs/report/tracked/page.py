"""The page of a tracked run. All the run's text is escaped here."""

from html import escape
from pathlib import Path

from launcher.files.tables import cell_text
from launcher.outputs.report.page import fill
from launcher.outputs.report.prose import STATUS_WORDS
from launcher.outputs.report.record import Record
from launcher.outputs.report.tracked.figures import frame_statuses, voltage_band, voltage_map
from launcher.outputs.report.tracked.history import (
    FlagTally,
    Stretches,
    read_flagged,
    read_stretches,
    read_voltages,
)
from launcher.outputs.report.traffic import traffic

MAX_METERS = 50


def render_tracked(record: Record, folder: Path) -> bytes:
    sketch, stretches = record.sketch, read_stretches(folder)
    every = record.setup.settings.get("record_every")
    recorded = stretches.frames // (every if isinstance(every, int) and every > 0 else 1)
    voltages = read_voltages(folder, len(sketch.labels), recorded)
    figures = [
        voltage_band(sketch, voltages),
        voltage_map(sketch, voltages),
        frame_statuses(stretches),
        traffic(record),
    ]
    return fill(
        record,
        figures,
        verdict=_verdict(record, stretches),
        headline_figures=_headline_figures(record, stretches),
        suspects=_flagged_meters(read_flagged(folder), stretches.frames),
    )


def _verdict(record: Record, stretches: Stretches) -> str:
    if (outcome := record.outcome) is None:
        status, word = "unfinished", "Unfinished"
        frames = f"{stretches.frames:,} frame{'s' * (stretches.frames != 1)}"
        reason = f"the run was cut off or is still going, after {frames}"
    else:
        status, word, reason = outcome.status, STATUS_WORDS[outcome.status], outcome.reason
    return f'<h1 id="verdict" class="{status}"><b>{word}:</b> {escape(reason)}.</h1>'


def _headline_figures(record: Record, stretches: Stretches) -> str:
    span = f", {stretches.times[0]} to {stretches.last_time}" if stretches.frames > 1 else ""
    figures = {f"frame{'s' * (stretches.frames != 1)}{span}": f"{stretches.frames:,}"}
    for status, count in stretches.counts.items():
        if count or status == "converged":
            figures[status.replace("_", " ")] = f"{count:,}"
    if record.outcome and record.outcome.solve_s and not record.setup.simulated:
        figures["frames a second"] = f"{stretches.frames / record.outcome.solve_s:,.1f}"
    dropped = sum(link.dropped for link in record.links)
    if offered := dropped + sum(link.received for link in record.links):
        figures["of packets lost"] = f"{dropped / offered:.1%}"
    return "".join(f"<li><b>{text}</b>{escape(name)}</li>" for name, text in figures.items())


def _flagged_meters(flagged: FlagTally, frames: int) -> str:
    caption, table = "No meter was flagged in any frame.", ""
    if count := len(flagged.counts):
        caption = f"{count:,} meter{'s were' if count > 1 else ' was'} flagged."
        if count > MAX_METERS:
            caption += f" Here are the {MAX_METERS} flagged most."
        if flagged.share_read < 1:
            caption += f" All this is judged from an even {flagged.share_read:.2%} of outliers.csv."
        table = f'<div class="scroll" tabindex="0">{_table(flagged, frames)}</div>'
    return f'<section id="suspects"><h2>Meters flagged most</h2><p>{caption}</p>{table}</section>'


def _table(flagged: FlagTally, frames: int) -> str:
    rows = []
    for name, seen in flagged.counts.most_common(MAX_METERS):
        count = min(round(seen / flagged.share_read), frames)
        numbers = f"{count:,}", f"{count / max(frames, 1):.1%}", f"{flagged.worst[name]:+.1f}"
        texts = name, flagged.first_times[name], flagged.last_times[name]
        meter, *times = (f"<td>{escape(cell_text(text))}</td>" for text in texts)
        cells = [meter, *(f'<td class="number">{text}</td>' for text in numbers), *times]
        rows.append(f"<tr>{''.join(cells)}</tr>")
    numbered = (f'<th class="number">{name}</th>' for name in ("frames", "share", "worst (σ)"))
    head = f"<tr><th>meter</th>{''.join(numbered)}<th>first</th><th>last</th></tr>"
    return f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>"
