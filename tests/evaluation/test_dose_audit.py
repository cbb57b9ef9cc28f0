"""The audit takes short cuts. What it reports must be what `predict` says of a record with the dose in it."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import bgforecast
from bgforecast.evaluation import dose_audit
from bgforecast.signals.grid import time_of

MOMENTS = 4


@pytest.mark.filterwarnings("ignore:This person usually eats")
def test_the_audit_is_the_mean_of_what_predict_says(fit_forecaster, monkeypatch):
    monkeypatch.setattr(dose_audit, "_MOMENTS", MOMENTS)
    cohort = bgforecast.simulate(2, 6, seed=1)
    model, data = fit_forecaster(cohort, "hybrid", "network.hidden=8")
    windows = data.windows("test")
    changes = {}
    for place in np.random.default_rng(0).permutation(len(windows))[:MOMENTS]:
        subject = windows.subjects[windows.who[place]]
        at = time_of(windows.mark[place])
        before = model.predict(cohort, subject, at)["predicted"]
        for kind, argument, amount in [("bolus", "boluses", 2.0), ("carbs", "meals", 20.0)]:
            dose = pl.DataFrame({"subject": subject, "time": at, "kind": kind, "amount": amount, "duration_min": 0.0})
            dosed = replace(cohort, events=pl.concat([cohort.events, dose], how="diagonal"))
            recorded = model.predict(dosed, subject, at)["predicted"]
            planned = model.predict(cohort, subject, at, **{argument: [(amount, 0)]})["predicted"]
            changes.setdefault(("recorded", kind), []).append(recorded - before)
            changes.setdefault(("planned", kind), []).append(planned - before)
    entries = dose_audit.audit(model, data)
    assert [(entry["route"], entry["kind"]) for entry in entries] == sorted(changes)
    for entry in entries:
        expected = np.mean(changes[entry["route"], entry["kind"]], axis=0)
        assert np.abs(expected).max() > 0.1
        np.testing.assert_allclose(entry["mean"], expected, atol=0.005)
