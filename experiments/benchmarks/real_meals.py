"""The in-range recommender at real people's meals: how its bolus compares with theirs, and what followed theirs."""

from typing import Any

import numpy as np
import polars as pl

from bgforecast import Cohort, InputError
from bgforecast.metrics.paired import paired_difference
from bgforecast.models.dose_solver import recommend_from_record
from bgforecast.signals.grid import DAY, HOUR, mark_of, record_of, time_of
from bgforecast.signals.meal_bolus_log import ACTION_DELAY_MARKS, Actions, meal_bolus_logs
from bgforecast.units import LOW_MGDL
from experiments.benchmarks.common import cohort_of, report

_FIRST_DAYS = 14  # are only learned from
_FOLLOW = 4 * HOUR  # any longer, and most meals are followed by the next
_CLEARLY = 0.2  # less or more than the person's own bolus, by this share
_GLUCOSE_BANDS_MGDL = (100, 130, 160, 200)


def measure(data: str | None = None) -> dict[str, Any]:
    """Nobody took its amounts, so this can show only whether it would have given less where a low followed."""
    cohort = cohort_of(data)
    asked = pl.DataFrame([row for subject in cohort.ids for row in _meals(cohort, subject)], infer_schema_length=None)
    meals = asked.drop_nulls("recommended_u").with_columns(ratio=pl.col("recommended_u") / pl.col("taken_u"))
    is_less = pl.col("ratio") < 1 - _CLEARLY
    is_more = pl.col("ratio") > 1 + _CLEARLY
    meals = meals.with_columns(
        less=is_less,
        group=pl.when(is_less).then(pl.lit("less")).when(is_more).then(pl.lit("more")).otherwise(pl.lit("alike")),
    )
    # The simple rival: for each person, flag as many meals, by the lowest reading before them.
    is_lowest = pl.col("glucose").rank("ordinal").over("subject") <= pl.col("less").sum().over("subject")
    meals = meals.with_columns(lowest=is_lowest, band=np.digitize(meals["glucose"], _GLUCOSE_BANDS_MGDL))
    groups = meals.group_by("group").agg(pl.len(), pl.col("low", "high", "glucose").mean()).sort("group")
    person_ratios = meals.group_by("subject").agg(pl.col("ratio").median())["ratio"].to_numpy()
    return {
        "people": len(person_ratios),
        "meals": asked.height,
        "answered": meals.height / asked.height,
        "mean_absolute_difference_u": (meals["recommended_u"] - meals["taken_u"]).abs().mean(),
        "ratio_p10_median_p90": np.percentile(meals["ratio"], [10, 50, 90]).tolist(),
        "person_ratio_least_median_most": np.percentile(person_ratios, [0, 50, 100]).tolist(),
        "groups": {row.pop("group"): row for row in groups.to_dicts()},
        "more_lows_where_less": _more_lows(meals, "less", ["subject"]),
        "more_lows_where_less_at_like_glucose": _more_lows(meals, "less", ["subject", "band"]),
        "more_lows_where_glucose_was_lowest": _more_lows(meals, "lowest", ["subject"]),
    }


def _meals(cohort: Cohort, subject: str) -> list[dict[str, Any]]:
    record = record_of(cohort, subject)
    first, last = mark_of(record.time_us[[0, -1]]).tolist()
    meals = Actions.joined([log.actions("bolus-given-carbs") for log in meal_bolus_logs(record, first, last, True)])
    rows = []
    for mark, taken_u, carbs_g in zip(meals.mark.tolist(), meals.amount, meals.partner, strict=True):
        after = record.grid(mark + 1, mark + _FOLLOW).glucose
        if mark < first + _FIRST_DAYS * DAY or np.isfinite(after).mean() < 0.7:
            continue
        row = {"subject": subject, "taken_u": taken_u, "low": bool(np.nanmin(after) < LOW_MGDL)}
        row["high"] = bool(np.nanmax(after) > 250)
        try:
            answer = recommend_from_record(cohort, subject, time_of(mark - ACTION_DELAY_MARKS), carbs=float(carbs_g))
        except InputError:
            rows.append(row)
        else:
            rows.append(row | {"recommended_u": answer.amount, "glucose": answer.glucose})
    return rows


def _more_lows(meals: pl.DataFrame, flag: str, within: list[str]) -> dict[str, Any]:
    """The share of flagged meals that a low followed, less that of the others: within strata, then over people."""
    low = pl.col("low")
    flagged = pl.col(flag)
    strata = meals.group_by(within).agg(
        difference=low.filter(flagged).mean() - low.filter(~flagged).mean(),
        weight=flagged.sum() * (~flagged).sum() / pl.len(),  # Mantel and Haenszel's
    )
    weighted = (pl.col("difference") * pl.col("weight")).sum() / pl.col("weight").sum()
    by_person = strata.drop_nulls().group_by("subject").agg(weighted).sort("subject")["difference"].to_numpy()
    return paired_difference(by_person, np.zeros(len(by_person)), lower_is_better=False)


if __name__ == "__main__":
    report(measure)
