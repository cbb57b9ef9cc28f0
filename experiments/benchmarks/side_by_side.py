"""Fits a minute with and without `trainer.side_by_side`, on one thread, and the test scores of both.

The time is that of a study's cells as a worker runs them: preparing the data, training and predicting.
"""

import statistics
import time
from typing import Any, NamedTuple

import polars as pl

from bgforecast import Cohort, configure
from bgforecast.workflows.child_runs import Prepared
from bgforecast.workflows.jobs import job_for
from bgforecast.workflows.studies.cells import CellResult, Order, run_cells
from bgforecast.workflows.studies.scores import person_scores
from experiments.benchmarks.common import cohort_of, report

_FORECAST = {
    "split.record_days": 4,
    "inputs": {"history_min": 120, "horizons_min": [60], "past": ["bolus", "carbs"], "context": [], "static": []},
    "training": {"batch_size": 16, "epochs": 6},
}


class _Case(NamedTuple):
    """With `each_person` a cell is one person's. Otherwise it is one model of all `people`."""

    settings: dict[str, Any]
    seeds: int
    people: int
    each_person: bool = False


_CASES = {
    "seeds": _Case(_FORECAST | {"model": "gru", "network.hidden": 16}, seeds=16, people=1),
    "people": _Case(_FORECAST | {"model": "lstm", "network.hidden": 16, "training.mode": "personal"}, 3, 8),
    "cells": _Case(_FORECAST | {"model": "lstm", "network": {"hidden": 56, "head": []}}, 3, 6, each_person=True),
    "recommenders": _Case({"task": "recommend", "training.mode": "personal", "recommend.seeds": 1}, 3, 8),
}


def measure(data: str | None = None) -> dict:
    cohort = cohort_of(data)
    # PyTorch loads much on first use, which would count against whichever came first.
    for side_by_side in (False, True):
        _run(cohort, _Case(_CASES["seeds"].settings | {"training.epochs": 1}, 2, 1), side_by_side)
    results = {}
    for name, case in _CASES.items():
        in_turn = _run(cohort, case, side_by_side=False)
        together = _run(cohort, case, side_by_side=True)
        speedup = together["fits_a_minute"] / in_turn["fits_a_minute"]
        results[name] = {"in_turn": in_turn, "side_by_side": together, "speedup": speedup}
    return results


def _run(cohort: Cohort, case: _Case, side_by_side: bool) -> dict[str, float]:
    """The RMSE is the mean over people, and `rmse_sd` its standard deviation over seeds."""
    people = cohort.ids[: case.people]
    groups = [[person] for person in people] if case.each_person else [people]
    trainer = {"trainer": {"side_by_side": side_by_side, "enable_progress_bar": False, "accelerator": "cpu"}}
    configs = [
        configure(None, case.settings, trainer, {"seed": seed, "subjects": group})
        for group in groups
        for seed in range(case.seeds)
    ]
    orders = [Order(job_for(config.task).complete(config), {"test"}, None) for config in configs]
    started = time.perf_counter()
    results = run_cells(Prepared(cohort), orders)
    minutes = (time.perf_counter() - started) / 60
    rows = [result.rows for result in results if isinstance(result, CellResult)]
    if len(rows) < len(orders):
        raise RuntimeError(f"The data does not suit every cell: {results}")
    by_seed = [person_scores(pl.concat(rows[seed :: case.seeds]), "rmse")["value"] for seed in range(case.seeds)]
    fits = sum(len(scores) for scores in by_seed)
    rmse = [statistics.mean(scores) for scores in by_seed]
    return {
        "fits": fits,
        "fits_a_minute": fits / minutes,
        "rmse": statistics.mean(rmse),
        "rmse_sd": statistics.stdev(rmse),
    }


if __name__ == "__main__":
    report(measure)
