"""The optimiser and the learning-rate schedule that the `training.*` settings name."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, optim
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau

from bgforecast.config.sections import TrainingSettings

_WARMUP_SHARE = 0.2
_SHORTEST_CYCLE_STEPS = 10


def build_optimizer(weights: Sequence[Tensor], settings: TrainingSettings, fused: bool) -> optim.Optimizer:
    """With `fused`, Adam takes a third of the time, but cannot follow 16-bit loss scaling on every device."""
    common: dict[str, Any] = {"lr": settings.learning_rate, "weight_decay": settings.weight_decay}
    if settings.optimizer == "sgd":
        return optim.SGD(weights, momentum=settings.momentum, **common)
    if settings.optimizer == "radam":
        return optim.RAdam(weights, decoupled_weight_decay=True, **common)
    adam = optim.AdamW if settings.optimizer == "adamw" else optim.Adam
    return adam(weights, fused=fused, **common)


def plateau(optimizer: optim.Optimizer, settings: TrainingSettings) -> ReduceLROnPlateau:
    """To be stepped after each epoch, with its validation RMSE."""
    return ReduceLROnPlateau(optimizer, patience=settings.plateau_patience)


def one_cycle(optimizer: optim.Optimizer, settings: TrainingSettings, steps: int) -> OneCycleLR:
    """To be stepped after each of the fit's `steps` batches."""
    steps = max(steps, _SHORTEST_CYCLE_STEPS)
    return OneCycleLR(optimizer, settings.learning_rate, steps, pct_start=_WARMUP_SHARE, cycle_momentum=False)
