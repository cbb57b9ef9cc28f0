"""How long the in-range recommender takes to answer, on simulated people."""

import json
import time
from contextlib import suppress
from datetime import timedelta

import numpy as np

import bgforecast
from bgforecast.models.dose_solver import recommend_from_record


def measure() -> dict[str, float]:
    """Medians. A day's first answer includes the fit to the three weeks before it, and later ones reuse that."""
    cohort = bgforecast.simulate(subjects=2, days=56, harder=True)
    last = cohort.readings["time"].max()
    seconds: dict[str, list[float]] = {"first_of_a_day": [], "later": []}
    for subject in cohort.ids:
        for days_ago in range(20):
            for name, hours_ago in (("first_of_a_day", 12), ("later", 5)):
                at = last - timedelta(days=days_ago, hours=hours_ago)
                started = time.perf_counter()
                with suppress(bgforecast.InputError):
                    recommend_from_record(cohort, subject, at, carbs=45)
                    seconds[name].append(time.perf_counter() - started)
    return {f"{name}_ms": 1000 * float(np.median(each)) for name, each in seconds.items()}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=1))
