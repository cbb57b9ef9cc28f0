"""What happens around the epochs of one fit."""

import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from tqdm import tqdm

from bgforecast.config.sections import TrainingSettings
from bgforecast.tasks.base import MONITOR, Task

# Called with the fit's name, the epoch and its scores.
EpochReport = Callable[[str, int, dict[str, float]], None]
# A prime that keeps the seeds of different fits, epochs and devices apart.
_SEED_STRIDE = 1009


class Epochs(Callback):
    """Seeds each epoch, keeps the best weights, stops early, reports and checkpoints."""

    def __init__(
        self, name: str, seed: int, settings: TrainingSettings, report: EpochReport | None, checkpoint: Path | None
    ) -> None:
        self.name = name
        self.seed = seed
        self.settings = settings
        self.report = report
        self.checkpoint = checkpoint
        self.best = math.inf
        # The error when `waited` was last set back. Gains too small to count alone add up against it.
        self.to_beat = math.inf
        self.waited = 0
        self.weights: dict[str, Tensor] = {}

    @property
    def state_key(self) -> str:
        """The name under which checkpoints hold the state below."""
        return "_Epochs"

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "to_beat": self.to_beat, "waited": self.waited, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state["best"]
        self.to_beat = state.get("to_beat", self.best)
        self.waited = state["waited"]
        self.weights = state["weights"]

    def consider(self, error: float, task: LightningModule) -> None:
        """Keep the task's weights if their validation `error` is the least so far."""
        if error < self.to_beat - self.settings.min_gain:
            self.to_beat = error
            self.waited = 0
        if error < self.best:
            self.best = error
            self.weights = {key: value.detach().cpu().clone() for key, value in task.state_dict().items()}

    def end_epoch(self, scores: Mapping[str, Tensor | float], task: LightningModule) -> bool:
        """Take note of an epoch's validation scores. Returns whether patience has run out."""
        self.waited += 1
        self.consider(float(scores[f"val_{self.settings.monitor}"]), task)
        return self.waited >= self.settings.patience

    def restore(self, task: LightningModule) -> None:
        """Give the task the weights that it is to keep."""
        if self.settings.keep_weights == "best":
            task.load_state_dict(self.weights)

    def on_train_epoch_start(self, trainer: Trainer, task: LightningModule) -> None:
        # So that a resumed fit draws the same dropout as one that was never stopped.
        epoch_seed = self.seed * _SEED_STRIDE + trainer.current_epoch
        torch.manual_seed(epoch_seed * _SEED_STRIDE + trainer.global_rank)

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        if self.end_epoch(trainer.callback_metrics, task):
            trainer.should_stop = True

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        assert isinstance(task, Task)
        scores = {key: float(value) for key, value in trainer.callback_metrics.items()}
        scores["train_loss"] = task.epoch_loss()
        if self.report and trainer.is_global_zero:
            self.report(self.name, trainer.current_epoch, scores)
        if self.checkpoint and not trainer.should_stop:
            partial = self.checkpoint.with_suffix(".partial")
            trainer.save_checkpoint(partial, weights_only=False)
            if trainer.is_global_zero:
                partial.replace(self.checkpoint)

    def on_train_end(self, trainer: Trainer, task: LightningModule) -> None:
        self.restore(task)


def progress_bar(title: str, total: int, unit: str, shown: bool, done: int = 0, stays: bool = True) -> tqdm:
    """A bar on standard error, which leaves standard output to results. In a log file it is drawn seldom."""
    return tqdm(
        desc=title,
        total=total,
        initial=done,
        unit=unit,
        mininterval=0.2 if sys.stderr.isatty() else 15,
        maxinterval=60,
        leave=stays,
        disable=not shown,
    )


class Progress(Callback):
    """One bar for the whole fit."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        is_first_fit = not self.name
        # A log file gets the first fit's bar alone.
        shown = trainer.is_global_zero and (sys.stderr.isatty() or is_first_fit)
        title = f"Training {self.name}".strip()
        steps = int(trainer.estimated_stepping_batches)
        self.bar = progress_bar(title, steps, "batch", shown, done=trainer.global_step, stays=is_first_fit)

    def on_train_batch_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.update()

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        if self.bar is not None:
            error = float(trainer.callback_metrics[MONITOR])
            self.bar.set_postfix_str(f"epoch {trainer.current_epoch + 1}, validation RMSE {error:.2f}", refresh=False)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None
