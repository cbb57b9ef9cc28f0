"""What pre-training gains, on cohorts that the weights never saw.

DATA is the folder of docs/pretrained.md, with d1namo/ and adolescents/ beside the rest. The shipped weights serve for
those two. The other three cohorts get weights of the same design, which are first trained without them.
"""

import subprocess
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import polars as pl

import bgforecast
from bgforecast.datamodules.forecast.datamodule import ForecastDataModule
from bgforecast.metrics.rows import person_errors
from bgforecast.tasks.fitting import FitHooks
from bgforecast.training.start import pretraining_leak
from bgforecast.workflows.jobs import forecast
from experiments.benchmarks.common import HORIZONS, report
from experiments.benchmarks.parts import part, workspace
from experiments.manual.summaries import describe

_LEFT_OUT = ("physiocgm", "hupa_ucm", "shanghai_t1dm")
_COHORTS = (*_LEFT_OUT, "adolescents", "d1namo")
_WORN_A_FORTNIGHT = ("physiocgm", "hupa_ucm", "adolescents")
# Fewer windows than the shipped weights had, since there are fewer readings.
_PRETRAINING = (
    f"pretrain.leave_out=[{','.join(_LEFT_OUT)}]",
    "pretrain.windows=2000000",
    "trainer.precision=bf16-mixed",
)
# Only these horizons are scored, and each has a booster of its own.
_LIGHTGBM = ("model=lightgbm", "network.anchors_min=[30,60,120]")
# `hybrid` with none of what pre-training brought: the default of version 0.1.0.
_PLAIN = ("training.pretrained=false", "network.learn_lows=false", "inputs.context=auto", "training.steps=2100")
_FORTNIGHT = timedelta(days=14)
_LEAST_DAYS_WORN = 12
_PEOPLE_PER_COHORT = 7


def measure(data: str | None = None) -> dict:
    if data is None:
        sys.exit("This benchmark needs DATA, the folder of cohorts that docs/pretrained.md describes.")
    paths = {name: Path(data, f"open/{name}.parquet" if name in _LEFT_OUT else name) for name in _COHORTS}
    cohorts = {name: bgforecast.read(path) for name, path in paths.items()}
    found: dict = {"data": {name: describe(cohort) for name, cohort in cohorts.items()}, "cohorts": {}}
    with workspace() as folder:
        part("weights", _pretrain, data, folder / "weights")
        weights = {name: str(folder / "weights") if name in _LEFT_OUT else "pretrained" for name in _COHORTS}
        for name, cohort in cohorts.items():
            found["cohorts"][name] = _whole_cohort(name, cohort, weights[name])
        found["fortnights"] = [
            part(f"{name}-fortnight-{place}", _alone, person, weights[name])
            for name in _WORN_A_FORTNIGHT
            for place, person in enumerate(_first_fortnights(cohorts[name]))
        ]
    return found


def _pretrain(data: str, out: Path) -> None:
    command = [sys.executable, "-m", "bgforecast", "pretrain", "--data", data, "--out", str(out), *_PRETRAINING]
    subprocess.run([*command, "tracking.enabled=false"], stdout=sys.stderr, check=True)


def _whole_cohort(name: str, cohort: bgforecast.Cohort, weights: str) -> dict:
    runs = {
        "hybrid": (f"training.init_from={weights}",),
        "lightgbm": _LIGHTGBM,
        "lightgbm_adaptive": (*_LIGHTGBM, "inputs.context=[auto,adaptive]"),
    }
    found = {model: part(f"{name}-{model}", _trained, cohort, *settings) for model, settings in runs.items()}
    return found | {"pretrained": part(f"{name}-pretrained", untrained, cohort, weights)}


def _first_fortnights(cohort: bgforecast.Cohort) -> list[bgforecast.Cohort]:
    """The first 14 days of the first few people who have readings on most of them."""
    people = []
    for subject in cohort.ids:
        person = cohort.select([subject])
        is_early = pl.col("time") < person.readings["time"].min() + _FORTNIGHT
        person = replace(person, readings=person.readings.filter(is_early), events=person.events.filter(is_early))
        if person.readings["time"].dt.date().n_unique() >= _LEAST_DAYS_WORN:
            people.append(person)
    return people[:_PEOPLE_PER_COHORT]


def _alone(person: bgforecast.Cohort, weights: str) -> dict:
    return {
        "plain": _trained(person, *_PLAIN),
        "hybrid": _trained(person, f"training.init_from={weights}"),
        "pretrained": untrained(person, weights),
    }


def scores(rows: pl.DataFrame) -> dict[str, list[float]]:
    """At each horizon, the mean RMSE over people as a ratio to that of persistence, and the band's coverage."""
    found: dict[str, list[float]] = {"ratio": [], "coverage": []}
    for minutes in HORIZONS:
        at = rows.filter(horizon_min=int(minutes))
        rmse = person_errors(at)["rmse"].mean()
        found["ratio"].append(rmse / person_errors(at, "persistence")["rmse"].mean())
        if "q05" in at.columns:
            found["coverage"].append(at["observed"].is_between(at["q05"], at["q95"]).mean())
    return found


def untrained(cohort: bgforecast.Cohort, weights: str) -> dict[str, list[float]]:
    model = bgforecast.load(weights)
    return _clean_scores(model, ForecastDataModule(cohort, schema=model.schema))


def _trained(cohort: bgforecast.Cohort, *settings: str) -> dict[str, list[float]]:
    config = forecast.complete(bgforecast.configure(None, "trainer.enable_progress_bar=false", *settings))
    data = forecast.prepare(config, cohort)
    return _clean_scores(forecast.fit(config, data, FitHooks()), data)


def _clean_scores(model: bgforecast.Forecaster, data: ForecastDataModule) -> dict[str, list[float]]:
    if leak := pretraining_leak(model, data):
        raise RuntimeError(f"These scores would be too good: {leak}.")
    return scores(forecast.predictions(model, data))


if __name__ == "__main__":
    report(measure)
