"""One Lightning fit: early stopping, best weights restored, curves reported, resumable."""

import logging
import math
from dataclasses import dataclass, field
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import load, save

from bgforecast.config.sections import TrainerSettings
from bgforecast.datamodules.batches import Batches
from bgforecast.files import write_atomically
from bgforecast.tasks.base import Task
from bgforecast.tasks.callbacks import EpochReport
from bgforecast.tasks.devices import DeviceProcesses
from bgforecast.tasks.trainer import Fit, count_devices

_log = logging.getLogger(__name__)


@dataclass
class FitHooks:
    """What a caller may attach to the fits that make one model, and what those fits share.

    `on_epoch(fit name, epoch, scores)` may raise to stop everything, as pruning does. The first shared fit is named "".
    With `checkpoints`, a folder, a fit that was killed resumes and one that finished is not repeated. `devices`
    collects what the fits ran on, such as "2 × cuda".
    """

    on_epoch: EpochReport | None = None
    checkpoints: Path | None = None
    devices: set[str] = field(default_factory=set)
    processes: DeviceProcesses = field(default_factory=DeviceProcesses, init=False, repr=False)


@dataclass(frozen=True)
class FitRequest:
    """A task to be trained in place, and left on the CPU in evaluation mode.

    `name` must differ between the fits of one model. Give `start_error`, the validation error of the weights that
    `task` comes with, to keep those unless training improves on them.
    """

    task: Task
    train: Batches
    validation: Batches
    settings: TrainerSettings
    hooks: FitHooks
    name: str = ""
    seed: int = 0
    start_error: float = math.inf

    @property
    def checkpoint(self) -> Path | None:
        return self.hooks.checkpoints / f"fit-{self.name}.ckpt" if self.hooks.checkpoints else None

    def load_finished(self) -> bool:
        """Take the weights that an earlier command left for this fit. Returns whether there were any."""
        if self.checkpoint is None:
            return False
        try:
            weights = load(self.checkpoint.with_suffix(".safetensors").read_bytes())
        except (FileNotFoundError, SafetensorError):
            return False
        self.task.load_state_dict(weights)
        self.task.eval()
        return True

    def finish(self, devices: str) -> None:
        """Record that the task has been trained, on `devices` such as "2 × cuda"."""
        self.hooks.devices.add(devices)
        self.task.eval()
        if self.checkpoint:
            weights = {key: value.contiguous().clone() for key, value in self.task.state_dict().items()}
            write_atomically(self.checkpoint.with_suffix(".safetensors"), save(weights))
            self.checkpoint.unlink(missing_ok=True)


def fit(
    task: Task,
    train: Batches,
    validation: Batches,
    settings: TrainerSettings,
    hooks: FitHooks,
    name: str = "",
    seed: int = 0,
    start_error: float = math.inf,
) -> None:
    """Run the `FitRequest` of these arguments, unless an earlier command has."""
    request = FitRequest(task, train, validation, settings, hooks, name, seed, start_error)
    if not request.load_finished():
        fit_alone(request)


def fit_alone(request: FitRequest) -> None:
    """Train with a Lightning Trainer of its own, on as many devices as the settings ask for."""
    hooks = request.hooks
    work = Fit(
        request.task,
        request.train,
        request.validation,
        request.settings,
        request.name,
        request.seed,
        request.start_error,
        request.checkpoint,
    )
    if work.resumes:
        _log.info(f"Resuming {request.name or 'training'} from its last checkpoint.")
    device_count = count_devices(request.settings)
    if device_count == 1:
        device_kind = work.run(hooks.on_epoch, device_count)
    else:
        device_kind = hooks.processes.run(work, hooks.on_epoch, device_count)
    request.finish(f"{device_count} × {device_kind}")
