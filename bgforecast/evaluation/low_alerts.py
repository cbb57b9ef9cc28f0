"""A forecaster's alerts for lows on the test part, against alerts that need no model."""

from typing import Any

import numpy as np
import polars as pl

from bgforecast.datamodules.forecast.datamodule import ForecastDataModule
from bgforecast.errors import InputError
from bgforecast.metrics.simple_alert import compare_with_simple
from bgforecast.models.forecaster import Forecast, Forecaster
from bgforecast.training.calibration import alert_table


def validation_marks(model: Forecaster, data: ForecastDataModule) -> pl.DataFrame | None:
    """The validation readings, with a score of 0 where a forecast can be made; None if they are not needed or absent.

    The rival is chosen on the data that it is tested on, so a saved model needs to hold nothing about it.
    """
    if not model.fitted.alert_thresholds or not _can_count_lows(data):
        return None
    try:
        windows = data.validation_sample()
    except InputError:
        # A saved model can be tested on a record whose validation part is one long gap.
        return None
    return alert_table(data, "validation", windows, np.zeros(len(windows)))


def alert_scores(
    model: Forecaster, data: ForecastDataModule, forecast: Forecast, validation: pl.DataFrame | None
) -> dict[str, Any]:
    """The `alerts` of metrics.json, by warning period. `forecast` is of the test windows."""
    if not _can_count_lows(data):
        return {}
    scores = {}
    for within_min, chance in forecast.p_low.items():
        table = alert_table(data, "test", data.windows("test"), chance)
        threshold = model.fitted.alert_thresholds[within_min]
        scores[str(within_min)] = compare_with_simple(table, threshold, within_min, validation)
    return scores


def alert_headline(alerts: dict[str, Any]) -> dict[str, float | None]:
    """What MLflow gets of `alert_scores`."""
    headline = {}
    for within_min, compared in alerts.items():
        for name in ("share_caught_early", "share_caught", "false_alerts_per_day", "lead_time_min"):
            headline[f"low_{within_min}_{name}"] = compared["model"][name]
            headline[f"low_{within_min}_simple_{name}"] = compared["simple"][name]
        gain = compared["difference"]["share_caught_early"]
        headline[f"low_{within_min}_early_gain"] = gain["mean"]
        headline[f"low_{within_min}_early_gain_low"] = gain["low"]
        headline[f"low_{within_min}_early_gain_high"] = gain["high"]
    return headline


def _can_count_lows(data: ForecastDataModule) -> bool:
    # Random windows leave no unbroken stretch in which to count events.
    return data.split.kind != "random"
