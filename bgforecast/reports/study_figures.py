"""The box plots and error grids that a study's page makes of one table."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from bgforecast.cohort import natural_order
from bgforecast.reports.boxes import HOW_TO_READ, MOST_BOXES, error_boxes, worst_people
from bgforecast.reports.figures import box_plot, box_plot_height, error_grid, new_figure, short
from bgforecast.reports.numbers import percent
from bgforecast.reports.page import Block, Chart, Table
from bgforecast.reports.study_format import Data, factor_of, heading, in_groups, label_without_metric, leak_mark
from bgforecast.reports.study_points import TablePoints
from bgforecast.units import mgdl_per

PANELS_ACROSS = 3
_MOST_PEOPLE_WITH_SEEDS = 24
_WHISKERS = "Boxes span the quartiles, and whiskers the 5th to the 95th percentile."

# Panel -> box -> its values.
_Panels = Mapping[str, Mapping[str, Sequence[float]]]


def people_boxes(rows: Sequence[str], columns: Sequence[Data], unit: str) -> Chart:
    figure, panels = new_figure(len(columns), height_in=box_plot_height(len(rows)), sharey=True)
    for axes, column in zip(panels, columns, strict=True):
        people = [column["entries"].get(row, {}).get("people", {}) for row in rows]
        groups = [[np.mean(seeds) / factor_of(column, unit) for seeds in each.values()] for each in people]
        names = [row + (leak_mark(column, row) if row in column["entries"] else "") for row in rows]
        box_plot(axes, names, groups, short(heading(column, unit), 90 // len(columns) + 10))
    return Chart(figure, f"Each person's score. {_WHISKERS}")


def seed_boxes(column: Data, unit: str) -> Iterator[Chart]:
    """Every seed's score for every person: in a panel for each row, and again in a panel for each person."""
    factor = factor_of(column, unit)
    rows = {
        row + leak_mark(column, row): {
            subject: [x / factor for x in seeds] for subject, seeds in entry["people"].items()
        }
        for row, entry in column["entries"].items()
    }
    everyone = sorted({subject for people in rows.values() for subject in people}, key=natural_order)
    if not everyone:
        return
    subjects = everyone[:_MOST_PEOPLE_WITH_SEEDS]
    note = _WHISKERS
    if subjects != everyone:
        note += f" Only the first {len(subjects)} people are drawn singly."
    label = heading(column, unit)
    by_row = {row: {subject: people.get(subject, []) for subject in subjects} for row, people in rows.items()}
    yield _panels(by_row, label, f"Each person's seeds, in a panel for each row: {label}. {note}")
    by_person = {"everyone": {row: [x for seeds in people.values() for x in seeds] for row, people in rows.items()}}
    for subject in subjects:
        by_person[f"subject {subject}"] = {row: people.get(subject, []) for row, people in rows.items()}
    caption = f"Each row's seeds, in a panel for each person with its own scale: {label}. {note}"
    yield _panels(by_person, label, caption, same_scale=False)


def _panels(panels: _Panels, label: str, caption: str, same_scale: bool = True) -> Chart:
    across = min(PANELS_ACROSS, len(panels))
    down = math.ceil(len(panels) / across)
    boxes = max(map(len, panels.values()))
    height_in = 0.3 + down * (box_plot_height(boxes) - 0.5)
    figure, all_axes = new_figure(across, down, height_in, sharex=same_scale, sharey=True)
    for axes, (title, groups) in zip(all_axes, panels.items(), strict=False):
        box_plot(axes, list(groups), list(groups.values()), "")
        axes.set_title(short(title, 34), fontsize=10)
        axes.tick_params(labelbottom=True)
    for axes in all_axes[len(panels) :]:
        axes.set_visible(False)
    figure.supxlabel(short(label, 100), fontsize=10)
    return Chart(figure, caption)


def absolute_error_boxes(columns: Sequence[Data], points: TablePoints, unit: str) -> Iterator[Chart]:
    by_label = {column["label"]: column for column in columns}
    for keys in in_groups(list(points.errors), 2):
        people = max(len(points.errors[key]) for key in keys)
        figure, panels = new_figure(len(keys), height_in=box_plot_height(min(people, MOST_BOXES)))
        for axes, (row, label) in zip(panels, keys, strict=True):
            column = by_label[label]
            is_glucose = column["amount_unit"] == "mg/dL"
            factor = mgdl_per(unit) if is_glucose else 1.0
            errors = {subject: own / factor for subject, own in worst_people(points.errors[row, label]).items()}
            error_boxes(axes, errors, f"absolute error ({unit if is_glucose else column['amount_unit']})")
            title = short(", ".join(filter(None, (row, label_without_metric(column)))), 46)
            axes.set_title(f"LEAKY: {title}" if column["entries"][row]["leaky"] else title, fontsize=10)
        caption = f"Each person's absolute errors, over the seeds that the row scores. {HOW_TO_READ}"
        if people > MOST_BOXES:
            caption += f" Only the {MOST_BOXES} people with the largest RMSE are drawn."
        yield Chart(figure, caption)


def parkes_grids(columns: Sequence[Data], grids: Mapping[str, pl.DataFrame], unit: str) -> Iterator[Block]:
    for titles in in_groups(list(grids), 2):
        figure, panels = new_figure(2, height_in=4.2)
        for axes, title in zip(panels, titles, strict=False):
            error_grid(axes, "parkes", grids[title]["observed"], grids[title]["predicted"], unit)
            axes.set_title(short(title, 50))
        panels[-1].set_visible(len(titles) == 2)
        yield Chart(figure, f"Parkes error grid of the first seed: {'; '.join(titles)}.")
    shares = [
        [row, column["label"] + (" LEAKY" if entry["leaky"] else ""), *map(percent, entry["parkes"].values())]
        for column in columns
        for row, entry in column["entries"].items()
        if "parkes" in entry
    ]
    if shares:
        yield Table(["", "", *"ABCDE"], shares, "Share of points in each Parkes zone.", text_columns=2)
