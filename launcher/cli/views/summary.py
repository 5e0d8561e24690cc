"""The closing summary of a run."""

from launcher.files.text import counted
from launcher.outputs.results.result import Result


def summary(result: Result) -> str:
    unit = f" {result.unit}".rstrip()
    where = " in the other areas" if result.degraded_areas else ""
    rows = {
        "algorithm": _method(result),
        "time": _time(result),
        "frames": _frames(result),
        "packets": _packets(result),
        "cost": _cost(result),
        "optimum": _if_known(result.distance, f"{unit} from the central solution"),
        "error": _if_known(result.error, f"{unit} against the truth{where}"),
        "fit": result.fit,
        "files": str(result.folder or ""),
    }
    lines = [f"  {name:<10}{text}" for name, text in rows.items() if text]
    warnings = [f"warning: {warning}" for warning in result.warnings]
    return "\n".join([f"{result.status}: {result.reason}", *lines, *warnings])


def _method(result: Result) -> str:
    step = result.settings["step_used"]
    with_step = "" if step is None else f" with step {step:.3g}"
    areas = f"{len(result.areas)} area{'s' * (len(result.areas) > 1)}"
    return f"{result.algorithm}{with_step}, {result.settings['cost']} cost, {areas}"


def _time(result: Result) -> str:
    if result.rounds is not None:
        return f"{result.rounds} rounds, simulated in {result.wall_s:.2f} s"
    solving = "" if result.solve_s is None else f", {result.solve_s:.2f} s of it solving"
    return f"{result.wall_s:.2f} s{solving}"


def _frames(result: Result) -> str:
    if not (count := sum((result.frames or {}).values())):
        return ""
    seconds = result.wall_s if result.rounds is not None else result.solve_s
    rate = f", {count / seconds:,.1f} a second" if seconds and count > 1 else ""
    return f"{count:,}{rate}; {counted(result.outliers or 0, 'reading')} flagged"


def _packets(result: Result) -> str:
    if result.loss is None:
        return ""
    offered = sum(link.received + link.dropped for link in result.links)
    text = f"{result.loss:.1%} loss seen in {offered:,}"
    if rejected := sum(area.rejected for area in result.areas):
        text += f"; {rejected:,} unusable"
    if restarts := sum(area.restarts for area in result.areas):
        text += f"; {restarts} agent restart{'s' * (restarts > 1)}"
    return text


def _cost(result: Result) -> str:
    if result.cost is None or result.initial_cost is None:
        return ""
    return f"{result.cost:.9g}, from {result.initial_cost:.6g} at the start"


def _if_known(distance: float | None, words: str) -> str:
    return "" if distance is None else f"{distance:.1e}{words}"
