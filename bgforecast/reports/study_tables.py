"""The tables that a study's page makes of one table in its metrics.json."""

from collections.abc import Iterator, Sequence

import numpy as np

from bgforecast.cohort import natural_order
from bgforecast.config.study import EXTREMES
from bgforecast.reports.numbers import MISSING, number
from bgforecast.reports.page import Block, Table
from bgforecast.reports.study_format import (
    Data,
    heading,
    in_groups,
    label_without_metric,
    leak_mark,
    p_text,
    score_text,
    show,
)

_PAPER = "\N{EM SPACE}paper, other data"
_COSTS = (
    "The weights that gradients train, and the CPU seconds of one fit: the mean over its seeds, on whichever machine "
    "ran it. Fits made side by side share their time equally, and one that starts from a stored population fit counts "
    "only its own. A dash means that the fit is older than these records."
)


def protocols(table: Data) -> list[str]:
    used = {
        f"{'Validation' if column['part'] == 'validation' else 'Test'} scores; {entry['protocol']}.": None
        for column in table["columns"]
        for entry in column["entries"].values()
    }
    return list(used)


def score_lines(rows: Sequence[str], columns: Sequence[Data], unit: str, published: bool = False) -> list[list[str]]:
    lines = [["", *(heading(column, unit) for column in columns)]]
    for row in rows:
        lines.append([row, *(score_text(column, row, unit) for column in columns)])
        figures = [column["entries"].get(row, {}).get("published") for column in columns]
        if published and any(figure is not None for figure in figures):
            shown = (show(figure, column, unit) for figure, column in zip(figures, columns, strict=True))
            lines.append([_PAPER, *(text if text == MISSING else f"({text})" for text in shown)])
    return lines


def seed_lines(rows: Sequence[str], columns: Sequence[Data], unit: str) -> list[list[str]]:
    """A heading, and the standard deviation and range of each row that differs between seeds. Empty if none does."""
    varying = [row for row in rows if any(_varies(column["entries"].get(row)) for column in columns)]
    lines = [[row, *(_spread(column, row, unit) for column in columns)] for row in varying]
    return [["", *(heading(column, unit) for column in columns)], *lines] if lines else []


def _varies(entry: Data | None) -> bool:
    return entry is not None and len(set(entry["by_seed"])) > 1


def _spread(column: Data, row: str, unit: str) -> str:
    entry = column["entries"].get(row)
    if entry is None or entry["sd_over_seeds"] is None:
        return MISSING
    least = show(min(entry["by_seed"]), column, unit)
    greatest = show(max(entry["by_seed"]), column, unit)
    return f"{show(entry['sd_over_seeds'], column, unit)} ({least} to {greatest}){leak_mark(column, row)}"


def extremes_tables(column: Data, unit: str) -> Iterator[Table]:
    rows = []
    for row, entry in column["entries"].items():
        if entry.get("extremes"):
            values = [entry["mean"], *(entry["extremes"][name] for name in EXTREMES)]
            rows.append([row + leak_mark(column, row), *(show(value, column, unit) for value in values)])
            if "published_extremes" in entry:
                figures = [entry["published"], *entry["published_extremes"].values()]
                rows.append([_PAPER, *(f"({show(figure, column, unit)})" for figure in figures)])
    if rows:
        caption = (
            "Each person has a least and a greatest score over the seeds. These are their means over people, and their "
            f"extremes: {heading(column, unit)}."
        )
        yield Table(["", "mean", "mean of least", "least", "mean of greatest", "greatest"], rows, caption)


def cost_tables(rows: Sequence[str], columns: Sequence[Data]) -> Iterator[Table]:
    costed = [column for column in columns if any("weights" in entry for entry in column["entries"].values())]
    for some in in_groups(costed, 3):
        header = [""]
        lines = {row: [row] for row in rows if any("weights" in column["entries"].get(row, {}) for column in some)}
        for column in some:
            label = label_without_metric(column)
            header += [", ".join(filter(None, (label, what))) for what in ("weights", "training (s)")]
            for row, line in lines.items():
                entry = column["entries"].get(row, {})
                line += [number(entry.get("weights"), 0), number(entry.get("training_s"), 1)]
        yield Table(header, list(lines.values()), _COSTS)


def pooled_r2_tables(rows: Sequence[str], columns: Sequence[Data], unit: str) -> Iterator[Table]:
    if explained := [column for column in columns if column["metric"] == "r2"]:
        body = [[row, *(_pooled(column, row, unit) for column in explained)] for row in rows]
        caption = "R² pooled over people. A person's own can be far below zero where their glucose hardly varies."
        yield Table(["", *(heading(column, unit) for column in explained)], body, caption)


def _pooled(column: Data, row: str, unit: str) -> str:
    entries = column["entries"]
    return show(entries[row]["pooled"], column, unit) + leak_mark(column, row) if row in entries else MISSING


def difference_tables(columns: Sequence[Data], unit: str, with_p: bool) -> Iterator[Block]:
    caption = "Paired differences."
    if with_p:
        caption += " p: one-tailed paired t-test over people that the first is better."
    if any(len(pair["by_seed"]) > 1 for column in columns for pair in column["differences"]):
        caption += " The fraction counts the seeds in which the first is better."
    found: dict[tuple[str, str], list[str]] = {}
    for place, column in enumerate(columns):
        for pair in column["differences"]:
            cells = found.setdefault((pair["row"], pair["against"]), [MISSING] * len(columns))
            cells[place] = _difference(pair, column, unit, with_p) + leak_mark(column, pair["row"], pair["against"])
    if found:
        rows = [[f"{row} − {other}", *cells] for (row, other), cells in found.items()]
        yield Table(["", *(heading(column, unit) for column in columns)], rows, caption)


def _difference(pair: Data, column: Data, unit: str, with_p: bool) -> str:
    text = show(pair["mean"], column, unit, signed=True)
    if pair["low"] is None:
        return text
    text += f" [{show(pair['low'], column, unit)}, {show(pair['high'], column, unit)}]"
    if pair["low"] > 0 or pair["high"] < 0:
        text += "*"
    if with_p:
        text += f", {p_text(pair['p'])}"
    if len(pair["by_seed"]) > 1:
        text += f", {pair['better_seeds']}/{len(pair['by_seed'])}"
    return text


def statistics_lines(table: Data) -> list[str]:
    lines = []
    for column in table["columns"]:
        leaky = any(entry["leaky"] for entry in column["entries"].values())
        start = f"{column['label'] or 'All rows'}{' (LEAKY)' if leaky else ''}:"
        for name, test in column["tests"].items():
            if test is None or test["statistic"] is None:
                lines.append(f"{start} too few different scores for the {name} test.")
            elif name == "anova":
                value = f"F({test['df'][0]}, {test['df'][1]}) = {test['statistic']:.2f}, {p_text(test['p'])}"
                lines.append(
                    f"{start} one-way ANOVA over people and seeds, {value}; critical F {test['critical']:.2f}."
                )
            else:
                value = f"χ²({test['df'][0]}) = {test['statistic']:.2f}, {p_text(test['p'])}"
                lines.append(f"{start} Friedman's test within people, {value}.")
    return lines


def people_table(column: Data, unit: str) -> Table:
    entries = column["entries"]
    subjects = sorted({subject for entry in entries.values() for subject in entry["people"]}, key=natural_order)
    rows = [
        [subject]
        + [show(float(np.mean(entry["people"].get(subject, np.nan))), column, unit) for entry in entries.values()]
        for subject in subjects
    ]
    header = ["person", *(row + leak_mark(column, row) for row in entries)]
    return Table(header, rows, f"For each person: {heading(column, unit)}.")


def details_table(columns: Sequence[Data], unit: str) -> Table:
    rows = [
        [
            row + leak_mark(column, row),
            heading(column, unit),
            entry["chosen"] or MISSING,
            _with_error(entry["pooled"], entry["pooled_error_over_seeds"], column, unit),
            show(entry["error_over_seeds"], column, unit),
            len(entry["people"]),
            f"{entry['points']:,}",
        ]
        for column in columns
        for row, entry in column["entries"].items()
    ]
    header = ["", "", "chosen on validation", "pooled ± over seeds", "standard error over seeds", "people", "points"]
    return Table(header, rows, "Pooled scores, seeds and counts", text_columns=3, folded=True)


def _with_error(value: float | None, error: float | None, column: Data, unit: str) -> str:
    text = show(value, column, unit)
    return text if error is None else f"{text} ± {show(error, column, unit)}"
