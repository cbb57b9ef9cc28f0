"""The training loop of fits that run side by side.

They step together, but each has its own batches, optimiser, schedule, validation and stopping, as it would alone.
Lightning has one of each for a whole module, so this loop is our own.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from bgforecast.datamodules.batches import Batches
from bgforecast.tasks.base import MONITOR
from bgforecast.tasks.callbacks import Epochs, progress_bar
from bgforecast.tasks.fitting import FitRequest
from bgforecast.tasks.optimizers import build_optimizer, one_cycle, plateau
from bgforecast.tasks.side_by_side.stack import Stack, flatten_weights
from bgforecast.tasks.trainer import most_epochs

# With more fits in a step, its overhead is already spread thin and only the memory grows. The others wait their turn.
_MOST_AT_ONCE = 32
_BATCHES_GATHERED_AT_ONCE = 16


def fit_side_by_side(requests: Sequence[FitRequest]) -> None:
    """As `fit_alone` for each of a group from `stackable_groups`. A fit that is cut short starts again."""
    first = requests[0]
    stack = Stack(first.task)
    rows = max(math.ceil(request.train.size / len(request.train)) for request in requests)
    waiting = deque(requests)
    running: list[_RunningFit] = []
    bar = progress_bar("Training side by side", len(requests), "fit", first.settings.enable_progress_bar)
    with bar, torch.random.fork_rng(devices=[]):
        torch.manual_seed(first.seed)
        while waiting or running:
            while waiting and len(running) < _MOST_AT_ONCE:
                running.append(_RunningFit(waiting.popleft(), rows))
            batches = [each.next_batch() for each in running]
            losses, gradients = stack.gradients([f.weights for f in running], [f.buffers for f in running], batches)
            for each, loss, gradient in zip(running, losses.tolist(), gradients, strict=True):
                each.step(loss, gradient)
            bar.update(sum(each.is_finished for each in running))
            running = [each for each in running if not each.is_finished]


class _RunningFit:
    """`rows` is the size to which its batches are padded."""

    def __init__(self, request: FitRequest, rows: int) -> None:
        self.request = request
        self.task = request.task
        self.settings = request.task.settings
        self.weights = flatten_weights(self.task)
        self.buffers = dict(self.task.named_buffers())
        self.is_finished = False
        self._batches = _padded_batches(request.train, rows)
        self._validation = list(request.validation)
        self._most_epochs = most_epochs(self.settings, len(request.train))
        self._epoch = 0
        self._losses: list[float] = []
        self._epochs = Epochs(request.name, request.seed, self.settings, report=None, checkpoint=None)
        self._epochs.consider(request.start_error, self.task)
        self._optimizer = build_optimizer([self.weights], self.settings, fused=True)
        schedule = self.settings.schedule
        steps = self._most_epochs * len(request.train)
        self._plateau = plateau(self._optimizer, self.settings) if schedule == "plateau" else None
        self._cycle = one_cycle(self._optimizer, self.settings, steps) if schedule == "one-cycle" else None

    def next_batch(self) -> Any:
        return next(self._batches)

    def step(self, loss: float, gradient: Tensor) -> None:
        self.weights.grad = gradient
        if self.settings.gradient_clip:
            nn.utils.clip_grad_norm_(self.weights, self.settings.gradient_clip)
        self._optimizer.step()
        self.weights.grad = None
        if self._cycle:
            self._cycle.step()
        self._losses.append(loss)
        if len(self._losses) == len(self.request.train):
            self._end_epoch()

    def _end_epoch(self) -> None:
        scores = self.task.validation_scores(self._validation)
        self.task.require_finite(torch.tensor(scores[MONITOR]), self._epoch)
        scores["train_loss"] = sum(self._losses) / len(self._losses)
        self._losses = []
        out_of_patience = self._epochs.end_epoch(scores, self.task)
        if self._plateau:
            self._plateau.step(scores[MONITOR])
        if self.request.hooks.on_epoch:
            self.request.hooks.on_epoch(self.request.name, self._epoch, scores)
        self._epoch += 1
        if out_of_patience or self._epoch == self._most_epochs:
            self._finish()

    def _finish(self) -> None:
        self._epochs.restore(self.task)
        for weight in self.task.parameters():
            # Views of one vector cannot be saved as safetensors.
            weight.data = weight.data.clone()
        self.request.finish("1 × cpu")
        self.is_finished = True


def _padded_batches(train: Batches, rows: int) -> Iterator[Any]:
    """The batches of epoch after epoch, each filled up to `rows` with rows that have no target."""
    indices = Batches(lambda chosen: chosen, train.size, train.batch_size, train.seed)
    while True:
        epoch = list(indices)
        for first in range(0, len(epoch), _BATCHES_GATHERED_AT_ONCE):
            yield from _gather_padded(train, epoch[first : first + _BATCHES_GATHERED_AT_ONCE], rows)


def _gather_padded(train: Batches, batches: list[Tensor], rows: int) -> Iterator[Any]:
    chosen = torch.full((len(batches), rows), -1)
    for row, indices in zip(chosen, batches, strict=True):
        row[: len(indices)] = indices
    chosen = chosen.flatten()
    gathered = train.gather(chosen.clamp(min=0))
    # Every kind of batch has its inputs first and its targets second.
    gathered[1][chosen < 0] = math.nan
    tensors, structure = tree_flatten(gathered)
    for parts in zip(*(tensor.split(rows) for tensor in tensors), strict=True):
        yield tree_unflatten(parts, structure)
