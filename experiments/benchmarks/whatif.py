"""The size of `hybrid`'s planned effects: against the simulator's truth, and on DATA, which has no truth."""

import warnings

import numpy as np

from bgforecast import Config, ForecastDataModule, Forecaster, InputError
from bgforecast.models.plans import USUAL_MEAL_SHARE, usual_meal_share
from bgforecast.signals.grid import time_of
from bgforecast.simulation import run_trial
from bgforecast.tasks.fitting import FitHooks
from bgforecast.workflows.jobs import forecast
from experiments.benchmarks.common import prepared, report

_PLANS = {
    "insulin": ({"boluses": [(1.0, 10)]}, {"bolus_u": 1.0, "bolus_min": 10}),
    "carbs": ({"meals": [(20.0, 10)]}, {"carbs_g": 20.0, "carbs_min": 10}),
}
_MOMENTS = 40


def measure(data: str | None = None) -> dict:
    """Effects at 120 minutes of 1 U or 20 g taken in 10. They do not depend on the networks, so one epoch serves."""
    # Mealtimes are scored apart, so the warning of a plan at one is not needed.
    warnings.filterwarnings("ignore", "This person usually eats")
    config, module = prepared(data, "training.epochs=1")
    found = {f"insulin_speed_{speed}": _against_truth(config, speed) for speed in (0.5, 1.0, 2.0)}
    if data:
        model = forecast.fit(config, module, FitHooks())
        for kind, (plan, _) in _PLANS.items():
            people = [_effects(model, module, subject, plan) for subject in module.windows("test").subjects]
            sizes = [np.median(effects) for _, effects, _ in people if len(effects)]
            found[f"data_{kind}"] = {
                "people": len(sizes),
                "p10_median_p90": np.percentile(sizes or [0], [10, 50, 90]).tolist(),
            }
    return found


def _against_truth(config: Config, speed: float) -> dict:
    """For each person, the mean planned effect over the mean true one; then the median, least and greatest."""
    trial = run_trial(seed=7, insulin_speed=speed)
    module = forecast.prepare(config, trial.cohort())
    model = forecast.fit(config, module, FitHooks())
    found = {}
    for kind, (plan, dose) in _PLANS.items():
        ratios = []
        at_meals = []
        for subject in trial.ids:
            times, effects, mealtime = _effects(model, module, subject, plan)
            truth = (
                trial.branch(subject, times, horizon_min=120, **dose) - trial.branch(subject, times, horizon_min=120)
            )[:, -1]
            ratios.append(effects.mean() / truth.mean())
            at_meals += [effects[mealtime].mean() / truth[mealtime].mean()] if mealtime.any() else []
        found[kind] = {
            "median": np.median(ratios),
            "range": [min(ratios), max(ratios)],
            "at_usual_mealtimes": np.median(at_meals),
        }
    return found


def _effects(
    model: Forecaster, module: ForecastDataModule, subject: str, plan: dict
) -> tuple[list, np.ndarray, np.ndarray]:
    marks = module.windows("test").of(subject).mark
    times = [time_of(mark) for mark in np.random.default_rng(0).choice(marks, _MOMENTS)]
    cohort = module.cohort
    try:
        effects = [
            model.predict(cohort, subject, at, **plan)["predicted"][-1]
            - model.predict(cohort, subject, at)["predicted"][-1]
            for at in times
        ]
    except InputError:  # this person's records cannot support the plan
        return [], np.zeros(0), np.zeros(0, bool)
    mealtime = [usual_meal_share(model.present(cohort, subject, at), 10) >= USUAL_MEAL_SHARE for at in times]
    return times, np.array(effects), np.array(mealtime)


if __name__ == "__main__":
    report(measure)
