"""From finished cells to the numbers of a study's tables, as plain data for metrics.json."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import torch

from bgforecast.cohort import natural_order
from bgforecast.config import Config
from bgforecast.config.study import Score, Study
from bgforecast.datamodules.splits import describe
from bgforecast.errors import InputError
from bgforecast.metrics.error_grids import ErrorGrid
from bgforecast.metrics.paired import anova, friedman, mean_and_error, paired_difference
from bgforecast.metrics.rows import IS_NIGHT
from bgforecast.signals.meal_bolus_log import amount_unit
from bgforecast.units import mgdl_per
from bgforecast.workflows.studies.matrix import Matrix
from bgforecast.workflows.studies.plan import AVERAGE, BASELINES, PlannedTable, TableEntry
from bgforecast.workflows.studies.scores import best_seeds, on_same_points, person_scores, pooled_score


@dataclass(frozen=True)
class _Rows:
    """An entry's predictions: a table for each seed that finished, under its place among the seeds."""

    config: Config
    score: Score
    seeds: dict[int, pl.DataFrame]
    validation: dict[int, pl.DataFrame]
    chosen: str = ""
    incomplete: bool = False


def score_table(planned: PlannedTable, matrix: Matrix, study: Study) -> tuple[dict[str, Any], dict[str, pl.DataFrame]]:
    """The table, and the points of each error grid that it asks for."""
    table = planned.table
    grids: dict[str, pl.DataFrame] = {}
    columns: list[dict[str, Any]] = []
    for label in planned.columns:
        column, own_grids = _column(planned, label, matrix)
        columns.append(column)
        grids |= own_grids
    if table.average:
        entries = {row: _average([column["entries"][row] for column in columns]) for row in columns[0]["entries"]}
        columns.append(columns[0] | {"label": AVERAGE, "entries": entries})
    for column in columns:
        _compare(column, planned, mgdl_per(study.paper.unit) if study.paper else 1.0)
    summary = table.model_dump(include={"name", "title", "note", "same_points", "by_person", "tests"})
    rows = list(dict.fromkeys(row for column in columns for row in column["entries"]))
    return summary | {"rows": rows, "columns": columns}, grids


def _column(planned: PlannedTable, label: str, matrix: Matrix) -> tuple[dict[str, Any], dict[str, pl.DataFrame]]:
    """One column's scores, and the points of its error grids by title."""
    table = planned.table
    loaded = {row: _load(planned.entries[row, label], matrix) for row in planned.rows}
    config = loaded[planned.rows[0]].config
    score = loaded[planned.rows[0]].score
    if len({(_quantity(rows.config, rows.score), rows.score.metric) for rows in loaded.values()}) > 1:
        raise InputError(f"The rows of the table '{table.title}' differ in unit or metric. Make those its columns.")
    if table.same_points:
        loaded = _on_same_points(loaded)
        loaded |= {name: rows for name, rows in _baselines(loaded).items() if name not in loaded}
    entries = {row: _entry(rows) | {"baseline": row in BASELINES[config.task]} for row, rows in loaded.items()}
    grids = {}
    for row in table.parkes:
        if row in entries and entries[row]["points"] and config.task == "forecast":
            title = ", ".join(filter(None, (row, label)))
            if entries[row]["leaky"]:
                title += " (LEAKY PROTOCOL)"
            grids[title] = next(iter(loaded[row].seeds.values()))
            entries[row]["parkes"] = _zone_shares(grids[title])
    head = {"label": label, "metric": score.metric, "part": score.part, "quantity": _quantity(config, score)}
    return head | {"entries": entries}, grids


def _compare(column: dict[str, Any], planned: PlannedTable, paper_mgdl: float) -> None:
    """Add the paper's figures, the paired differences and the tests."""
    table = planned.table
    entries = column["entries"]
    factor = paper_mgdl if column["quantity"] == "mg/dL" else 1.0
    for row, entry in entries.items():
        figure = planned.published.get((row, column["label"]))
        entry["published"] = None if figure is None else figure * factor
    # Two references are compared once, not both ways round.
    pairs = [(row, other) for n, other in enumerate(table.against) for row in entries if row not in table.against[n:]]
    column["differences"] = [
        {"row": row, "against": other} | _difference(entries[row], entries[other], column["metric"])
        for row, other in dict.fromkeys([*pairs, *table.pairs.items()])
        if row in entries and other in entries and not (entries[row]["baseline"] and entries[other]["baseline"])
    ]
    column["tests"] = _tests(table.tests, [entries[row] for row in planned.rows])


def _average(entries: list[dict[str, Any]]) -> dict[str, Any]:
    subjects = [subject for subject in entries[0]["people"] if all(subject in entry["people"] for entry in entries)]
    means = _by_person(entries).mean(axis=0)
    mean, error = mean_and_error(means)
    return entries[0] | {
        "mean": mean,
        "error": error,
        "error_over_seeds": None,
        "pooled": None,
        "points": sum(entry["points"] for entry in entries),
        "people": {subject: [float(own)] for subject, own in zip(subjects, means, strict=True)},
        "chosen": "",
        "incomplete": any(entry["incomplete"] for entry in entries),
        "leaky": any(entry["leaky"] for entry in entries),
    }


def _load(entry: TableEntry, matrix: Matrix) -> _Rows:
    score = entry.score
    store = matrix.store
    cells = {name: [matrix.cells_of(config) for config in configs] for name, configs in entry.candidates.items()}

    def error(name: str) -> float:
        facts = [store.facts(cell) for seed in cells[name] for cell in seed]
        return float(np.mean([each["validation_error"] if each else np.inf for each in facts]))

    chosen = min(cells, key=error) if len(cells) > 1 else next(iter(cells))
    unfinished = matrix.failures | matrix.skipped
    finished = [[cell for cell in seed if cell.key not in unfinished] for seed in cells[chosen]]

    def read(part: str, horizon_min: int | None) -> dict[int, pl.DataFrame]:
        return {
            place: pl.concat([store.rows(cell, part, horizon_min) for cell in seed], how="diagonal")
            for place, seed in enumerate(finished)
            if seed
        }

    seeds = read(score.part, score.horizon_min)
    if score.night:
        seeds = {place: rows.filter(IS_NIGHT) for place, rows in seeds.items()}
    validation = read("validation", None) if score.seeds == "best" else {}
    return _Rows(entry.candidates[chosen][0], score, seeds, validation, chosen, finished != cells[chosen])


def _on_same_points(loaded: dict[str, _Rows]) -> dict[str, _Rows]:
    """Seed by seed, since a split may follow the seed."""
    kept: dict[str, dict[int, pl.DataFrame]] = {row: {} for row in loaded}
    for place in sorted({place for rows in loaded.values() for place in rows.seeds}):
        have = [row for row, rows in loaded.items() if place in rows.seeds]
        for row, rows in zip(have, on_same_points([loaded[row].seeds[place] for row in have]), strict=True):
            kept[row][place] = rows
    return {row: replace(rows, seeds=kept[row]) for row, rows in loaded.items()}


def _baselines(loaded: dict[str, _Rows]) -> dict[str, _Rows]:
    fullest = max(loaded.values(), key=lambda rows: len(rows.seeds))
    score = fullest.score.model_copy(update={"seeds": "mean"})
    return {
        name: _Rows(
            fullest.config,
            score,
            {place: rows.with_columns(predicted=column) for place, rows in fullest.seeds.items()},
            {},
        )
        for name, column in BASELINES[fullest.config.task].items()
    }


def _entry(rows: _Rows) -> dict[str, Any]:
    """A person's score is the mean over seeds; `mean` and `error` are then taken over people."""
    score = rows.score
    seeds = [table for table in rows.seeds.values() if table.height]
    if score.seeds == "best" and len(seeds) == len(rows.validation) > 0:
        best = best_seeds(list(rows.validation.values()), pl.concat(seeds)["subject"].unique().to_list())
        chosen = pl.col("subject").replace_strict(best)
        seeds = [pl.concat([table.filter(chosen == place) for place, table in enumerate(seeds)])]
    scores = [person_scores(table, score.metric) for table in seeds]
    people: dict[str, list[float]] = {}
    for subject, value, _ in (row for table in scores for row in table.rows()):
        people.setdefault(subject, []).append(value)
    people = {subject: people[subject] for subject in sorted(people, key=natural_order)}
    mean, error = mean_and_error([np.mean(values) for values in people.values()])
    pooled = [pooled_score(table, score.metric) for table in seeds]
    return {
        "mean": mean,
        "error": error,
        "error_over_seeds": mean_and_error([table["value"].to_numpy().mean() for table in scores if table.height])[1],
        "pooled": mean_and_error([value for value in pooled if value is not None])[0],
        "points": int(scores[0]["points"].sum()) if scores else 0,
        "people": people,
        "chosen": rows.chosen,
        "incomplete": rows.incomplete,
        "leaky": bool(rows.config.split.leaks),
        "protocol": describe(rows.config.split),
    }


def _zone_shares(points: pl.DataFrame) -> dict[str, float]:
    shares = ErrorGrid("parkes")(*(torch.tensor(points[name].to_numpy()) for name in ("predicted", "observed")))
    return {zone: float(share) for zone, share in shares.items()}


def _quantity(config: Config, score: Score) -> str:
    if score.metric in ("mape", "r2"):
        return "%" if score.metric == "mape" else ""
    return "mg/dL" if config.task == "forecast" else amount_unit(str(config.scenario))


def _by_person(entries: list[dict[str, Any]]) -> np.ndarray:
    """(entries, the people that all have)."""
    shared = [subject for subject in entries[0]["people"] if all(subject in entry["people"] for entry in entries)]
    return np.array([[np.mean(entry["people"][subject]) for subject in shared] for entry in entries])


def _difference(entry: dict[str, Any], other: dict[str, Any], metric: str) -> dict[str, Any]:
    own, reference = _by_person([entry, other])
    return paired_difference(own, reference, lower_is_better=metric != "r2")


def _tests(names: list[Any], entries: list[dict[str, Any]]) -> dict[str, Any]:
    tests = {}
    if "anova" in names:
        tests["anova"] = anova([[x for values in entry["people"].values() for x in values] for entry in entries])
    if "friedman" in names:
        tests["friedman"] = friedman(_by_person(entries))
    return tests
