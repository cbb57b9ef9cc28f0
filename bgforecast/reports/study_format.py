"""A study's scores and headings as text, in the reader's unit and with their marks for leaks and missing fits."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bgforecast.reports.numbers import MISSING, number
from bgforecast.units import mgdl_per

# A part of metrics.json.
Data = Mapping[str, Any]

METRICS = {"rmse": "RMSE", "mae": "MAE", "mape": "MAPE", "r2": "R²"}


def in_groups(items: Sequence[Any], most: int) -> list[Sequence[Any]]:
    """In groups of about equal size."""
    if not items:
        return []
    groups = math.ceil(len(items) / most)
    size = math.ceil(len(items) / groups)
    return [items[start : start + size] for start in range(0, len(items), size)]


def show(value: float | None, column: Data, unit: str, signed: bool = False) -> str:
    factor = factor_of(column, unit)
    digits = 3 if factor > 1 or column["quantity"] in ("U", "") else 2
    return number(None if value is None else value / factor, digits, signed)


def factor_of(column: Data, unit: str) -> float:
    return mgdl_per(unit) if column["quantity"] == "mg/dL" else 1.0


def heading(column: Data, unit: str) -> str:
    metric = METRICS[column["metric"]]
    label = column["label"]
    quantity = unit if column["quantity"] == "mg/dL" else column["quantity"]
    name = label if metric in label else ", ".join(filter(None, (label, metric)))
    if quantity:
        name += f" ({quantity})"
    return f"LEAKY: {name}" if _all_leak(column) else name


def label_without_metric(column: Data) -> str:
    """For what does not depend on the metric, such as a fit's time."""
    return ", ".join(part for part in column["label"].split(", ") if part != METRICS[column["metric"]])


def _all_leak(column: Data) -> bool:
    return all(entry["leaky"] for entry in column["entries"].values())


def leak_mark(column: Data, *rows: str) -> str:
    """The mark for a score whose column's heading does not already carry it."""
    leaky = any(column["entries"][row]["leaky"] for row in rows)
    return " LEAKY" if leaky and not _all_leak(column) else ""


def score_text(column: Data, row: str, unit: str) -> str:
    entry = column["entries"].get(row)
    if entry is None:
        return MISSING
    if entry["mean"] is None:
        return "no fit" if entry["incomplete"] else "no points"
    text = show(entry["mean"], column, unit)
    if entry["error"] is not None:
        text += f" ± {show(entry['error'], column, unit)}"
    if entry["incomplete"]:
        text += " †"
    return text + leak_mark(column, row)


def p_text(p: float | None) -> str:
    if p is None:
        return f"p {MISSING}"
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
