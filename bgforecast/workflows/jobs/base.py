"""What training, tuning and studies need of a task, and the data that they all start from."""

from dataclasses import dataclass
from typing import Any, Protocol

import polars as pl

from bgforecast.cohort import Cohort
from bgforecast.config import Config
from bgforecast.readers import read
from bgforecast.simulation import simulate
from bgforecast.tasks.fitting import FitHooks
from bgforecast.tasks.requests import Training
from bgforecast.workflows.private_paths import reveal


@dataclass(frozen=True)
class Result:
    """predictions.parquet and metrics.json."""

    predictions: pl.DataFrame
    metrics: dict[str, Any]


class Job(Protocol):
    """The module of a task: jobs.forecast or jobs.recommend."""

    def complete(self, config: Config) -> Config:
        """`config` checked, with every network option spelled out. The other functions take its result."""

    def data_settings(self, config: Config) -> Any:
        """The settings that `prepare` depends on, as JSON data: runs that agree in them can share its result."""

    def prepare(self, config: Config, cohort: Cohort) -> Any:
        """The DataModule."""

    def fit(self, config: Config, data: Any, hooks: FitHooks) -> Any:
        """The trained model, which has a `config` and `save(folder)`. It has not seen the test part."""

    def training(self, config: Config, data: Any, hooks: FitHooks) -> Training[Any]:
        """What `fit` carries out, for running beside other models' trainings."""

    def validation_error(self, model: Any, data: Any) -> float:
        """What tuning minimises."""

    def predictions(self, model: Any, data: Any, part: str = "test") -> pl.DataFrame:
        """The rows of the "test" or the "validation" part."""

    def test(self, model: Any, data: Any) -> Result:
        """The test rows and all their scores."""

    def prepare_for_evaluation(self, model: Any, cohort: Cohort) -> Any:
        """The DataModule on which `evaluate` tests a saved model."""

    def headline(self, metrics: dict[str, Any]) -> dict[str, float]:
        """The scores that MLflow gets. A key "name@30" is `name` at step 30."""


def load_cohort(config: Config) -> Cohort:
    if config.data is None:
        cohort = simulate(**config.simulation.model_dump())
    else:
        cohort = read(reveal(config.data), **config.read.model_dump(exclude_defaults=True))
    return cohort if config.subjects is None else cohort.select(config.subjects)


def provenance(config: Config, cohort: Cohort, protocol: str, notes: list[str]) -> dict[str, Any]:
    """The head of metrics.json, which every table and report repeats."""
    return {
        "task": config.task,
        "model": config.model,
        "unit": "mg/dL",
        "protocol": protocol,
        "leaky": bool(config.split.leaks),
        "simulated": cohort.simulated,
        "data": {"format": cohort.format, "people": cohort.subjects.height, "fingerprint": cohort.fingerprint()},
        "warnings": [*cohort.warnings, *notes],
    }


def overlap_notes(people: int) -> list[str]:
    """The warning for a saved model that learned from so many people's test part."""
    if not people:
        return []
    return [
        f"The saved model learned from {people} of these people up to a time later than their test part begins. "
        "If they are the same people, these scores are too good."
    ]
