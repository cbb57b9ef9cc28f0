"""What a large cohort gets, tried on a small one by lowering the limits."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import bgforecast
from bgforecast.datamodules.forecast import datamodule
from bgforecast.datamodules.forecast.sampling import count_moments, sample_grids
from bgforecast.metrics.alerts import choose_threshold
from bgforecast.metrics.scores import score_forecasts, score_parts
from bgforecast.models import forecaster
from bgforecast.signals.grid import DAY
from bgforecast.training import calibration, start
from bgforecast.workflows.jobs import forecast, forecast_rows


@pytest.fixture(scope="module")
def cohort():
    return bgforecast.simulate(4, 12)


@pytest.fixture(scope="module")
def trained(cohort, fit_forecaster):
    return fit_forecaster(cohort, "linear", "bands=true", "inputs.horizons_min=[5,30,60]")


@pytest.fixture
def large(monkeypatch, cohort, trained):
    monkeypatch.setattr(datamodule, "_MANY_WINDOWS", 100)
    monkeypatch.setattr(datamodule, "_SAMPLED_WINDOWS", 1200)
    return bgforecast.ForecastDataModule(cohort, schema=trained[0].schema)


def flat(scores, path=()):
    if not isinstance(scores, dict):
        return {path: scores}
    return {key: value for name, inner in scores.items() for key, value in flat(inner, (*path, name)).items()}


def test_only_the_training_context_loses_precision(large, trained):
    _, ordinary = trained
    assert large.windows("train").context.nbytes == ordinary.windows("train").context.nbytes / 2
    compact, exact = (next(iter(data.train_dataloader())) for data in (large, ordinary))
    np.testing.assert_allclose(compact.inputs.context, exact.inputs.context, rtol=5e-4, atol=1e-7, strict=True)
    np.testing.assert_array_equal(compact.change, exact.change)
    np.testing.assert_array_equal(large.windows("test").context, ordinary.windows("test").context)


def test_scaling_from_a_sample_is_near_that_of_all(large, cohort, trained, monkeypatch):
    monkeypatch.setattr(datamodule, "SCALING_ROWS", 3000)
    sampled = bgforecast.ForecastDataModule(cohort, inputs={"horizons_min": [5, 30, 60]})
    assert sampled.schema.change_scale == pytest.approx(trained[0].schema.change_scale, rel=0.1)
    assert sampled.schema.people == cohort.ids
    assert len(sampled.windows("train")) == len(trained[1].windows("train"))


def test_the_sample_for_scaling_keeps_a_rare_kind_of_event(handmade):
    cohort = handmade(dict.fromkeys(range(0, 2000, 5), 100), [(60, "carbs", 30.0, 0.0)], people=list("abcdefgh"))
    for eater in "ah":
        rare = bgforecast.Cohort(cohort.readings, cohort.events.filter(subject=eater))
        sample = sample_grids(bgforecast.ForecastDataModule(rare).require("train"), grids=1, wanted=50)
        assert eater in {each.grid.record.subject for each in sample}
        assert 50 <= count_moments(sample) <= 52


def test_the_validation_sample_is_whole_days_of_the_validation_part(large, trained):
    whole = trained[1].validation_sample()
    assert whole is trained[1].windows("validation")
    sample = large.validation_sample()
    assert 0 < len(sample) < 0.8 * len(whole)
    for subject in sample.subjects:
        own = whole.of(subject)
        on_its_days = own.take(np.isin(own.mark // DAY, sample.of(subject).mark // DAY))
        np.testing.assert_array_equal(sample.of(subject).observed, on_its_days.observed)
        np.testing.assert_allclose(sample.of(subject).context, on_its_days.context, atol=1e-5)


def test_readings_far_from_any_forecast_do_not_bear_on_the_threshold(large, trained):
    sample = large.validation_sample()
    near, every = (calibration.alert_table(data, "validation", sample, -sample.now) for data in (large, trained[1]))
    assert near.height < every.height
    assert near["score"].count() == len(sample)
    assert choose_threshold(near, 60) == choose_threshold(every, 60)


def test_training_windows_are_freed_before_the_test(cohort, fit_forecaster, monkeypatch):
    monkeypatch.setattr(datamodule, "_MANY_WINDOWS", 100)
    gc.disable()
    try:
        _model, data = fit_forecaster(cohort.select(cohort.ids[:1]), "hybrid", "network.hidden=8", "network.members=1")
        context = weakref.ref(data.windows("train").context)
        data.release()
        assert context() is None
    finally:
        gc.enable()


def test_forecasts_in_slices_are_those_made_at_once(trained, monkeypatch):
    model, data = trained
    at_once = model.forecast(data.windows("test"))
    monkeypatch.setattr(forecaster, "_CALIBRATED_AT_ONCE", 500)
    sliced = model.forecast(data.windows("test"))
    assert len(sliced.arrays()) == 5
    for ours, expected in zip(sliced.arrays(), at_once.arrays(), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-4, strict=True)


def test_a_table_in_parts_is_scored_and_written_as_the_whole(trained, monkeypatch, tmp_path):
    model, data = trained
    whole = forecast.predictions(model, data)
    monkeypatch.setattr(forecast_rows, "_PART_WINDOWS", 1000)
    monkeypatch.setattr(forecast_rows, "_MOST_WINDOWS_HELD", 1000)
    monkeypatch.setattr(forecast, "audit", lambda *_: [])
    result = forecast.test(model, data)
    people = [set(part["subject"]) for part in result.source.parts()]
    assert len(people) > 1
    assert sum(map(len, people)) == 4
    scores = {name: result.metrics[name] for name in ("horizons", "subjects")}
    assert flat(scores) == pytest.approx(flat(score_forecasts(whole)), rel=1e-9)
    scan = forecast_rows.scan_predictions(result)
    scan.sink_parquet(tmp_path / "rows.parquet")
    assert pl.read_parquet(tmp_path / "rows.parquet").equals(whole)
    assert scan.filter(horizon_min=30).select("q05").collect().equals(whole.filter(horizon_min=30).select("q05"))
    assert "predictions" not in vars(result)
    assert result.predictions.equals(whole)
    assert replace(result, metrics={}).predictions.equals(whole)
    assert forecast_rows.scan_predictions(replace(result, predictions=whole[:3])).collect().equals(whole[:3])
    assert list(score_parts([whole], [*data.cohort.ids, "nobody"])["subjects"]) == data.cohort.ids


@pytest.mark.slow
def test_tuning_never_makes_a_large_table(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(forecast_rows, "_MOST_WINDOWS_HELD", 10)
    tiny = {"simulation.subjects": 2, "simulation.days": 4, "tracking.enabled": False, "out": "out"}
    space = {"network.penalty": {"low": 0.1, "high": 1e5, "log": True}}
    config = bgforecast.configure(None, tiny, {"tune.space": space}, "model=linear", "tune.trials=2")
    result = bgforecast.tune(config)
    assert "best" in result.metrics["tuning"]
    assert "predictions" not in vars(result)
    assert pl.read_parquet("out/predictions.parquet").equals(result.predictions)


def test_everyone_gets_a_response_when_they_are_pooled_in_groups(trained, monkeypatch):
    model, data = trained
    monkeypatch.setattr(model, "fitted", model.fitted.model_copy())
    calibration._fit_responses(model, data)
    together = model.fitted.responses
    monkeypatch.setattr(calibration, "_POOLED_PEOPLE", 2)
    calibration._fit_responses(model, data)
    assert len(together) == 4
    in_groups = {subject: own.sensitivity for subject, own in model.fitted.responses.items()}
    assert in_groups == pytest.approx({subject: own.sensitivity for subject, own in together.items()}, rel=0.2)


def test_a_start_is_loaded_once_and_again_when_it_is_replaced(trained, tmp_path, monkeypatch):
    model, _ = trained
    model.save(tmp_path)
    config = bgforecast.configure(None, {"training.init_from": str(tmp_path)})
    assert start.saved_start(config) is start.saved_start(config)
    monkeypatch.setattr(model, "fitted", model.fitted.model_copy(update={"fingerprint": "other"}))
    model.save(tmp_path)
    assert start.saved_start(config).fitted.fingerprint == "other"
