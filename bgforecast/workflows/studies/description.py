"""What a study's `describe` asks for: its cohort, its examples, its absorption curves and one person's signals."""

from typing import Any

import numpy as np
import polars as pl

from bgforecast.cohort import Cohort
from bgforecast.config.study import Study
from bgforecast.datamodules.recommend.datamodule import RecommendDataModule
from bgforecast.datamodules.splits import describe
from bgforecast.evaluation.beauchamp_tables import census
from bgforecast.reports.study_points import Signals
from bgforecast.signals.absorption import CURVES, REACH_MARKS, absorb
from bgforecast.signals.channels import channel, series_of
from bgforecast.signals.grid import DAY, record_of
from bgforecast.units import STEP_MIN
from bgforecast.workflows.child_runs import Prepared
from bgforecast.workflows.studies.cells import Cell
from bgforecast.workflows.studies.matrix import Matrix
from bgforecast.workflows.studies.plan import PlannedTable, common_config

_COUNTED_EVENTS = ("bolus", "long_acting", "carbs", "calories", "activity")
_PARTS = ("train", "validation", "test")
# The food curve peaks later for a larger meal. These are one of each of its three sizes.
_MEALS_KCAL = (300, 700, 1100)
_SIGNAL_MARKS = 4 * DAY


def describe_study(study: Study, tables: list[PlannedTable], matrix: Matrix) -> dict[str, Any]:
    """Plain data for metrics.json. It holds counts and summaries, and no reading or dose."""
    description: dict[str, Any] = {}
    tasks = {cell.config.task for cell in matrix.cells.values()}
    if "cohort" in study.describe:
        description["cohort"] = _cohort(matrix.cohort)
    if "examples" in study.describe and "recommend" in tasks:
        config = common_config(study, "split", "recommend")
        data = RecommendDataModule(matrix.cohort, split=config.split, recommend=config.recommend)
        description["census"] = census(data)
    if "examples" in study.describe and "forecast" in tasks:
        description["windows"] = _windows(tables, matrix)
    if "curves" in study.describe:
        description["curves"] = _curves(_channels(matrix))
    return description


def _cohort(cohort: Cohort) -> dict[str, Any]:
    span = pl.max("time") - pl.min("time")
    records = cohort.readings.group_by("subject").agg(
        hours=span.dt.total_seconds() / 3600, readings=pl.len(), mean_glucose=pl.mean("glucose")
    )
    kinds = [kind for kind in _COUNTED_EVENTS if kind in cohort.events["kind"]]
    events = cohort.events.group_by("subject").agg((pl.col("kind") == kind).sum().alias(kind) for kind in kinds)
    counts = cohort.subjects.select("subject").join(records.drop("mean_glucose"), on="subject", how="left")
    counts = counts.join(events, on="subject", how="left").fill_null(0)
    by_subject = counts.rows_by_key("subject", named=True, unique=True)
    features = [*cohort.subjects.drop("subject"), records.sort("subject")["mean_glucose"]]
    known = {feature.name: feature.cast(pl.Float64).drop_nulls().drop_nans() for feature in features}
    return {
        "features": {name: _summary(values) for name, values in known.items() if values.len()},
        "records": {subject: by_subject[subject] for subject in cohort.ids},
    }


def _summary(values: pl.Series) -> dict[str, Any]:
    return {"people": values.len(), "mean": values.mean(), "sd": values.std(), "min": values.min(), "max": values.max()}


def _windows(tables: list[PlannedTable], matrix: Matrix) -> list[dict[str, Any]]:
    """For each protocol, every person's windows in each part, as the first finished fit under it had them."""
    unfinished = matrix.failures | matrix.skipped
    first_cells: dict[str, list[Cell]] = {}
    for entry in (entry for table in tables for entry in table.entries.values()):
        config = next(iter(entry.candidates.values()))[0]
        cells = [cell for cell in matrix.cells_of(config) if cell.key not in unfinished]
        if cells and config.task == "forecast":
            first_cells.setdefault(describe(config.split), cells)
    prepared = Prepared(matrix.cohort)
    counted = []
    for protocol, cells in first_cells.items():
        people = {subject: dict.fromkeys(_PARTS, 0) for subject in matrix.cohort.ids}
        for cell in cells:
            data = prepared.data(cell.config)
            for part in filter(data.has, _PARTS):
                windows = data.windows(part)
                has_target = ~np.isnan(windows.observed).all(axis=1)
                counts = np.bincount(windows.who[has_target], minlength=len(windows.subjects))
                for subject, count in zip(windows.subjects, counts.tolist(), strict=True):
                    people[subject][part] += count
        counted.append({"protocol": protocol, "people": people})
    return counted


def _channels(matrix: Matrix) -> list[str]:
    """Those that the cells name in `inputs.past`, by series, without the ones made from glucose."""
    pasts = [cell.config.inputs.past for cell in matrix.cells.values()]
    names = dict.fromkeys(name for past in pasts if past != "auto" for name in past if series_of(name))
    return sorted(names, key=lambda name: (series_of(name), ":" in name))


def _curves(channels: list[str]) -> list[dict[str, Any]]:
    curves = []
    for name in channels:
        series, _, curve = name.partition(":")
        if curve == "food":
            curves += [_response(series, curve, kcal, f"food, {kcal:,} kcal") for kcal in _MEALS_KCAL]
        elif curve in CURVES and curve != "raw":
            curves.append(_response(series, curve, 1, curve))
    return curves


def _response(series: str, curve: str, amount: float, name: str) -> dict[str, Any]:
    """What one dose or meal becomes, at every mark from its own on, and its times of action."""
    heights = absorb(np.r_[amount, np.zeros(REACH_MARKS[curve])], curve)
    first_active = int(np.argmax(heights > 0))
    return {
        "series": series,
        "name": name,
        "onset_min": max(first_active - 1, 0) * STEP_MIN,
        "peak_min": int(heights.argmax()) * STEP_MIN,
        "duration_min": REACH_MARKS[curve] * STEP_MIN,
        "heights": heights.round(6).tolist(),
    }


def first_signals(matrix: Matrix) -> Signals | None:
    """The cells' input channels over the first days of the first person who has the most of them."""
    cohort = matrix.cohort
    names = _channels(matrix)
    kinds = {name: str(series_of(name)).partition(".")[0] for name in names}
    logged = cohort.events.filter(pl.col("kind").is_in(list(kinds.values())))
    variety = dict(logged.group_by("subject").agg(pl.n_unique("kind")).rows())
    for subject in sorted(cohort.ids, key=lambda subject: -variety.get(subject, 0)):
        record = record_of(cohort, subject)
        if grids := record.grids():
            grid = max(grids, key=lambda grid: grid.length)
            recorded = [name for name in names if series_of(name) in record.events]
            channels = {name: channel(grid, name)[:_SIGNAL_MARKS] for name in recorded}
            glucose = grid.glucose[:_SIGNAL_MARKS]
            minutes = (grid.first % DAY + np.arange(glucose.size)) * STEP_MIN
            return Signals(subject, minutes, glucose, channels, [name for name in names if name not in recorded])
    return None
