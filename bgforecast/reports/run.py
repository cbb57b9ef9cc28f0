"""report.html of one run."""

from pathlib import Path
from typing import Any

import polars as pl

from bgforecast.config import Config
from bgforecast.readers.registry import data_title
from bgforecast.reports import accuracy, alerts, bands, behaviour, traces
from bgforecast.reports.horizons import Horizons
from bgforecast.reports.page import Section, banners, closing_sections, write_page


def write_report(
    path: Path, predictions: pl.DataFrame | pl.LazyFrame, metrics: dict[str, Any], config: Config
) -> list[Section]:
    """Write the page for a run's predictions.parquet and metrics.json, in `config.unit`.

    Returns its sections, whose first Lead and figures also go to MLflow.
    """
    if metrics["task"] == "recommend":
        from bgforecast.reports import recommend

        sections = recommend.sections(predictions.lazy().collect(), metrics, config)
    else:
        sections = _forecast_sections(predictions.lazy(), metrics, config.unit)
    data = "simulated" if metrics["simulated"] else metrics["data"]["format"]
    scenario = f" ({config.scenario})" if config.scenario else ""
    title = f"{metrics['model']}{scenario} on {data_title(data)}"
    closing = closing_sections(metrics["warnings"], _settings(metrics, config))
    write_page(path, title, banners(metrics), [*sections, *closing])
    return sections


def _forecast_sections(predictions: pl.LazyFrame, metrics: dict[str, Any], unit: str) -> list[Section]:
    if not metrics["horizons"]:
        return [Section("Result", [f"The test part has no point to score. Protocol: {metrics['protocol']}."])]
    horizons = Horizons.of(metrics)
    scored = predictions.filter(pl.col("horizon_min") == horizons.main).drop_nulls("observed").drop_nans("observed")
    main = scored.collect()
    return [
        accuracy.result(metrics, horizons, unit),
        accuracy.by_horizon(horizons, unit),
        accuracy.by_person(metrics["subjects"], horizons, unit),
        traces.section(main, metrics["subjects"], horizons.main, unit),
        accuracy.subsets(horizons, unit),
        accuracy.error_grids(main, horizons, unit),
        bands.calibration(horizons, unit),
        alerts.section(metrics.get("alerts", {}), metrics["model"], unit),
        behaviour.dose_audit(metrics.get("audit", []), unit),
        behaviour.variable_weights(metrics.get("variable_weights", {})),
        accuracy.challenge(metrics.get("challenge_2020", {}), unit),
    ]


def _settings(metrics: dict[str, Any], config: Config) -> dict[str, Any]:
    """What bore on this run's scores."""
    unused = {"tune", "tracking", "workers", "read" if config.data is None else "simulation"}
    if config.task == "forecast":
        unused |= {"recommend"} if config.training.mode == "finetune" else {"recommend", "finetune"}
    else:
        unused |= {"inputs", "bands"}
    settings = {name: value for name, value in config.shareable().items() if name not in unused}
    return settings | {"data fingerprint": metrics["data"]["fingerprint"]}
