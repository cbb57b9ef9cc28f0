"""From the `trainer.*` settings to a Lightning Trainer, and one fit with it in this process."""

import logging
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from bgforecast.config.sections import TrainerSettings, TrainingSettings
from bgforecast.datamodules.batches import Batches
from bgforecast.errors import InputError
from bgforecast.tasks.base import Task
from bgforecast.tasks.callbacks import EpochReport, Epochs, Progress

MAX_AUTO_EPOCHS = 30
# These repeat a result as they are, and PyTorch's deterministic mode would only slow them.
_DETERMINISTIC_ACCELERATORS = ("cpu",)


@dataclass(frozen=True)
class Fit:
    """All that a process needs for one fit. The fields are those of `FitRequest`."""

    task: Task
    train: Batches
    validation: Batches
    settings: TrainerSettings
    name: str
    seed: int
    start_error: float
    checkpoint: Path | None

    def run(self, report: EpochReport | None, device_count: int) -> str:
        """Train the task, as one of `device_count` processes, and leave it on the CPU. Returns the kind of device."""
        training = self.task.settings
        epochs = Epochs(self.name, self.seed, training, report, self.checkpoint)
        epochs.consider(self.start_error, self.task)
        callbacks: list[Callback] = [epochs]
        if self.settings.enable_progress_bar:
            callbacks.append(Progress(self.name))
        with _quiet(), _determinism_restored():
            trainer = _trainer(
                self.settings,
                strategy=_strategy(self.settings.strategy, device_count),
                deterministic=_determinism(self.settings),
                max_epochs=most_epochs(training, len(self.train)),
                gradient_clip_val=training.gradient_clip,
                callbacks=callbacks,
            )
            resume_from = self.checkpoint if self.resumes else None
            try:
                trainer.fit(self.task.train(), self.train, self.validation, ckpt_path=resume_from, weights_only=True)
            except SystemExit:
                # Lightning turns Ctrl-C into an exit; callers need to know that it was an interruption.
                raise KeyboardInterrupt from None
        self.task.cpu().float()
        self.task.trainer = None
        return trainer.strategy.root_device.type

    @property
    def resumes(self) -> bool:
        return self.checkpoint is not None and self.checkpoint.exists()


def most_epochs(settings: TrainingSettings, batches: int) -> int:
    """The length of a fit that has so many batches in an epoch, unless it stops early."""
    return settings.epochs or min(math.ceil(settings.steps / batches), MAX_AUTO_EPOCHS)


def runs_plainly_on_cpu(settings: TrainerSettings) -> bool:
    """Whether a fit is one process on the CPU, at full precision."""
    return _accelerator(settings) == "cpu" and settings.devices == 1 and settings.precision == "32-true"


def count_devices(settings: TrainerSettings) -> int:
    """How many devices the settings ask for on this machine."""
    if settings.devices == 1:
        return 1
    with _quiet():
        return _trainer(settings).num_devices


def _trainer(settings: TrainerSettings, **options: Any) -> Trainer:
    try:
        return Trainer(
            accelerator=_accelerator(settings),
            devices=settings.devices,
            precision=settings.precision,  # type: ignore[arg-type]
            enable_progress_bar=False,
            # A worker inside a SLURM job must not take the job's other tasks for its own processes.
            plugins=[LightningEnvironment()],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            **options,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"Lightning refuses the trainer.* settings: {error}") from None


def _accelerator(settings: TrainerSettings) -> str:
    """Lightning's own `auto` would also take Apple's GPU, on which these networks have never been run."""
    if settings.accelerator != "auto":
        return settings.accelerator
    return "cuda" if torch.cuda.is_available() else "cpu"


def _strategy(asked: str, device_count: int) -> str:
    """The processes exist already, so the kinds of DDP that differ in how they start them are all plain DDP."""
    if device_count == 1 and asked.startswith("ddp"):
        return "auto"
    return re.sub(r"^ddp_(spawn|fork|notebook)", "ddp", asked)


def _determinism(settings: TrainerSettings) -> str | None:
    """With "warn", an operation that has no deterministic kernel is named, and still runs."""
    if settings.deterministic and _accelerator(settings) not in _DETERMINISTIC_ACCELERATORS:
        return "warn"
    return None


@contextmanager
def _determinism_restored() -> Iterator[None]:
    """Lightning sets these flags for the whole process, which may be the user's own."""
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmarked = torch.backends.cudnn.benchmark
    try:
        yield
    finally:
        torch.backends.cudnn.benchmark = benchmarked
        # Setting it imports PyTorch's compiler, which is slow.
        if was_deterministic or torch.are_deterministic_algorithms_enabled():
            torch.use_deterministic_algorithms(was_deterministic, warn_only=only_warned)


@contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's banners and advice on data loaders, which do not apply to Batches."""
    for library in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(library).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        # A process whose share of a small validation part is empty still gets the others' sums.
        warnings.filterwarnings("ignore", message="The ``compute`` method of metric")
        yield
