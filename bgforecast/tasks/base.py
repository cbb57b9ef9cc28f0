"""What the forecasting and recommending LightningModules have in common."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn import functional
from torchmetrics import MeanMetric

from bgforecast.config.resolve import validate
from bgforecast.config.sections import TrainingSettings
from bgforecast.errors import InputError
from bgforecast.tasks.optimizers import build_optimizer, one_cycle, plateau

MONITOR = "val_rmse"
# In your own Trainer the other settings have no effect, so a logger is not given them.
_HEEDED_SETTINGS = {"optimizer", "learning_rate", "weight_decay", "momentum", "schedule", "plateau_patience", "loss"}
_HUBER_DELTA = 1.5
# The square root has no gradient at 0.
_LEAST_MSE = 1e-12
# Looking at a loss makes the CPU wait for the GPU.
_STEPS_BETWEEN_CHECKS = 100


@dataclass
class _LossSum:
    """A running sum. Keeping each step's loss would pin the memory around it, and cost gigabytes in a long epoch."""

    total: Tensor | float = 0.0
    steps: int = 0


class Task(LightningModule):
    """The optimiser, the schedule, the training curve and the hyperparameters.

    A subclass gives `loss`, `validation_step`, `take_scores` and `stored_arguments`. `logged_arguments` describes its
    own arguments, by their names, without ids, rows or paths.
    """

    def __init__(self, settings: TrainingSettings | Mapping[str, Any] | None, logged_arguments: dict[str, Any]) -> None:
        super().__init__()
        if not isinstance(settings, TrainingSettings):
            settings = validate(TrainingSettings, settings or {})
        self.settings = settings
        self._epoch = _LossSum()
        # A network that gives NaN is caught by its RMSE.
        self._validation_loss = MeanMetric(nan_strategy="ignore")
        hyperparameters = logged_arguments | {"settings": settings.model_dump(include=_HEEDED_SETTINGS)}
        # Given the real frame, Lightning compares these with every argument of a subclass, and fails on an array.
        frame_without_callers = (_ for _ in ()).gi_frame  # type: ignore[attr-defined]
        self.save_hyperparameters(hyperparameters, frame=frame_without_callers)

    def loss(self, batch: Any) -> Tensor:
        """The training loss of one batch, a scalar."""
        raise NotImplementedError

    def take_scores(self) -> dict[str, Tensor]:
        """The scores of the batches that were validated since the last call, "rmse" among them."""
        raise NotImplementedError

    def stored_arguments(self) -> dict[str, Any]:
        """The subclass's own arguments in full, as plain data that its constructor accepts."""
        raise NotImplementedError

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """`load_from_checkpoint` calls the constructor with the hyperparameters, so here they are made complete."""
        settings = self.settings.model_dump(exclude={"init_from"})
        saved = checkpoint.setdefault(self.CHECKPOINT_HYPER_PARAMS_KEY, {})
        for name, value in (self.stored_arguments() | {"settings": settings}).items():
            # Anything else is an object that a subclass chose to save itself.
            if isinstance(saved.get(name, {}), dict):
                saved[name] = value

    def point_losses(self, errors: Tensor) -> Tensor:
        """The loss of each scaled error. Their mean goes through `finish_loss`."""
        if self.settings.loss == "huber":
            return functional.huber_loss(errors, torch.zeros_like(errors), reduction="none", delta=_HUBER_DELTA)
        if self.settings.loss == "mae":
            return errors.abs()
        return errors.square()

    def finish_loss(self, mean: Tensor) -> Tensor:
        return (mean + _LEAST_MSE).sqrt() if self.settings.loss == "rmse" else mean

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self.loss(batch)
        # `self.log` on every step would cost these small networks a tenth of their speed.
        self._epoch.total += loss.detach().float()
        self._epoch.steps += 1
        if self._epoch.steps % _STEPS_BETWEEN_CHECKS == 0:
            self.require_finite(loss, self.current_epoch)
        return loss

    def epoch_loss(self) -> float:
        """The mean training loss of this epoch so far."""
        return float(self._epoch.total) / self._epoch.steps if self._epoch.steps else math.nan

    def on_train_epoch_end(self) -> None:
        # An epoch has no steps left if it resumes from a checkpoint that was saved after its last one.
        if self._epoch.steps:
            self.log("train_loss", self.epoch_loss(), prog_bar=True, sync_dist=True)
        self._epoch = _LossSum()

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_batch_end(self, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if self.settings.monitor == "loss":
            self._add_validation_loss(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")
        if self.settings.monitor == "loss":
            self.log("val_loss", self._take_validation_loss(), sync_dist=True)

    def _add_validation_loss(self, batch: Any) -> None:
        # Every kind of batch ends in a tensor with a row for each window or event.
        rows = len(batch[-1])
        if rows:
            self._validation_loss.update(self.loss(batch), weight=rows)

    def _take_validation_loss(self) -> Tensor:
        mean = self._validation_loss.compute()
        self._validation_loss.reset()
        return mean

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    @torch.no_grad()
    def validation_scores(self, batches: Iterable[Any]) -> dict[str, float]:
        """What validation would log for these batches, without a Trainer."""
        self.eval()
        for batch in batches:
            self.validation_step(batch, 0)
            self.on_validation_batch_end(None, batch, 0)
        scores = {f"val_{name}": float(value) for name, value in self.take_scores().items()}
        if self.settings.monitor == "loss":
            scores["val_loss"] = float(self._take_validation_loss())
        return scores

    def error(self, batches: Iterable[Any]) -> float:
        """The one of `validation_scores` that stopping is judged by."""
        return self.validation_scores(batches)[f"val_{self.settings.monitor}"]

    def _log_scores(self, stage: str) -> None:
        scores = self.take_scores()
        self.require_finite(scores["rmse"], self.current_epoch)
        for name, value in scores.items():
            key = f"{stage}_{name}"
            self.log(key, value.float(), prog_bar=key == MONITOR, sync_dist=True)

    def require_finite(self, value: Tensor, epoch: int) -> None:
        if not torch.isfinite(value):
            raise InputError(
                f"The loss became NaN or infinite in epoch {epoch + 1}: training diverged. Lower "
                f"training.learning_rate (now {self.settings.learning_rate:g}), or use trainer.precision=32-true."
            )

    def configure_optimizers(self) -> Any:
        settings = self.settings
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        fused = self.device.type in ("cpu", "cuda") and self.trainer.precision == "32-true"
        optimizer = build_optimizer(weights, settings, fused)
        if settings.schedule == "constant":
            return optimizer
        if settings.schedule == "plateau":
            schedule = {"scheduler": plateau(optimizer, settings), "monitor": MONITOR}
            return {"optimizer": optimizer, "lr_scheduler": schedule}
        cycle = one_cycle(optimizer, settings, int(self.trainer.estimated_stepping_batches))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}
