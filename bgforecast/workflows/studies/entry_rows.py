"""The stored predictions behind the entries of one column of a study's table."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from bgforecast.config import Config
from bgforecast.config.study import Score
from bgforecast.metrics.rows import IS_NIGHT
from bgforecast.workflows.studies.cells import Cell
from bgforecast.workflows.studies.matrix import Matrix
from bgforecast.workflows.studies.plan import BASELINES, PlannedTable, TableEntry
from bgforecast.workflows.studies.scores import best_seeds, on_same_points


@dataclass(frozen=True)
class EntryRows:
    """An entry's predictions: a table for each seed that finished, under its place among the seeds."""

    config: Config
    score: Score
    seeds: dict[int, pl.DataFrame]
    validation: dict[int, pl.DataFrame] = field(default_factory=dict)
    chosen: str = ""
    incomplete: bool = False
    # The finished cells of the chosen candidate. A baseline has none.
    cells: list[Cell] = field(default_factory=list)

    def scored(self) -> list[pl.DataFrame]:
        """A table for each seed with points or, under `score.seeds: best`, one with each person's best seed."""
        seeds = [table for table in self.seeds.values() if table.height]
        if self.score.seeds != "best" or not seeds or len(seeds) != len(self.validation):
            return seeds
        subjects = pl.concat(seeds)["subject"].unique().to_list()
        best_place = pl.col("subject").replace_strict(best_seeds(list(self.validation.values()), subjects))
        return [pl.concat([table.filter(best_place == place) for place, table in enumerate(seeds)])]


def load_column(planned: PlannedTable, label: str, matrix: Matrix) -> dict[str, EntryRows]:
    """By row. Rows that share their points are followed by the baselines."""
    loaded = {row: _load(planned.entries[row, label], matrix) for row in planned.rows}
    if not planned.table.same_points:
        return loaded
    loaded = _on_same_points(loaded)
    return loaded | {name: rows for name, rows in _baselines(loaded).items() if name not in loaded}


def _load(entry: TableEntry, matrix: Matrix) -> EntryRows:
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
    return EntryRows(
        config=entry.candidates[chosen][0],
        score=score,
        seeds=seeds,
        validation=read("validation", None) if score.seeds == "best" else {},
        chosen=chosen,
        incomplete=finished != cells[chosen],
        cells=[cell for seed in finished for cell in seed],
    )


def _on_same_points(loaded: dict[str, EntryRows]) -> dict[str, EntryRows]:
    """Seed by seed, since a split may follow the seed."""
    kept: dict[str, dict[int, pl.DataFrame]] = {row: {} for row in loaded}
    for place in sorted({place for rows in loaded.values() for place in rows.seeds}):
        have = [row for row, rows in loaded.items() if place in rows.seeds]
        for row, rows in zip(have, on_same_points([loaded[row].seeds[place] for row in have]), strict=True):
            kept[row][place] = rows
    return {row: replace(rows, seeds=kept[row]) for row, rows in loaded.items()}


def _baselines(loaded: dict[str, EntryRows]) -> dict[str, EntryRows]:
    fullest = max(loaded.values(), key=lambda rows: len(rows.seeds))
    score = fullest.score.model_copy(update={"seeds": "mean"})
    baselines = {}
    for name, column in BASELINES[fullest.config.task].items():
        seeds = {place: rows.with_columns(predicted=column) for place, rows in fullest.seeds.items()}
        baselines[name] = EntryRows(fullest.config, score, seeds)
    return baselines
