"""Early stopping, the weights that are kept, and gradient clipping."""

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

import bgforecast
from bgforecast.config.sections import TrainerSettings, TrainingSettings
from bgforecast.datamodules.forecast.datamodule import loader
from bgforecast.tasks.callbacks import Epochs
from bgforecast.tasks.fitting import FitHooks, fit


class Line(bgforecast.Network):
    def __init__(self, shapes):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(shapes.steps))

    def forward(self, inputs):
        return (inputs.past[..., 0] @ self.weight)[:, None, None]


@pytest.fixture(scope="module")
def data():
    return bgforecast.ForecastDataModule(bgforecast.simulate(1, 2), inputs={"horizons_min": [30]})


def trained(data, start_error=np.inf, **settings):
    """The task and each epoch's scores. An epoch is one step of plain gradient descent."""
    descent = {"optimizer": "sgd", "momentum": 0, "weight_decay": 0, "schedule": "constant", "learning_rate": 0.01}
    task = bgforecast.ForecastTask(Line(data.schema.shapes), data.schema, descent | settings)
    epochs = []
    hooks = FitHooks(on_epoch=lambda name, epoch, scores: epochs.append(scores))
    train = loader(data.windows("train"), data.schema)
    uneven_batches = loader(data.windows("validation"), data.schema, 50)
    fit(task, train, uneven_batches, TrainerSettings(enable_progress_bar=False), hooks, start_error=start_error)
    return task, epochs


def test_clipping_shortens_a_step_and_keeps_its_direction(data):
    free = parameters_to_vector(trained(data, epochs=1)[0].parameters()).detach()
    clipped = parameters_to_vector(trained(data, epochs=1, gradient_clip=0.01)[0].parameters()).detach()
    assert free.norm() > 2e-4
    assert clipped.numpy() == pytest.approx((free / free.norm() * 0.01 * 0.01).numpy(), rel=1e-3)


def test_small_gains_add_up_and_their_weights_are_kept():
    epochs = Epochs("", 0, TrainingSettings(min_gain=1.0), None, None)
    waited = []
    for error in (10.0, 9.6, 9.2, 8.8, 8.7):
        epochs.waited += 1
        epochs.consider(error, torch.nn.Linear(1, 1))
        waited.append(epochs.waited)
    assert waited == [0, 1, 2, 0, 1]
    assert epochs.best == 8.7


def test_the_validation_loss_can_decide(data):
    # Any loss is below this start, and no RMSE in mg/dL is. Later epochs gain less than is asked.
    task, epochs = trained(data, start_error=3.0, monitor="loss", loss="mae", epochs=9, patience=2, min_gain=0.5)
    assert len(epochs) == 3
    batch = next(iter(data.val_dataloader()))
    errors = (task(batch)[..., 0] - batch.now[:, None] - batch.change) / data.schema.change_scale[0]
    least = min(scores["val_loss"] for scores in epochs)
    assert least == pytest.approx(errors.abs().nanmean().item(), rel=0.02)
    assert task.error(data.val_dataloader()) == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize(("keep", "moved"), [("best", False), ("last", True)])
def test_the_last_weights_can_be_kept_though_they_are_not_the_best(data, keep, moved):
    task, _ = trained(data, start_error=0.0, epochs=2, keep_weights=keep)
    assert task.network.weight.any() == moved
