"""Scores of prediction rows, for forecasters and recommenders alike."""

from collections.abc import Sequence

import polars as pl

POINT = ("subject", "time", "horizon_min")

_MISS = pl.col("predicted") - pl.col("observed")
_METRICS = {
    "rmse": _MISS.pow(2).mean().sqrt(),
    "mae": _MISS.abs().mean(),
    "mape": 100 * (_MISS / pl.col("observed")).abs().mean(),
    "r2": 1 - _MISS.pow(2).mean() / pl.col("observed").var(ddof=0),
}


def person_scores(rows: pl.DataFrame, metric: str) -> pl.DataFrame:
    """`subject`, `value` and `points`, for those whose score is defined."""
    scores = rows.group_by("subject").agg(value=_METRICS[metric], points=pl.len())
    return scores.filter(pl.col("value").is_finite()).sort("subject")


def pooled_score(rows: pl.DataFrame, metric: str) -> float | None:
    return rows.select(_METRICS[metric]).item()


def on_same_points(tables: Sequence[pl.DataFrame]) -> list[pl.DataFrame]:
    """Each table with only the points that all of them have."""
    common = tables[0].select(POINT)
    for table in tables[1:]:
        common = common.join(table, on=POINT, how="semi")
    return [table.join(common, on=POINT, how="semi", maintain_order="left") for table in tables]


def best_seeds(validation: Sequence[pl.DataFrame], subjects: Sequence[str]) -> dict[str, int]:
    """For each person, the place of the table with their least MAE; for a stranger, of the least overall."""
    errors = pl.concat([person_scores(rows, "mae").with_columns(place=place) for place, rows in enumerate(validation)])
    overall = errors.group_by("place").agg(pl.mean("value")).sort("value", "place")["place"][0]
    own = dict(errors.sort("value", "place").unique("subject", keep="first").select("subject", "place").rows())
    return {subject: own.get(subject, overall) for subject in subjects}
