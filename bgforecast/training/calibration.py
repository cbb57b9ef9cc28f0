"""What a Forecaster fits after its weights: bands, the chance of a low, the alert threshold and dose responses."""

import math

import numpy as np
import polars as pl

from bgforecast.datamodules.forecast.datamodule import ForecastDataModule
from bgforecast.datamodules.forecast.windows import Windows
from bgforecast.datamodules.splits import Spans
from bgforecast.metrics.alerts import choose_threshold
from bgforecast.models.forecaster import Forecaster
from bgforecast.models.registry import entry_of
from bgforecast.models.uncertainty import Bands, LowRisk, low_margin
from bgforecast.networks.lows import LOW_WITHIN_MIN
from bgforecast.signals.dose_response.curves import Response
from bgforecast.signals.dose_response.fit import fit_responses, population_of
from bgforecast.signals.dose_response.records import response_records
from bgforecast.signals.grid import DAY, HOUR, Grid, Record, mark_of, times_of, trailing_sum
from bgforecast.units import LOW_MGDL

_RESPONSE_DAYS = 60
# Pooling holds over a megabyte for each person, and more people than this tell no more of the cohort.
_POOLED_PEOPLE = 150
_FEWEST_LOW_READINGS = 1000
# Whether an alert was right shows well within this time of it.
_NEAR_MARKS = 3 * HOUR


def calibrate(model: Forecaster, data: ForecastDataModule) -> None:
    """Nothing here sees the test part."""
    config = model.config
    if config.bands is True or (config.bands == "auto" and model.network_for(None).quantiles):
        fit_uncertainty(model, data)
    if entry_of(config.model).takes_plans:
        _fit_responses(model, data)


def fit_uncertainty(model: Forecaster, data: ForecastDataModule) -> None:
    """Fit the band, the chances of a low and their alert thresholds to the validation part."""
    windows = data.validation_sample()
    fitted = model.fitted
    horizons = np.array(model.schema.horizons_min)
    predicted, distances, log_odds = model.outputs(windows)
    fitted.bands = Bands.fit(windows.now, windows.observed - predicted, distances)
    if model.schema.pretrained is not None:
        fitted.bands = fitted.bands.towards_pretrained(len(windows))
    below = fitted.bands.apply(windows.now, distances)[..., 0]
    sooner = np.zeros(len(windows))
    for within in LOW_WITHIN_MIN:
        soon = horizons <= within
        known = np.isfinite(windows.observed[:, soon]).any(axis=1)
        if horizons[-1] >= within and known.any():
            went_low = np.asarray((windows.observed[:, soon] < LOW_MGDL).any(axis=1))
            learned = _has_learned_lows(model, data, log_odds[within])
            score = log_odds[within] if learned else low_margin(predicted - below, below, soon)
            risk = LowRisk.fit(score[known], went_low[known], learned)
            chance = np.maximum(risk.chance(score), sooner)
            fitted.low_risk[within] = risk
            fitted.alert_thresholds[within] = choose_threshold(alert_table(data, "validation", windows, chance), within)
            sooner = chance


def _has_learned_lows(model: Forecaster, data: ForecastDataModule, log_odds: np.ndarray) -> bool:
    """Whether the networks' log-odds can be relied on. After only a few lows, the band is the better guide."""
    if not np.isfinite(log_odds).all():
        return False
    return bool(model.fitted.pretrained_on) or (data.windows("train").now < LOW_MGDL).sum() >= _FEWEST_LOW_READINGS


def alert_table(data: ForecastDataModule, part: str, windows: Windows, chance: np.ndarray) -> pl.DataFrame:
    """Every reading of a part, with the chance of a low where a forecast was made.

    Of a large cohort's validation part, only the readings near a forecast are listed, since few of its days have any.
    """
    records = {record.subject: record for record in data.records}
    tables = []
    for who, places in windows.places_by_person().items():
        subject = windows.subjects[who]
        first, end = data.spans[subject][part]
        forecast_marks = windows.mark[places]
        for grid in records[subject].grids():
            marks = grid.first + np.arange(grid.length)
            here = (forecast_marks >= grid.first) & (forecast_marks <= grid.last)
            score = np.full(grid.length, np.nan)
            score[forecast_marks[here] - grid.first] = chance[places[here]]
            kept = grid.observed & (marks >= first) & (marks < end)
            if data.is_large and part == "validation":
                kept &= _near(~np.isnan(score))
            columns = {"time": times_of(marks[kept]), "glucose": grid.glucose[kept], "score": score[kept]}
            tables.append(pl.DataFrame(columns, nan_to_null=True).with_columns(subject=pl.lit(subject)))
    return pl.concat(tables)


def _near(chosen: np.ndarray) -> np.ndarray:
    """The marks within _NEAR_MARKS of a chosen one."""
    return trailing_sum(np.pad(chosen, (0, _NEAR_MARKS)), 2 * _NEAR_MARKS + 1)[_NEAR_MARKS:] > 0


def _fit_responses(model: Forecaster, data: ForecastDataModule) -> None:
    """Many people are dealt into groups, each pooled within itself. The first group stands for the population."""
    dosed = [record for record in data.records if {"bolus", "carbs"} & set(record.events)]
    groups = max(math.ceil(len(dosed) / _POOLED_PEOPLE), 1)
    responses: dict[str, Response] = {}
    for group in range(groups):
        records = {}
        for record in dosed[group::groups]:
            if grid := _response_grid(record, data.spans.get(record.subject, {})):
                records[record.subject] = response_records(grid)
        responses |= fit_responses(records)
        if not group:
            model.fitted.population = population_of(records, responses)
    model.fitted.responses = responses


def _response_grid(record: Record, spans: Spans) -> Grid | None:
    """The last _RESPONSE_DAYS of the longest stretch that may be learned from, if there is any."""
    span = spans.get("train") or spans.get("own")
    if not span:
        return None
    first = int(mark_of(record.time_us[0]))
    last = min(int(mark_of(record.time_us[-1])), span[1] - 1)
    if last <= first:
        return None
    stretches = [grid for grid in record.grids() if grid.first < last]
    longest = max(stretches, key=lambda grid: min(grid.first + grid.length, last) - grid.first)
    last = min(longest.last, last)
    return record.grid(max(longest.first, last - _RESPONSE_DAYS * DAY), last)
