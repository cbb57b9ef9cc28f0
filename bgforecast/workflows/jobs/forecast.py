"""The forecasting Job."""

from typing import Any

import numpy as np
import polars as pl
import torch

from bgforecast.cohort import Cohort
from bgforecast.config import Config
from bgforecast.config.sections import SplitSettings
from bgforecast.datamodules.forecast.datamodule import ForecastDataModule, loader
from bgforecast.datamodules.forecast.windows import Windows
from bgforecast.datamodules.splits import describe
from bgforecast.evaluation.dose_audit import audit
from bgforecast.evaluation.low_alerts import alert_headline, alert_scores, validation_marks
from bgforecast.evaluation.ohio_challenge import challenge_scores
from bgforecast.metrics.rows import person_errors
from bgforecast.metrics.scores import score_parts
from bgforecast.models import assembly
from bgforecast.models.forecaster import Forecaster
from bgforecast.signals.grid import Record
from bgforecast.tasks.fitting import FitHooks
from bgforecast.tasks.requests import Training, carry_out
from bgforecast.training.forecaster import forecaster_training
from bgforecast.training.start import prepare_start, pretraining_leak, provenance_of, settings_after_start, start_of
from bgforecast.workflows.jobs.base import Result, overlap_notes, provenance
from bgforecast.workflows.jobs.forecast_rows import ForecastRows, LargeResult

_HEADLINE = (
    "rmse",
    "rmse_pooled",
    "mae",
    "mape",
    "r2",
    "persistence_rmse",
    "rmse_ratio",
    "coverage",
    "width",
    "pinball",
)


def complete(config: Config) -> Config:
    return assembly.complete(settings_after_start(config))


def data_settings(config: Config) -> Any:
    include: Any = {"split": True, "inputs": True, "trust_ids": True, "training": {"init_from", "pretrained"}}
    return config.model_dump(mode="json", include=include)


def prepare(config: Config, cohort: Cohort) -> ForecastDataModule:
    data = ForecastDataModule(cohort, split=config.split, inputs=config.inputs)
    if start := prepare_start(config, data):
        data.notes += _overlap(start, data)
    data.windows("train")
    data.validation_sample()
    data.require("test")
    return data


def prepare_for_evaluation(model: Forecaster, cohort: Cohort) -> ForecastDataModule:
    """The model's own split of its own data; on other data, the same split in time, or else the standard one."""
    split = model.config.split
    if cohort.fingerprint() != model.fitted.fingerprint and split.kind != "time":
        split = SplitSettings()
    data = ForecastDataModule(cohort, split=split, inputs=model.config.inputs, schema=model.schema)
    if lacking := model.expected_kinds - set(cohort.events["kind"].unique()):
        data.notes.append(f"The model uses {', '.join(sorted(lacking))}, which this data lacks.")
    data.notes += _overlap(model, data)
    return data


def _overlap(model: Forecaster, data: ForecastDataModule) -> list[str]:
    """Whom a saved model takes these people for, and whether it learned from their test part."""
    notes = model.schema.roster.warnings(data.records, model.fitted.learned_until)
    if leak := pretraining_leak(model, data):
        notes.append(f"LEAKY: {leak}, so these scores are too good.")
    if data.split.kind == "random" or not data.has("test"):
        return notes
    first_marks: dict[Record, int] = {}
    for grid, at, _ in data.require("test"):
        first_marks.setdefault(grid.record, grid.first + int(at[0]))
    return notes + overlap_notes(provenance_of(model).seen_after(first_marks.items()))


def fit(config: Config, data: ForecastDataModule, hooks: FitHooks) -> Forecaster:
    return carry_out(training(config, data, hooks))


def training(config: Config, data: ForecastDataModule, hooks: FitHooks) -> Training[Forecaster]:
    return forecaster_training(config, data, hooks, start_of(config, data))


def validation_error(model: Forecaster, data: ForecastDataModule) -> float:
    """RMSE in mg/dL for each person and learned horizon, then the mean of those."""
    windows = data.validation_sample()
    predicted, _ = model.uncalibrated(windows)
    rmse = []
    for place in np.flatnonzero(np.isin(model.schema.horizons_min, model.schema.learned_min)):
        rows = pl.DataFrame(
            {"subject": windows.who, "observed": windows.observed[:, place], "predicted": predicted[:, place]},
            schema_overrides={"observed": pl.Float64, "predicted": pl.Float64},
        )
        rmse += person_errors(rows.drop_nans("observed"))["rmse"].to_list()
    return float(np.mean(rmse))


def predictions(model: Forecaster, data: ForecastDataModule, part: str = "test") -> pl.DataFrame:
    windows = data.windows(part)
    return ForecastRows(windows, model.forecast(windows), model.schema.horizons_min).table()


def test(model: Forecaster, data: ForecastDataModule) -> Result:
    validation = validation_marks(model, data)
    data.release()
    windows = data.windows("test")
    forecast = model.forecast(windows)
    rows = ForecastRows(windows, forecast, model.schema.horizons_min)
    table = None if rows.is_large else rows.table()
    config = model.config.model_copy(update={"split": data.split})
    metrics = provenance(config, data.cohort, describe(data.split), data.notes)
    metrics |= score_parts(rows.parts() if table is None else [table], windows.subjects)
    metrics["trained_on_simulated"] = model.fitted.simulated
    if leak := pretraining_leak(model, data):
        metrics["leaky"] = True
        metrics["protocol"] = f"LEAKY ({leak}): {metrics['protocol']}"
    extras = {
        "alerts": alert_scores(model, data, forecast, validation),
        "audit": audit(model, data),
        "variable_weights": _variable_weights(model, windows),
        "challenge_2020": challenge_scores(model, data) if data.split.kind == "official" else None,
    }
    metrics |= {name: value for name, value in extras.items() if value}
    return LargeResult(rows, metrics) if table is None else Result(table, metrics)


def _variable_weights(model: Forecaster, windows: Windows) -> dict[str, dict[str, float]]:
    schema = model.schema
    inputs = next(iter(loader(windows, schema, seed=0))).inputs
    with torch.no_grad():
        weights = model.network_for(None).variable_weights(inputs)
    if not weights:
        return {}
    names = {"past": schema.channels, "static": schema.static, "context": schema.context}
    return {group: dict(zip(names[group], weights[group].tolist(), strict=True)) for group in names if names[group]}


def headline(metrics: dict[str, Any]) -> dict[str, float]:
    scores = {}
    for horizon, values in metrics["horizons"].items():
        for name in _HEADLINE:
            scores[f"test_{name}_by_horizon@{horizon}"] = values.get(name)
            if horizon in ("30", "60", "120"):
                scores[f"test_{name}_{horizon}"] = values.get(name)
    scores |= alert_headline(metrics.get("alerts", {}))
    for probe in metrics.get("audit", []):
        name = f"audit_{probe['route']}_{probe['kind']}"
        scores[f"{name}_wrong_sign"] = probe["wrong_sign"]
        scores |= {f"{name}_effect@{at}": value for at, value in zip(probe["horizons_min"], probe["mean"], strict=True)}
    return {name: value for name, value in scores.items() if value is not None}
