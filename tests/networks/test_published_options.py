"""The options that make a network the one in its paper."""

import numpy as np
import pytest
import torch
from polars.testing import assert_frame_equal
from sklearn.metrics import mean_pinball_loss
from torch.nn import functional

import bgforecast
from bgforecast.baselines.arima import Arima
from bgforecast.networks.base import FitData, Inputs, Shapes
from bgforecast.networks.linear import Linear
from bgforecast.networks.tft import TemporalFusionTransformer
from bgforecast.networks.tft_layers import LimSelection

PUBLISHED = {
    "tft": "network={selection: lim, point_output: false, hidden: 4, dropout: 0.2}",
    "dgru": "network={head: tapered, fusion: both, hidden: 4, layers: 2}",
    "linear": "network.trained=true",
}


def batch(shapes, size):
    sizes = (shapes.steps, shapes.channels), (shapes.context,), (shapes.static,)
    return Inputs(*(torch.randn(size, *rest) for rest in sizes), torch.zeros(size).long())


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def test_lims_selection_follows_his_equations():
    def gated_residual(parts, values, context=0):
        inner = parts.second(functional.elu(parts.first(values) + context))
        gated = torch.sigmoid(parts.gate.gate(inner)) * parts.gate.value(inner)
        summed = parts.skip(values) + gated
        return (summed - summed.mean()) / (summed.var(correction=0) + 1e-5).sqrt()

    selection = LimSelection(3, 2, 5, dropout=0.0, conditioned=True)
    values = torch.randn(4, 2, 3)
    context = torch.randn(2, 5)
    embedded = [values[3, 1, j] * selection.embed_weight[j] + selection.embed_bias[j] for j in range(3)]
    weights = gated_residual(selection.select, torch.cat(embedded), selection.condition(context[1])).softmax(0)
    expected = sum(weights[j] * gated_residual(selection.transforms[j], embedded[j]) for j in range(3))
    torch.testing.assert_close(selection(values, context)[3, 1], expected)
    torch.testing.assert_close(selection.weights(values, context)[:, -1], weights)


@pytest.mark.parametrize("shapes", [Shapes(3, 1, 0, 0, 1, 2), Shapes(3, 3, 2, 2, 1, 2)])
def test_without_a_point_output_the_median_is_the_forecast_and_pinball_the_loss(shapes):
    network = TemporalFusionTransformer(shapes, selection="lim", point_output=False)
    inputs = batch(shapes, 6)
    target = torch.randn(6, 2)
    target[0] = torch.nan
    output = network(inputs).detach()
    assert torch.equal(output[..., 0], output[..., 1 + network.quantiles.index(0.5)])
    each = [
        mean_pinball_loss(target[1:], output[1:, :, place], alpha=level)
        for place, level in enumerate(network.quantiles, start=1)
    ]
    loss = network.loss(inputs, target, criterion=None)
    assert loss.item() == pytest.approx(np.mean(each), rel=1e-5)
    loss.backward()
    assert all(weights.grad is not None for weights in network.parameters())


def test_the_published_tft_learns_a_planted_variable():
    shapes = Shapes(1, 3, 0, 0, 1, 1)
    network = TemporalFusionTransformer(shapes, hidden=8, selection="lim", point_output=False)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(80):
        inputs = batch(shapes, 64)
        optimizer.zero_grad()
        network.loss(inputs, inputs.past[:, :, 1], criterion=None).backward()
        optimizer.step()
    inputs = batch(shapes, 500)
    assert (network(inputs)[..., 0] - inputs.past[:, :, 1]).square().mean() < 0.15


def test_the_trained_linear_model_learns_by_gradients_alone(handmade, fit_forecaster):
    wave = handmade({5 * mark: 140 + 40 * np.sin(mark / 9) for mark in range(400)})
    settings = ("network.trained=true", "inputs.context=[]", "inputs.horizons_min=[30]", "training.batch_size=16")

    def error(rate):
        model, data = fit_forecaster(wave, "linear", *settings, {"training": {"learning_rate": rate, "epochs": 8}})
        windows = data.windows("test")
        return np.nanmean(np.abs(model.forecast(windows).predicted - windows.observed))

    assert error(1e-9) > 12
    assert error(0.05) < 3
    with pytest.raises(bgforecast.InputError, match="is for the ridge"):
        Linear(Shapes(2, 1, 0, 0, 1, 1), penalty=1.0, trained=True)


@pytest.mark.parametrize("spacing", [1, 3])
@pytest.mark.parametrize(("interpolate", "places"), [(False, [*range(15), *range(20, 40)]), (True, [*range(40)])])
def test_arima_closes_or_bridges_a_gap(handmade, monkeypatch, spacing, interpolate, places):
    def stop(series, **_):
        raise StopIteration(series)

    monkeypatch.setattr("pmdarima.auto_arima", stop)
    schema = bgforecast.ForecastDataModule(handmade({5 * mark: 100 + mark % 9 for mark in range(200)})).schema
    read = np.array([*range(15), *range(20, 40)])
    data = FitData([], [], None, [30], marks=read * spacing, glucose=read * 0.5, seed=0, fresh=True)
    with pytest.raises(StopIteration) as given:
        Arima(schema, interpolate=interpolate).before_gradients(data)
    assert (given.value.value * 2).tolist() == places


def test_arima_can_be_fitted_to_all_own_days_and_never_to_the_test(handmade, fit_forecaster, monkeypatch):
    fitted = []
    monkeypatch.setattr(Arima, "before_gradients", lambda _, data: fitted.append(data.marks))
    cohort = handmade({5 * mark: 100 + mark % 9 for mark in range(3 * 288)}, people="abc")
    settings = ("split={kind: people, test_days: 1}", "training.last_days=1")
    fit_forecaster(cohort, "arima", *settings)
    _, data = fit_forecaster(cohort, "arima", *settings, "training.all_own_days=true")
    assert [marks.size for marks in fitted] == [259, 288]
    assert fitted[1].max() < data.windows("test").mark.min()
    with pytest.raises(bgforecast.InputError, match="is for arima"):
        fit_forecaster(cohort, "gru", *settings, "training.all_own_days=true")


@pytest.fixture(scope="module", params=PUBLISHED)
def saved(request, fit_forecaster, tmp_path_factory):
    cohort = bgforecast.simulate(2, 2)
    inputs = "inputs={history_min: 15, horizons_min: [30], past: [bolus], context: [], static: [age, weight]}"
    model, _ = fit_forecaster(cohort, request.param, PUBLISHED[request.param], inputs)
    folder = tmp_path_factory.mktemp("published") / "model"
    model.save(folder)
    return model, folder, cohort


def test_a_saved_model_gives_the_same_forecast(saved):
    model, folder, cohort = saved
    assert_frame_equal(bgforecast.load(folder).predict(cohort, "1"), model.predict(cohort, "1"))


@pytest.mark.slow
def test_an_export_gives_the_same_forecast(saved, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    model, folder, cohort = saved
    bgforecast.export(folder, tmp_path / "a.onnx")
    outputs = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, bgforecast.onnx_inputs(model, cohort, "1"))
    assert outputs[0][0] == pytest.approx(model.predict(cohort, "1")["predicted"].to_numpy(), abs=0.01)
