"""From finished cells to the numbers of a study's tables, as plain data for metrics.json."""

from typing import Any

import numpy as np
import polars as pl
import torch

from bgforecast.cohort import natural_order
from bgforecast.config.study import EXTREMES, Study
from bgforecast.datamodules.splits import describe
from bgforecast.errors import InputError
from bgforecast.metrics.error_grids import ErrorGrid
from bgforecast.metrics.paired import anova, friedman, mean_and_error, paired_difference
from bgforecast.reports.boxes import box_summary
from bgforecast.reports.study_points import TablePoints
from bgforecast.signals.meal_bolus_log import amount_unit
from bgforecast.units import mgdl_per
from bgforecast.workflows.studies.cells import Cell, Store
from bgforecast.workflows.studies.entry_rows import EntryRows, load_column
from bgforecast.workflows.studies.matrix import Matrix
from bgforecast.workflows.studies.plan import AVERAGE, BASELINES, PlannedTable
from bgforecast.workflows.studies.points import absolute_errors, day_traces, moment_trace
from bgforecast.workflows.studies.scores import person_scores, pooled_score
from bgforecast.workflows.studies.spread import difference_over_seeds, extremes, over_seeds

_COPIED = {"name", "title", "note", "same_points", "by_person", "tests", "seed_boxes"}


def score_table(planned: PlannedTable, matrix: Matrix, study: Study) -> tuple[dict[str, Any], TablePoints]:
    """The table, and the points of the figures that it asks for, which stay out of metrics.json."""
    table = planned.table
    points = TablePoints()
    columns: list[dict[str, Any]] = []
    traced = {}
    for label in planned.columns:
        loaded = load_column(planned, label, matrix)
        column = _column(planned, label, loaded)
        _add_grids(column, table.parkes, loaded, points)
        columns.append(column)
        # Columns of another metric repeat the same fits and points.
        if column["metric"] != columns[0]["metric"]:
            continue
        _add_errors(column, table.error_boxes, loaded, points)
        if table.costs:
            _add_costs(column, loaded, matrix.store)
        if table.trace:
            traced[label] = loaded
    if table.trace == "moment":
        points.traces += moment_trace(traced, matrix.cohort)
    if table.trace == "day":
        points.traces += day_traces(traced)
    if table.average:
        entries = {row: _average([column["entries"][row] for column in columns]) for row in columns[0]["entries"]}
        columns.append(columns[0] | {"label": AVERAGE, "entries": entries})
    for column in columns:
        _add_spread(column, planned, study)
        _add_published(column, planned, study)
        _compare(column, planned, study)
    rows = list(dict.fromkeys(row for column in columns for row in column["entries"]))
    return table.model_dump(include=_COPIED) | {"rows": rows, "columns": columns}, points


def _column(planned: PlannedTable, label: str, loaded: dict[str, EntryRows]) -> dict[str, Any]:
    if len({(_quantity(rows), rows.score.metric) for rows in loaded.values()}) > 1:
        title = planned.table.title
        raise InputError(f"The rows of the table '{title}' differ in unit or metric. Make those its columns.")
    first = loaded[planned.rows[0]]
    baselines = BASELINES[first.config.task]
    return {
        "label": label,
        "metric": first.score.metric,
        "part": first.score.part,
        "quantity": _quantity(first),
        "entries": {row: _entry(rows) | {"baseline": row in baselines} for row, rows in loaded.items()},
    }


def _entry(rows: EntryRows) -> dict[str, Any]:
    """A person's score is the mean over seeds; `mean` and `error` are then taken over people."""
    metric = rows.score.metric
    seeds = rows.scored()
    scores = [person_scores(table, metric) for table in seeds]
    people: dict[str, list[float]] = {}
    for subject, value, _ in (row for table in scores for row in table.rows()):
        people.setdefault(subject, []).append(value)
    people = {subject: people[subject] for subject in sorted(people, key=natural_order)}
    mean, error = mean_and_error([np.mean(values) for values in people.values()])
    pooled_by_seed = [pooled_score(table, metric) for table in seeds]
    pooled, pooled_error = mean_and_error([value for value in pooled_by_seed if value is not None])
    return {
        "mean": mean,
        "error": error,
        "error_over_seeds": mean_and_error([table["value"].to_numpy().mean() for table in scores if table.height])[1],
        "pooled": pooled,
        "pooled_error_over_seeds": pooled_error,
        "points": int(scores[0]["points"].sum()) if scores else 0,
        "people": people,
        "chosen": rows.chosen,
        "incomplete": rows.incomplete,
        "leaky": bool(rows.config.split.leaks),
        "protocol": describe(rows.config.split),
    }


def _average(entries: list[dict[str, Any]]) -> dict[str, Any]:
    people = {}
    for subject in _shared_people(entries):
        scores = [entry["people"][subject] for entry in entries]
        if len(set(map(len, scores))) > 1:
            scores = [[np.mean(seeds)] for seeds in scores]
        people[subject] = np.mean(scores, axis=0).tolist()
    mean, error = mean_and_error(_by_person(entries).mean(axis=0))
    return {
        "mean": mean,
        "error": error,
        "error_over_seeds": None,
        "pooled": None,
        "pooled_error_over_seeds": None,
        "points": sum(entry["points"] for entry in entries),
        "people": people,
        "chosen": "",
        "incomplete": any(entry["incomplete"] for entry in entries),
        "leaky": any(entry["leaky"] for entry in entries),
        "protocol": entries[0]["protocol"],
        "baseline": entries[0]["baseline"],
    }


def _add_grids(column: dict[str, Any], wanted: list[str], loaded: dict[str, EntryRows], points: TablePoints) -> None:
    for row in wanted:
        entry = column["entries"].get(row)
        if entry and entry["points"] and loaded[row].config.task == "forecast":
            title = ", ".join(filter(None, (row, column["label"])))
            if entry["leaky"]:
                title += " (LEAKY PROTOCOL)"
            points.grids[title] = next(iter(loaded[row].seeds.values()))
            entry["parkes"] = _zone_shares(points.grids[title])


def _zone_shares(points: pl.DataFrame) -> dict[str, float]:
    shares = ErrorGrid("parkes")(*(torch.tensor(points[name].to_numpy()) for name in ("predicted", "observed")))
    return {zone: float(share) for zone, share in shares.items()}


def _add_errors(column: dict[str, Any], wanted: list[str], loaded: dict[str, EntryRows], points: TablePoints) -> None:
    for row in wanted:
        if row in loaded and (errors := absolute_errors(loaded[row])):
            points.errors[row, column["label"]] = errors
            column["entries"][row]["absolute_errors"] = {subject: box_summary(own) for subject, own in errors.items()}
            column["amount_unit"] = _amount_unit(loaded[row])


def _add_costs(column: dict[str, Any], loaded: dict[str, EntryRows], store: Store) -> None:
    for row, rows in loaded.items():
        if rows.cells:
            column["entries"][row] |= {name: _mean_fact(rows.cells, store, name) for name in ("weights", "training_s")}


def _mean_fact(cells: list[Cell], store: Store, name: str) -> float | None:
    """Over the cells that have it: those of earlier versions do not."""
    values = [(store.facts(cell) or {}).get(name) for cell in cells]
    return mean_and_error([value for value in values if value is not None])[0]


def _add_spread(column: dict[str, Any], planned: PlannedTable, study: Study) -> None:
    for entry in column["entries"].values():
        entry |= over_seeds(entry["people"], len(study.seed_list))
        if planned.table.extremes or planned.table.published_extremes:
            entry["extremes"] = extremes(entry["people"])


def _add_published(column: dict[str, Any], planned: PlannedTable, study: Study) -> None:
    is_glucose = column["quantity"] == "mg/dL"
    factor = mgdl_per(study.paper.unit) if study.paper and is_glucose else 1.0
    papers_extremes = planned.table.published_extremes.get(column["label"], {})
    for row, entry in column["entries"].items():
        figure = planned.published.get((row, column["label"]))
        entry["published"] = None if figure is None else figure * factor
        if row in papers_extremes:
            figures = zip(EXTREMES, papers_extremes[row], strict=True)
            entry["published_extremes"] = {name: figure * factor for name, figure in figures}


def _compare(column: dict[str, Any], planned: PlannedTable, study: Study) -> None:
    """Add the paired differences and the tests."""
    table = planned.table
    entries = column["entries"]
    # Two references are compared once, not both ways round.
    pairs = [(row, other) for n, other in enumerate(table.against) for row in entries if row not in table.against[n:]]
    column["differences"] = [
        {"row": row, "against": other} | _difference(entries[row], entries[other], column["metric"], study)
        for row, other in dict.fromkeys([*pairs, *table.pairs.items()])
        if row in entries and other in entries and not (entries[row]["baseline"] and entries[other]["baseline"])
    ]
    column["tests"] = _tests(table.tests, [entries[row] for row in planned.rows])


def _difference(entry: dict[str, Any], other: dict[str, Any], metric: str, study: Study) -> dict[str, Any]:
    lower_is_better = metric != "r2"
    own, reference = _by_person([entry, other])
    spread = difference_over_seeds(entry["people"], other["people"], len(study.seed_list), lower_is_better)
    return paired_difference(own, reference, lower_is_better) | spread


def _tests(names: list[Any], entries: list[dict[str, Any]]) -> dict[str, Any]:
    tests = {}
    if "anova" in names:
        tests["anova"] = anova([[x for values in entry["people"].values() for x in values] for entry in entries])
    if "friedman" in names:
        tests["friedman"] = friedman(_by_person(entries))
    return tests


def _quantity(rows: EntryRows) -> str:
    return {"mape": "%", "r2": ""}.get(rows.score.metric, _amount_unit(rows))


def _amount_unit(rows: EntryRows) -> str:
    return "mg/dL" if rows.config.task == "forecast" else amount_unit(str(rows.config.scenario))


def _shared_people(entries: list[dict[str, Any]]) -> list[str]:
    return [subject for subject in entries[0]["people"] if all(subject in entry["people"] for entry in entries)]


def _by_person(entries: list[dict[str, Any]]) -> np.ndarray:
    """(entries, the people that all have)."""
    shared = _shared_people(entries)
    return np.array([[np.mean(entry["people"][subject]) for subject in shared] for entry in entries])
