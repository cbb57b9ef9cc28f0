import pytest
import torch
from torchmetrics import functional

from bgforecast.errors import InputError
from bgforecast.metrics.errors import GlucoseRMSE, HorizonErrors, glucose_penalty
from bgforecast.metrics.intervals import BandScores
from bgforecast.metrics.time_gain import TimeGain

NAN = float("nan")


def test_errors_over_batches_agree_with_torchmetrics():
    torch.manual_seed(0)
    observed = 150 + 40 * torch.rand(90, 3)
    predicted = observed + 10 * torch.randn(90, 3)
    observed[::4, 0] = observed[:, 2] = NAN
    metric, other = HorizonErrors(3), HorizonErrors(3)
    metric.update(predicted[:20], observed[:20])
    other.update(predicted[20:], observed[20:])
    metric.merge_state(other)
    scores = metric.compute()
    assert scores["count"].tolist() == [67, 90, 0]
    assert scores["rmse"][2].isnan()
    seen = ~observed[:, 0].isnan()
    pair = predicted[seen, 0].double(), observed[seen, 0].double()
    torch.testing.assert_close(
        [scores[name][0] for name in ("rmse", "mae", "mape", "r2")],
        [
            functional.mean_squared_error(*pair).sqrt(),
            functional.mean_absolute_error(*pair),
            100 * functional.mean_absolute_percentage_error(*pair),
            functional.r2_score(*pair),
        ],
    )


def test_a_nan_forecast_spoils_the_score():
    assert HorizonErrors(1)(torch.tensor([[NAN], [1]]), torch.ones(2, 1))["rmse"].isnan()


def test_shapes_are_not_broadcast():
    with pytest.raises(InputError, match="shape"):
        HorizonErrors(2).update(torch.ones(2, 2, 1), torch.ones(2, 2))


def test_grmse():
    observed, predicted = torch.tensor([[50.0, 70, 120, 205, 300, NAN], [80, 100, 100, 150, 250, 1]])
    assert glucose_penalty(predicted, observed)[:5].tolist() == pytest.approx([2.5, 1.75, 1, 1.5, 2])
    squares = 2.5 * 900 + 1.75 * 900 + 400 + 1.5 * 3025 + 2 * 2500
    assert GlucoseRMSE()(predicted, observed).item() == pytest.approx((squares / 5) ** 0.5)
    # A quarter of the way up the step: z = −½, so S = −1/32 + 1/8 − ½ + ½.
    assert glucose_penalty(torch.tensor(100.0), torch.tensor(180.0)).item() == pytest.approx(1 + 3 / 32)


def test_band_scores():
    scores = BandScores()(torch.full((5,), 90), torch.full((5,), 110), torch.tensor([100, 110, 80, 130, NAN]))
    pinball = ((0.5 + 0.5) + (1 + 0) + (9.5 + 1.5) + (2 + 19)) / 8
    assert {name: value.item() for name, value in scores.items()} == pytest.approx(
        {"coverage": 0.5, "below_band": 0.25, "above_band": 0.25, "width": 20, "pinball": pinball}
    )


@pytest.mark.parametrize("marks", [0, 2, 6])
def test_time_gain_finds_a_planted_delay(marks):
    readings = (torch.arange(200) / 9).sin().unfold(0, 7, 1)
    assert TimeGain(30)(readings[:, marks], readings) == 5 * marks


def test_a_stray_finger_stick_does_not_set_the_time_gain():
    readings = torch.tensor([[100, NAN, NAN, 130]]).repeat(10, 1)
    readings[0, 2] = 105
    assert TimeGain(15)(torch.full((10,), 105), readings) == 0
