"""How the simulated cohorts look, and how hard the harder one is to forecast."""

import json

import polars as pl

import bgforecast
from bgforecast.metrics.hypo_events import find_events
from bgforecast.units import LOW_MGDL
from experiments.benchmarks.common import tested

_IN_RANGE_MGDL = (LOW_MGDL, 180)


def measure() -> dict:
    harder = tested(None, "model=lightgbm", "simulation.harder=true", "inputs.horizons_min=[60]")["horizons"]["60"]
    return {
        "tidy": _spread_over_people(bgforecast.simulate().readings),
        "harder_at_60_min": {name: harder[name] for name in ("persistence_rmse", "rmse_ratio")},
    }


def _spread_over_people(readings: pl.DataFrame) -> dict:
    glucose = pl.col("glucose")
    later = readings.select("subject", pl.col("time") - pl.duration(minutes=30), later=glucose)
    people = (
        readings.join(later, on=["subject", "time"], how="left")
        .group_by("subject")
        .agg(
            glucose.mean(),
            in_range=glucose.is_between(*_IN_RANGE_MGDL).mean(),
            weeks=(pl.col("time").max() - pl.col("time").min()) / pl.duration(weeks=1),
            persistence_rmse_30=(pl.col("later") - glucose).pow(2).mean().sqrt(),
        )
    )
    lows = find_events(readings).group_by("subject").agg(lows=pl.len())
    people = people.join(lows, on="subject", how="left")
    people = people.with_columns(lows_per_week=pl.col("lows").fill_null(0) / pl.col("weeks"))
    return {
        name: {"mean": people[name].mean(), "least": people[name].min(), "most": people[name].max()}
        for name in ("glucose", "in_range", "lows_per_week", "persistence_rmse_30")
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=1))
