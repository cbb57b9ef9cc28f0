"""The recommending Job."""

from typing import Any

import numpy as np
import polars as pl

from bgforecast.cohort import Cohort
from bgforecast.config import Config
from bgforecast.config.sections import InputSettings, SplitSettings
from bgforecast.datamodules.recommend.datamodule import RecommendDataModule
from bgforecast.datamodules.splits import describe
from bgforecast.errors import InputError
from bgforecast.evaluation.beauchamp_tables import census
from bgforecast.evaluation.recommender_scores import score_amounts, score_estimates, target_response
from bgforecast.metrics.rows import person_errors
from bgforecast.models.loading import load
from bgforecast.models.recommender import Recommender, to_amounts
from bgforecast.models.registry import entry_of, recommender_options
from bgforecast.signals.dosing_habits import BASELINES, RECENT_RATIO
from bgforecast.signals.grid import Record, times_of
from bgforecast.signals.meal_bolus_log import amount_unit
from bgforecast.tasks.fitting import FitHooks
from bgforecast.tasks.requests import Training, carry_out
from bgforecast.training.recommender import provenance_of, recommender_training
from bgforecast.workflows.jobs.base import Result, overlap_notes, provenance


def complete(config: Config) -> Config:
    training = config.training
    if config.scenario is None:
        raise InputError("A recommender needs a --scenario: carbs, carbs-no-bolus, bolus or bolus-given-carbs.")
    foreign = {
        "inputs.*": (config.inputs != InputSettings(), "Its horizons are recommend.horizons_min"),
        "training.ensemble": (training.ensemble != 1, "Use recommend.seeds"),
        "training.output": (training.output != "direct", "Leave it out"),
        "training.stride_min": (training.stride_min != 5, "Leave it out"),
        "training.complete_windows": (training.complete_windows, "Leave it out"),
        "training.all_own_days": (training.all_own_days, "Leave it out"),
    }
    for name, (given, mend) in foreign.items():
        if given:
            raise InputError(f"{name} is for forecasters, and a recommender would ignore it. {mend}.")
    if start := _start(config):
        # The saved weights fix the architecture and its inputs.
        recommend = config.recommend.model_copy(update={"regression": start.config.recommend.regression})
        kept = {"model": start.config.model, "network": start.config.network, "recommend": recommend}
        config = config.model_copy(update=kept)
    options = recommender_options(config.model, str(config.scenario), config.recommend.examples, config.network)
    changes: dict[str, Any] = {"network": options}
    if not entry_of(config.model, "recommend").neural:
        changes["training"] = training.model_copy(update={"mode": "population"})
        changes["recommend"] = config.recommend.model_copy(update={"seeds": 1})
    return config.model_copy(update=changes)


def _start(config: Config) -> Recommender | None:
    if not config.training.init_from:
        return None
    start = load(config.training.init_from, trust_ids=config.trust_ids)
    if not isinstance(start, Recommender) or start.scenario != config.scenario or start.shared is None:
        raise InputError(f"training.init_from must be a '{config.scenario}' recommender with a shared network.")
    return start


def data_settings(config: Config) -> Any:
    include: Any = {"scenario": True, "split": True, "recommend": True, "trust_ids": True, "training": {"init_from"}}
    return config.model_dump(mode="json", include=include, exclude={"recommend": {"seeds"}})


def prepare(config: Config, cohort: Cohort) -> RecommendDataModule:
    data = RecommendDataModule(cohort, str(config.scenario), split=config.split, recommend=config.recommend)
    data.setup("fit")
    data.require("test")
    if start := _start(config):
        data.schema.ranges = start.schema.ranges
        data.notes += _overlap(start, data)
    data.notes += _left_out(data)
    return data


def prepare_for_evaluation(model: Recommender, cohort: Cohort) -> RecommendDataModule:
    """The model's own split of its own data; on other data, the same split in time, or else the standard one."""
    split = model.config.split
    if cohort.fingerprint() != model.fitted.fingerprint and split.kind != "time":
        split = SplitSettings()
    data = RecommendDataModule(
        cohort, model.scenario, split=split, recommend=model.config.recommend, schema=model.schema
    )
    data.notes += _left_out(data) + _overlap(model, data)
    return data


def _left_out(data: RecommendDataModule) -> list[str]:
    return [f"Subject {subject} is not scored: {reason}." for subject, reason in data.left_out.items()]


def _overlap(model: Recommender, data: RecommendDataModule) -> list[str]:
    """Whom a saved model takes these people for, and whether it learned from their test part."""
    notes = model.schema.habits.roster.warnings(data.records, model.fitted.learned_until)
    if data.split.kind == "random":
        return notes
    first_marks: dict[Record, int] = {}
    for event in data.usable("test"):
        first_marks.setdefault(event.grid.record, event.present)
    return notes + overlap_notes(provenance_of(model).seen_after(first_marks.items()))


def fit(config: Config, data: RecommendDataModule, hooks: FitHooks) -> Recommender:
    return carry_out(training(config, data, hooks))


def training(config: Config, data: RecommendDataModule, hooks: FitHooks) -> Training[Recommender]:
    return recommender_training(config, data, hooks, _start(config))


def validation_error(model: Recommender, data: RecommendDataModule) -> float:
    """RMSE in g or U for each person, then the mean over people and seeds."""
    tables = [predictions(seed, data, "validation") for seed in model.seeds or [model]]
    return float(np.mean([person_errors(table, "predicted")["rmse"].to_numpy() for table in tables]))


def predictions(model: Recommender, data: RecommendDataModule, part: str = "test") -> pl.DataFrame:
    examples = data.examples(part)
    question = examples.question
    known = ~np.isnan(examples.amount)
    event, horizon = np.nonzero(known)
    return pl.DataFrame(
        {
            "subject": pl.Series(examples.subject[event].tolist(), dtype=pl.String),
            "time": times_of(examples.present[event]),
            "horizon_min": np.array(data.settings.horizons_min)[horizon],
            "observed": examples.amount[known].round(4),
            "predicted": model.answer(examples)[known],
            **dict(zip(BASELINES, to_amounts(question.baselines)[event].T, strict=True)),
            "target": to_amounts(question.target)[known],
            "planned_carbs": to_amounts(question.planned_carbs)[event],
            "added_meal": examples.added[event],
            RECENT_RATIO: examples.recent_ratio[event],
        }
    )


def test(model: Recommender, data: RecommendDataModule) -> Result:
    table = predictions(model, data)
    # A single seed is the model itself, and a loaded model has none.
    seeds = [table] if len(model.seeds) == 1 else [predictions(seed, data) for seed in model.seeds]
    config = model.config.model_copy(update={"split": data.split})
    metrics = provenance(config, data.cohort, describe(data.split), data.notes) | {
        "scenario": model.scenario,
        "examples": data.settings.examples,
        "amount_unit": amount_unit(model.scenario),
        "trained_on_simulated": model.fitted.simulated,
        **score_amounts(table, seeds),
        "estimates": score_estimates(table, data.examples("test"), model.schema.ranges.estimates),
        "target_response": target_response(model, data.examples("test")),
        "left_out": data.left_out,
        "census": census(data),
    }
    return Result(table, metrics)


def headline(metrics: dict[str, Any]) -> dict[str, float]:
    scores = {f"test_{name}": metrics["scores"]["best"][name] for name in ("rmse", "mae", "rmse_pooled")}
    for row, values in metrics["scores"].items():
        scores |= {f"test_{row}_{name}": values[name] for name in ("rmse", "mae")}
    for row, tests in metrics["tests"].items():
        scores |= {f"p_{row}_below_{baseline}": test["rmse"]["p"] for baseline, test in tests.items()}
    lead = metrics["tests"]["best"][RECENT_RATIO]["rmse"]
    scores["rmse_less_recent_ratio"] = lead["mean"]
    scores["rmse_less_recent_ratio_low"] = lead["low"]
    scores["rmse_less_recent_ratio_high"] = lead["high"]
    scores |= {f"test_rmse_by_horizon@{at}": values["best"]["rmse"] for at, values in metrics["horizons"].items()}
    scores |= {f"target_{name}": metrics["target_response"][name] for name in ("wrong_sign", "per_100_mgdl")}
    return {name: value for name, value in scores.items() if value is not None}
