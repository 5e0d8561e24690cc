"""Bundles of earlier formats, brought up to date as plain JSON data."""

from typing import Any

import msgspec

from agents.equations.metering import NO_NODE
from agents.messages.stages import Stage, estimation_stages, for_frames
from agents.numerics.penalties import Penalty


def from_format_2(bundle: dict[str, Any]) -> None:
    """Format 2 gave flags in place of stages, and rows in place of masks."""
    task = bundle["task"]
    if (passes := task.get("passes")) is None:
        return
    stages = estimation_stages(
        msgspec.convert(task["method"]["penalty"], Penalty),
        is_linear=passes["is_linear"],
        is_polar=task["model"]["type"] == "phasor",
        has_residuals=passes["has_residuals"],
        dc_start=task["method"]["dc_start"],
        tests_meters=passes["outlier_threshold"] is not None,
        rejects_outliers=passes["rejects_outliers"],
    )
    if "tracking" in task and passes["is_linear"]:
        stages = for_frames(stages, is_linear=True, chooses_earthing=False)
    passes["stages"] = msgspec.to_builtins([*[Stage("common_turn")] * passes["turns"], *stages])
    if "tracking" in task:
        metering = task["tracking"]["metering"]
        own_nodes = _parked_nodes(task["model"], metering)
        metering["own_nodes"] = [own_nodes.get(k, NO_NODE) for k in range(task["own"])]
        metering["format_2"], metering["tie_rows"] = metering["assumptions"], []


def _parked_nodes(model: dict[str, Any], metering: dict[str, Any]) -> dict[int, int]:
    """The node of each variable that has a parked row."""
    nodes = {row: metering["row_nodes"][row] for row in metering["assumptions"]["parked_rows"]}
    if model["type"] == "linear":
        entries = list(zip(model["rows"], model["columns"], strict=True))
    else:
        parts = model["magnitudes"], model["angles"]
        entries = [(row, part[model["sites"][row]]) for row in nodes for part in parts]
    return {variable: nodes[row] for row, variable in entries if row in nodes}
