"""What the forecasting and recommending LightningModules have in common."""

from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from bgforecast.config.sections import TrainingSettings
from bgforecast.errors import InputError

MONITOR = "val_rmse"


@dataclass
class _LossSum:
    """A running sum. Keeping each step's loss would pin the memory around it, and cost gigabytes in a long epoch."""

    total: Tensor | float = 0.0
    steps: int = 0


class Task(LightningModule):
    """Optimiser, schedule and the training curve. A subclass gives `loss`, and logs MONITOR when it validates."""

    def __init__(self, settings: TrainingSettings | None = None) -> None:
        super().__init__()
        self.settings = settings or TrainingSettings()
        self._epoch = _LossSum()

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around each of a step's 20 or so hooks, and nn.Module's own checks are slow.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def loss(self, batch: Any) -> Tensor:
        raise NotImplementedError

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self.loss(batch)
        # `self.log` on every step would cost these small networks a tenth of their speed.
        self._epoch.total += loss.detach().float()
        self._epoch.steps += 1
        if self._epoch.steps % 100 == 0:
            self.require_finite(loss)
        return loss

    def epoch_loss(self) -> float:
        return float(self._epoch.total) / self._epoch.steps

    def on_train_epoch_end(self) -> None:
        self.log("train_loss", self.epoch_loss(), prog_bar=True, sync_dist=True)
        self._epoch = _LossSum()

    def require_finite(self, value: Tensor) -> None:
        if not torch.isfinite(value):
            raise InputError(
                f"The loss became NaN or infinite in epoch {self.current_epoch + 1}: training diverged. Lower "
                f"training.learning_rate (now {self.settings.learning_rate:g}), or use trainer.precision=32-true."
            )

    def configure_optimizers(self) -> Any:
        settings, optim = self.settings, torch.optim
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        common: dict[str, Any] = {"lr": settings.learning_rate, "weight_decay": settings.weight_decay}
        # The fused kernels take a third of the time, but cannot follow 16-bit loss scaling on every device.
        fused = self.device.type in ("cpu", "cuda") and self.trainer.precision == "32-true"
        optimizer = {
            "adamw": lambda: optim.AdamW(weights, fused=fused, **common),
            "adam": lambda: optim.Adam(weights, fused=fused, **common),
            "radam": lambda: optim.RAdam(weights, decoupled_weight_decay=True, **common),
            "sgd": lambda: optim.SGD(weights, momentum=settings.momentum, **common),
        }[settings.optimizer]()
        if settings.schedule == "constant":
            return optimizer
        if settings.schedule == "plateau":
            plateau = optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=settings.plateau_patience)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": plateau, "monitor": MONITOR}}
        steps = max(int(self.trainer.estimated_stepping_batches), 10)
        cycle = optim.lr_scheduler.OneCycleLR(
            optimizer, settings.learning_rate, steps, pct_start=0.2, cycle_momentum=False
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}
