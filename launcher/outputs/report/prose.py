"""The parts of the page that are words and tables, as HTML. All the run's text is escaped here."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from html import escape

from launcher.files.text import counted, plural
from launcher.outputs.report.figure import number
from launcher.outputs.report.record import Record
from launcher.outputs.report.repeat_command import repeat_command

MAX_SUSPECTS = 200
STATUS_WORDS = {
    "converged": "Converged",
    "not_converged": "Not converged",
    "diverged": "Diverged",
    "degraded": "Degraded",
}
NAME_COLUMNS = ("bus", "sensor", "phase", "type", "to_bus", "to_sensor", "circuit", "axis")
NUMBER_COLUMNS = {
    "value": ("measured", ".6g"),
    "estimate": ("estimated", ".6g"),
    "sigma": ("σ", ".3g"),
    "residual": ("residual (σ)", "+.1f"),
    "normalised": ("normalised", "+.1f"),
}


def verdict(record: Record, so_far: str) -> str:
    """`so_far` says what there is of a run that has not finished."""
    if (outcome := record.outcome) is None:
        status, word = "unfinished", "Unfinished"
        reason = f"the run was cut off or is still going, {so_far}"
    else:
        status, word, reason = outcome.status, STATUS_WORDS[outcome.status], outcome.reason
    return f'<h1 id="verdict" class="{status}"><b>{word}:</b> {escape(reason)}.</h1>'


def subject(record: Record) -> str:
    setup = record.setup
    # A custom cost takes a penalty only if it is made of residuals.
    own = record.sketch.kind == "custom" and not record.residuals
    cost = "custom" if own else setup.settings.get("cost")
    parts = [
        counted(len(set(record.sketch.labels)), record.noun),
        counted(len(setup.area_names), "area"),
        f"{setup.settings.get('algorithm')}, {cost} cost",
        *["simulated"] * setup.simulated,
    ]
    return f"<b>{escape(setup.name)}</b> · {escape(' · '.join(parts))}"


def headline_figures(record: Record) -> dict[str, str]:
    figures = {}
    if (outcome := record.outcome) is not None:
        if outcome.rounds is not None:
            figures["rounds"] = f"{outcome.rounds:,}"
        elif outcome.solve_s is not None:
            figures["solving"] = f"{outcome.solve_s:.2f} s"
        if outcome.cost is not None:
            figures["final cost"] = f"{outcome.cost:.6g}"
        where = ", other areas" * bool(outcome.degraded_areas)
        distances = {"from the optimum": outcome.distance, f"from the truth{where}": outcome.error}
        for name, distance in distances.items():
            if distance is not None:
                figures[name] = f"{distance:.1e} {record.setup.unit}"
    if record.offered:
        figures[f"of {record.offered:,} packets lost"] = f"{record.dropped / record.offered:.1%}"
    tallies = {"suspect measurement": len(record.suspects)} if _is_judged(record) else {}
    if record.checks:
        tallies["unchecked meter"] = len(record.unchecked)
    if record.unobserved:
        tallies["unobserved bus"] = len({record.vertices[row] for row in record.unobserved})
    return figures | {plural(noun, count): f"{count:,}" for noun, count in tallies.items()}


def figure_list(figures: Mapping[str, str]) -> str:
    return "".join(f"<li><b>{escape(x)}</b>{escape(name)}</li>" for name, x in figures.items())


def remarks(record: Record) -> str:
    outcome = record.outcome
    warnings, fit = (outcome.warnings, outcome.fit) if outcome else ([], "")
    notes = [("Note", note) for note in record.setup.notes] + [("Fit", fit)] * bool(fit)
    return "".join(
        f'<li class="{kind.lower()}"><b>{kind}:</b> {escape(text)}</li>'
        for kind, text in [*(("Warning", warning) for warning in warnings), *notes]
    )


def command(record: Record) -> str:
    """A line may break between flags, but not at a hyphen."""
    pieces = re.split(" (?=--)", repeat_command(record))
    return " ".join(f"<span>{escape(piece)}</span>" for piece in pieces)


def suspects(record: Record) -> str:
    if record.sketch.kind == "custom":
        return ""
    count, table = len(record.suspects), ""
    if not _is_judged(record):
        caption = "Only a converged estimate can tell which measurements are wrong."
    elif not count:
        caption = f"None of the {len(record.residuals):,} measurements is suspect."
    else:
        caption = f"{count:,} of {len(record.residuals):,} measurements, the worst first."
        if count > MAX_SUSPECTS:
            caption += f" Here are {MAX_SUSPECTS}; residuals.csv has them all."
        table = _suspects_table(record)
    return meters_section("Suspect measurements", caption, table)


def _suspects_table(record: Record) -> str:
    rows = record.suspects[:MAX_SUSPECTS]
    columns = {}
    for name in NAME_COLUMNS:
        texts = record.residuals.texts(name)
        if any(texts[row] for row in rows):
            columns[name.replace("_", " ")] = [texts[row] for row in rows]
    for name, (heading, form) in NUMBER_COLUMNS.items():
        source = record.checks if name == "normalised" else record.residuals
        if source:
            columns[heading] = [number(value, form) for value in source.numbers(name)[rows]]
    return html_table(columns, [heading for heading, _ in NUMBER_COLUMNS.values()])


def meters_section(heading: str, caption: str, table: str) -> str:
    return f'<section id="suspects"><h2>{heading}</h2><p>{caption}</p>{table}</section>'


def html_table(columns: Mapping[str, Sequence[str]], numeric: Collection[str]) -> str:
    """`columns` are plain text, by heading. The `numeric` ones are set to the right."""
    styles = [' class="number"' * (heading in numeric) for heading in columns]

    def row(tag: str, texts: Iterable[str]) -> str:
        cells = (f"<{tag}{s}>{escape(text)}</{tag}>" for s, text in zip(styles, texts, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(row("td", texts) for texts in zip(*columns.values(), strict=True))
    table = f"<table><thead>{row('th', columns)}</thead><tbody>{body}</tbody></table>"
    return f'<div class="scroll" tabindex="0">{table}</div>'


def _is_judged(record: Record) -> bool:
    return record.converged and "outlier" in record.residuals
