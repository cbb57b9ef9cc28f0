"""The shipped weights on DATA's test part, given less than it has."""

import numpy as np
import polars as pl

import bgforecast
from bgforecast.datamodules.forecast.datamodule import ForecastDataModule
from bgforecast.datamodules.forecast.variants import between
from bgforecast.models.history import grid_until
from bgforecast.signals.grid import HOUR, STEP_US, can_forecast
from experiments.benchmarks.common import cohort_of, report
from experiments.benchmarks.parts import part
from experiments.benchmarks.pretraining import scores, untrained

_SHORT_HISTORY_MOMENTS = 1500


def measure(data: str | None = None) -> dict:
    cohort = cohort_of(data)
    glucose_only = bgforecast.Cohort(cohort.readings)
    thinned = bgforecast.Cohort(cohort.readings.unique(["subject", "time"], maintain_order=True).gather_every(3))
    return {
        "everything": part("everything", untrained, cohort, "pretrained"),
        "glucose_only": part("glucose_only", untrained, glucose_only, "pretrained"),
        "every_third": part("every_third", untrained, thinned, "pretrained"),
        "last_hour": scores(_from_one_hour(glucose_only)),
    }


def _from_one_hour(cohort: bgforecast.Cohort) -> pl.DataFrame:
    model = bgforecast.load("pretrained")
    data = ForecastDataModule(cohort, schema=model.schema)
    windows = data.windows("test")
    records = {record.subject: record for record in data.records}
    tables = []
    for place in np.random.default_rng(0).permutation(len(windows))[:_SHORT_HISTORY_MOMENTS]:
        subject = windows.subjects[windows.who[place]]
        present_us = int(windows.mark[place]) * STEP_US
        grid = grid_until(between(records[subject], present_us - HOUR * STEP_US, present_us), None)
        if can_forecast(grid)[-1]:
            known = {"observed": pl.Series(windows.observed[place]), "persistence": float(windows.now[place])}
            tables.append(model.table(model.window(grid)).with_columns(subject=pl.lit(subject), **known))
    return pl.concat(tables).drop_nans("observed")


if __name__ == "__main__":
    report(measure)
