"""What `tune` gains: the defaults against a search's winner, each trained with three seeds.

The searches have a fixed number of trials, so that the result does not depend on the machine's speed.
"""

import statistics
from typing import Any

import polars as pl

from bgforecast import configure
from bgforecast.config import Config
from bgforecast.metrics.paired import paired_difference
from bgforecast.metrics.rows import person_errors
from bgforecast.workflows.child_runs import Prepared
from bgforecast.workflows.jobs import job_for
from bgforecast.workflows.tracking import start_run
from bgforecast.workflows.tuning.run import dimensions_of, search_settings
from bgforecast.workflows.tuning.space import with_settings
from bgforecast.workflows.tuning.trial import TrialFits
from bgforecast.workflows.workers import open_workers
from experiments.benchmarks.common import cohort_of, report
from experiments.benchmarks.parts import part, workspace

SEARCHES = {
    "lstm": ("model=lstm", "tune.trials=7"),
    "corrector": ("task=recommend", "model=corrector", "tune.trials=8", "trainer.side_by_side=true"),
    "hybrid": ("model=hybrid", "tune.trials=4"),
}
# The first is the search's own.
SEEDS = (0, 1, 2)
# The benchmark trains the other seeds itself, and bands do not move a forecast.
_LEAN = ("tune.seeds=1", "bands=false", "tracking.enabled=false", "trainer.enable_progress_bar=false")


def measure(data: str | None) -> dict[str, Any]:
    prepared = Prepared(cohort_of(data))
    with workspace() as folder:
        storage = {"tune.storage": f"sqlite:///{folder / 'optuna.db'}"}
        return {name: _gain(name, prepared, configure(None, storage, *_LEAN, *SEARCHES[name])) for name in SEARCHES}


def _gain(name: str, prepared: Prepared, config: Config) -> dict[str, Any]:
    config = job_for(config.task).complete(config)
    search = part(f"{name}-search", _search, prepared, config)
    defaults = [part(f"{name}-defaults-{seed}", _scores, prepared, config, {"seed": seed}) for seed in SEEDS]
    winner = defaults
    if search["best"] != 0:
        settings = search["trials"][search["best"]]["settings"]
        winner = [part(f"{name}-winner-{seed}", _scores, prepared, config, settings | {"seed": seed}) for seed in SEEDS]
    compared = {rows: _compare(defaults, winner, rows) for rows in ("validation", "test")}
    return search | compared


def _search(prepared: Prepared, config: Config) -> dict[str, Any]:
    with open_workers(config) as workers, start_run(config, "tune") as run:
        summary = search_settings(config, dimensions_of(config), prepared, run, workers)
    trials = [{key: trial[key] for key in ("state", "error", "settings")} for trial in summary["trials"]]
    best = summary["best"]
    changed = {key: value for key, value in best["settings"].items() if value != trials[0]["settings"][key]}
    return {"trials": trials, "best": best["number"], "changed": changed}


def _scores(prepared: Prepared, config: Config, settings: dict[str, Any]) -> dict[str, list[float]]:
    """Each person's RMSE on both parts, of the model as it would be saved."""
    config = with_settings(config, settings)
    data = prepared.data(config)
    model = TrialFits(config, data).model()
    job = job_for(config.task)
    return {name: _rmse_by_person(job.predictions(model, data, name), config) for name in ("validation", "test")}


def _rmse_by_person(rows: pl.DataFrame, config: Config) -> list[float]:
    """A forecaster's is the mean over horizons, as in the search."""
    apart = ["horizon_min"] if config.task == "forecast" else []
    errors = person_errors(rows, "predicted", *apart)
    return errors.group_by("subject").agg(pl.col("rmse").mean()).sort("subject")["rmse"].to_list()


def _compare(defaults: list[dict], winner: list[dict], name: str) -> dict[str, Any]:
    """`gain` is a share of the defaults' error. `difference` is over people, each averaged over the seeds."""
    before = [seed[name] for seed in defaults]
    after = [seed[name] for seed in winner]
    spreads = {"defaults": _over_seeds(before), "winner": _over_seeds(after)}
    gain = 1 - spreads["winner"]["mean"] / spreads["defaults"]["mean"]
    return spreads | {"gain": gain, "difference": paired_difference(_by_person(after), _by_person(before))}


def _over_seeds(errors: list[list[float]]) -> dict[str, Any]:
    seeds = [statistics.fmean(people) for people in errors]
    return {"mean": statistics.fmean(seeds), "sd": statistics.stdev(seeds), "seeds": seeds}


def _by_person(errors: list[list[float]]) -> list[float]:
    return [statistics.fmean(seeds) for seeds in zip(*errors, strict=True)]


if __name__ == "__main__":
    report(measure)
