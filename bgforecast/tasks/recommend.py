"""The LightningModule of every recommending network."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torchmetrics import MeanAbsoluteError, MeanSquaredError

from bgforecast.config.sections import TrainingSettings
from bgforecast.datamodules.recommend.examples import RecommendBatch
from bgforecast.datamodules.recommend.inputs import RecommendSchema
from bgforecast.models.registry import build_recommender
from bgforecast.networks.recommend.base import RecommenderNetwork
from bgforecast.tasks.base import Task
from bgforecast.tasks.recipes import from_recipe, plain, recipe_of


class RecommendTask(Task):
    """The LightningModule that trains a carb or bolus recommender on a RecommendDataModule's batches.

    Each epoch logs `train_loss`. Validation logs `val_rmse` and `val_mae`, in g or U, pooled over people and horizons.
    A test logs the same under `test_`. `Trainer.predict` gives what `forward` does.

    A logger gets the network's name, options and scenario and the optimiser's settings as hyperparameters. If
    `build_recommender` made the network, a checkpoint also holds the schema, with the ids and average doses of the
    people in training, and `load_from_checkpoint(path)` needs nothing else. Give any other network as `network=`.

    Args:
        network: A `RecommenderNetwork`, from `build_recommender` or of your own class. The schema that
            `build_recommender` was given is kept as `task.schema`; otherwise that is None.
        settings: The optimiser, schedule and loss, as `TrainingSettings` or a dictionary of them.

    Example:
        >>> data = bgforecast.RecommendDataModule(bgforecast.simulate(2, 14), "bolus-given-carbs")
        >>> task = bgforecast.RecommendTask(bgforecast.build_recommender("corrector", data.schema))
        >>> best = ModelCheckpoint(monitor="val_rmse")
        >>> Trainer(max_epochs=2, callbacks=[best]).fit(task, data)
        >>> task = bgforecast.RecommendTask.load_from_checkpoint(best.best_model_path)
    """

    def __init__(
        self,
        network: RecommenderNetwork | Mapping[str, Any],
        settings: TrainingSettings | Mapping[str, Any] | None = None,
    ) -> None:
        # `load_from_checkpoint` gives the dictionary of `stored_arguments`.
        if isinstance(network, Mapping):
            stored = RecommendSchema.model_validate(network["schema"]) if "schema" in network else None
            network = from_recipe(network, build_recommender, stored)
        recipe = getattr(network, "recipe", None)
        schema: RecommendSchema | None = recipe["schema"] if recipe else None
        logged = recipe_of(network)
        if schema is not None:
            logged["scenario"] = schema.habits.scenario
        super().__init__(settings, {"network": logged})
        self.network = network
        self.schema = schema
        self.rmse = MeanSquaredError(squared=False)
        self.mae = MeanAbsoluteError()

    def stored_arguments(self) -> dict[str, Any]:
        recipe = recipe_of(self.network)
        if self.schema is not None:
            recipe["schema"] = plain(self.schema)
        return {"network": recipe}

    def forward(self, batch: RecommendBatch) -> Tensor:
        """(batch, horizons) in g or U, never negative."""
        if not len(batch.amount):  # a distributed process may get no share of a small batch
            return torch.empty_like(batch.amount)
        return self.network(batch.question).clamp(min=0)

    def loss(self, batch: RecommendBatch) -> Tensor:
        (question, amount), weights = self._draw_horizons(batch)
        errors = (self.network(question) - amount.nan_to_num()) / self.network.error_unit(question)
        total = (self.point_losses(errors) * weights).sum()
        return self.finish_loss(total / weights.sum().clamp(min=1))

    def _draw_horizons(self, batch: RecommendBatch) -> tuple[RecommendBatch, Tensor]:
        """The batch with as many horizons as the network trains on at a time, and each example's weight."""
        question, amount = batch
        known = (~amount.isnan()).float()
        drawn = self.network.drawn_horizons
        if not self.training or drawn is None or drawn >= amount.shape[1]:
            return batch, known
        # A row that only pads the batch has no example. It draws any horizon, and weighs nothing.
        is_padding = known.sum(dim=1, keepdim=True) == 0
        chosen = torch.multinomial(known + is_padding, drawn, replacement=True)
        question = question._replace(
            target=question.target.gather(1, chosen), horizon_min=question.horizon_min.gather(1, chosen)
        )
        # An event weighs as much as it has examples, so on average this is the loss over all of them.
        weights = known.sum(dim=1, keepdim=True).expand(-1, drawn)
        return RecommendBatch(question, amount.gather(1, chosen)), weights

    def validation_step(self, batch: RecommendBatch, batch_idx: int) -> None:
        known = ~batch.amount.isnan()
        if known.any():
            predicted = self(batch)[known].float()
            self.rmse.update(predicted, batch.amount[known])
            self.mae.update(predicted, batch.amount[known])

    def take_scores(self) -> dict[str, Tensor]:
        scores = {"rmse": self.rmse.compute(), "mae": self.mae.compute()}
        self.rmse.reset()
        self.mae.reset()
        return scores
