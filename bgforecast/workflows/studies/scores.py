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


def person_scores(rows: pl.DataFrame, metric: str, by_horizon: bool = False) -> pl.DataFrame:
    """`subject`, `value` and `points`. `by_horizon` scores each horizon apart and takes the mean."""
    groups = ["subject", "horizon_min"] if by_horizon else ["subject"]
    scores = rows.group_by(groups).agg(value=_METRICS[metric], points=pl.len()).filter(pl.col("value").is_finite())
    return scores.sort(groups).group_by("subject", maintain_order=True).agg(pl.mean("value"), pl.sum("points"))


def pooled_score(rows: pl.DataFrame, metric: str, by_horizon: bool = False) -> float | None:
    scores = person_scores(rows.with_columns(subject=pl.lit("")), metric, by_horizon)
    return scores["value"][0] if scores.height else None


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
