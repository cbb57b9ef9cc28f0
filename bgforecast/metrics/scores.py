"""Every score of a predictions table, as plain data for metrics.json."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from bgforecast.cohort import natural_order
from bgforecast.errors import InputError
from bgforecast.metrics.horizon_sums import HorizonSums
from bgforecast.metrics.rows import IS_NIGHT
from bgforecast.units import STEP_MIN

_COLUMNS = ("subject", "time", "horizon_min", "observed", "predicted", "persistence")
_BAND = ("q05", "q95")


def score_forecasts(predictions: pl.DataFrame) -> dict[str, Any]:
    """Scores by horizon and by person, with None for what is undefined; docs/metrics.md lists the keys.

    `predictions` has subject, time (the present), horizon_min, observed, predicted, persistence (the present reading)
    and, optionally, q05 and q95. Rows without an observed value are ignored.
    """
    _check_columns(predictions)
    return score_parts([predictions], predictions["subject"].unique().drop_nulls().cast(pl.String))


def score_parts(parts: Iterable[pl.DataFrame], subjects: Iterable[str]) -> dict[str, Any]:
    """`score_forecasts` of a table that comes in parts, of which only one is held at a time.

    All of a person's rows must be in one part, and everyone must be among `subjects`.
    """
    ids = sorted(subjects, key=natural_order)
    horizons: dict[int, HorizonSums] = {}
    for part in parts:
        table = _prepare(part, ids)
        if table.is_empty():
            continue
        trace = _Trace(table)
        for horizon_min in table["horizon_min"].unique():
            rows = table.filter(pl.col("horizon_min") == horizon_min)
            points = {column: torch.from_numpy(rows[column].to_numpy(writable=True)) for column in rows.columns}
            if horizon_min not in horizons:
                horizons[horizon_min] = HorizonSums(horizon_min, len(ids))
            horizons[horizon_min].add(points, trace.ahead(points, horizon_min))
    by_horizon = {}
    by_subject: dict[str, dict[str, Any]] = {subject: {} for subject in ids}
    for horizon_min, sums in sorted(horizons.items()):
        by_horizon[str(horizon_min)] = sums.scores()
        for subject, own in zip(ids, sums.scores_by_person(), strict=True):
            if own["n"]:
                by_subject[subject][str(horizon_min)] = own
    return {"horizons": by_horizon, "subjects": {subject: own for subject, own in by_subject.items() if own}}


def _check_columns(predictions: pl.DataFrame) -> None:
    for column in _COLUMNS:
        if column not in predictions.columns:
            raise InputError(f"The predictions table has no '{column}' column. It needs: {', '.join(_COLUMNS)}.")


def _prepare(predictions: pl.DataFrame, ids: list[str]) -> pl.DataFrame:
    """The scored rows as numbers only. `person` is the subject's place in `ids`."""
    has_band = all(column in predictions.columns and predictions[column].is_not_null().any() for column in _BAND)
    values = ["observed", "predicted", "persistence", *(_BAND if has_band else ())]
    table = predictions.select(
        pl.col("subject").cast(pl.String),
        pl.col("time").cast(pl.Datetime("us")) if predictions.is_empty() else "time",
        pl.col("horizon_min").cast(pl.Int64),
        pl.col(values).cast(pl.Float64),
    ).filter(pl.col("observed").is_not_nan())
    for column in values:
        if wrong := table.height - table[column].is_finite().sum():
            raise InputError(
                f"'{column}' is missing or infinite in {wrong} scored rows of the predictions table; leaving them out "
                "would flatter the score. If training diverged, lower the learning rate."
            )
    person = pl.col("subject").cast(pl.Enum(ids)).to_physical().cast(pl.Int64)
    return table.select(
        "horizon_min",
        *values,
        person=person,
        # One axis for everyone, with people too far apart for any horizon to reach from one to the next.
        mark=person * 2**32 + pl.col("time").dt.epoch("s") // (60 * STEP_MIN),
        night=IS_NIGHT,
    )


class _Trace:
    """Every reading that the table tells of, for looking up those between a forecast's present and its horizon."""

    def __init__(self, table: pl.DataFrame) -> None:
        targets: dict[str, Any] = {"mark": pl.col("mark") + pl.col("horizon_min") // STEP_MIN, "glucose": "observed"}
        # Slice by slice, since every reading is told of once for each horizon.
        told = [
            rows.select(**columns).unique("mark", keep="first")
            for columns in (targets, {"mark": "mark", "glucose": "persistence"})
            for rows in table.iter_slices(500_000)
        ]
        readings = pl.concat(told).unique("mark", keep="first").sort("mark")
        self.marks = readings["mark"].to_numpy()
        reach = table["horizon_min"].to_numpy().max() // STEP_MIN + 1
        # Gaps longer than any horizon are shortened, so that memory does not grow with them.
        self.positions = np.minimum(np.diff(self.marks, prepend=self.marks[0]), reach).cumsum()
        self.glucose = np.full(self.positions[-1] + reach, np.nan)
        self.glucose[self.positions] = readings["glucose"].to_numpy()

    def ahead(self, points: dict[str, Tensor], horizon_min: int) -> Tensor:
        """(points, horizon_min / 5 + 1), from the present reading to the target."""
        starts = self.positions[np.searchsorted(self.marks, points["mark"].numpy())]
        windows = np.lib.stride_tricks.sliding_window_view(self.glucose, horizon_min // STEP_MIN + 1)
        readings = torch.from_numpy(windows[starts])
        readings[:, 0] = points["persistence"]
        readings[:, -1] = points["observed"]
        return readings
