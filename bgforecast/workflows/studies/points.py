"""The points behind a study's figures. Examples are chosen by rules that look at no model's forecasts."""

from collections.abc import Mapping
from datetime import timedelta

import numpy as np
import polars as pl

from bgforecast.cohort import Cohort, natural_order
from bgforecast.reports.study_points import Curve, Trace
from bgforecast.signals.grid import mark_of, microseconds, record_of
from bgforecast.units import STEP_MIN
from bgforecast.workflows.studies.entry_rows import EntryRows
from bgforecast.workflows.studies.scores import POINT, on_same_points, person_scores

# Column -> row -> its predictions.
Columns = Mapping[str, Mapping[str, EntryRows]]

_DAY_MIN = 1440
_SHOWN_HISTORY_MIN = 120
# At the median moment glucose hardly moves, and all forecasts would lie on each other.
_MOVEMENT_QUANTILE = 0.75


def absolute_errors(rows: EntryRows) -> dict[str, np.ndarray]:
    """For each person, those of all the seeds that are scored."""
    seeds = rows.scored()
    if not seeds:
        return {}
    miss = (pl.col("predicted") - pl.col("observed")).abs()
    misses = pl.concat([table.select("subject", miss=miss) for table in seeds])
    people = {str(who): own["miss"].to_numpy() for (who,), own in misses.partition_by("subject", as_dict=True).items()}
    return {subject: people[subject] for subject in sorted(people, key=natural_order)}


def moment_trace(columns: Columns, cohort: Cohort) -> list[Trace]:
    """Every row's forecasts from one moment, at the horizons of all columns, after the readings that led to it."""
    tables: dict[str, list[pl.DataFrame]] = {}
    for loaded in columns.values():
        for row, table in _first_seed(loaded).items():
            tables.setdefault(row, []).append(table)
    if not tables:
        return []
    # Where columns repeat a horizon, the first is drawn.
    joined = [pl.concat(own).unique(POINT, keep="first", maintain_order=True) for own in tables.values()]
    shared = dict(zip(tables, on_same_points(joined), strict=True))
    points = next(iter(shared.values()))
    if points.is_empty():
        return []
    movement = (pl.col("observed") - pl.col("persistence")).abs().mean()
    moments = points.group_by("subject", "time").agg(movement=movement, horizons=pl.len())
    moments = moments.filter(pl.col("horizons") == pl.max("horizons")).sort("movement", "subject", "time")
    moment = moments.row(int(_MOVEMENT_QUANTILE * moments.height), named=True)
    forecasts = {}
    for row, table in shared.items():
        own = table.filter(subject=moment["subject"], time=moment["time"]).sort("horizon_min")
        # Each forecast starts from the present reading.
        forecasts[row] = Curve(np.r_[0, own["horizon_min"]], np.r_[own["persistence"][0], own["predicted"]])
    entries = [rows for loaded in columns.values() for rows in loaded.values()]
    minutes = np.arange(-_SHOWN_HISTORY_MIN, max(curve.minutes[-1] for curve in forecasts.values()) + 1, STEP_MIN)
    present = int(mark_of(microseconds(moment["time"])))
    grid = record_of(cohort, moment["subject"]).grid(*(present + minutes[[0, -1]] // STEP_MIN).tolist())
    leaky = any(rows.config.split.leaks for rows in entries)
    return [Trace("moment", moment["subject"], "", leaky, Curve(minutes, grid.glucose), forecasts)]


def day_traces(columns: Columns) -> list[Trace]:
    """For each column, every row's forecasts over a day, at its longest horizon. All show one person if they can."""
    traces: list[Trace] = []
    for label, loaded in columns.items():
        tables = _first_seed(loaded)
        if not tables:
            continue
        shared = dict(zip(tables, on_same_points(list(tables.values())), strict=True))
        points = next(iter(shared.values())).filter(pl.col("horizon_min") == pl.max("horizon_min"))
        if points.is_empty():
            continue
        earlier = [trace.subject for trace in traces if trace.subject in points["subject"]]
        subject = earlier[0] if earlier else _median_person(points)
        day = _fullest_day(points.filter(subject=subject).sort("time"))
        horizon_min = day["horizon_min"][0]
        # Counted from midnight: the figure shows the clock and no dates, which could help to identify someone.
        minutes = day["time"].dt.epoch("s").to_numpy() // 60 + horizon_min
        minutes -= minutes[0] // _DAY_MIN * _DAY_MIN
        forecasts = {
            row: Curve(minutes, table.join(day, on=POINT, how="semi").sort("time")["predicted"].to_numpy())
            for row, table in shared.items()
        }
        title = ", ".join(filter(None, (label, f"{horizon_min} minutes ahead")))
        leaky = any(rows.config.split.leaks for rows in loaded.values())
        traces.append(Trace("day", subject, title, leaky, Curve(minutes, day["observed"].to_numpy()), forecasts))
    return traces


def _first_seed(loaded: Mapping[str, EntryRows]) -> dict[str, pl.DataFrame]:
    """By row, the predictions of the first seed that all rows with a fit have."""
    fitted = {row: rows.seeds for row, rows in loaded.items() if rows.seeds}
    places = set.intersection(*map(set, fitted.values())) if fitted else set()
    if not places:
        return {}
    drawn = (*POINT, "observed", "predicted", "persistence")
    return {row: seeds[min(places)].select(drawn) for row, seeds in fitted.items()}


def _median_person(points: pl.DataFrame) -> str:
    """By the error of persistence."""
    ranked = person_scores(points.with_columns(predicted="persistence"), "rmse").sort("value", "subject")
    return str(ranked["subject"][ranked.height // 2])


def _fullest_day(points: pl.DataFrame) -> pl.DataFrame:
    """The 24 hours with the most of one person's `points`, which are in order of time."""
    ends = points["time"].search_sorted(points["time"] + timedelta(days=1), "left").to_numpy()
    first = int(np.argmax(ends - np.arange(points.height)))
    return points[first : int(ends[first])]
