"""Tasks of one design as one batched network: which fits can share one, and the gradients of a step."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils._pytree import tree_leaves, tree_map

from bgforecast.networks.dilated import DilatedRNN
from bgforecast.networks.recommend.beauchamp import NBeatsRecommender, TwoLSTMRecommender
from bgforecast.networks.recommend.corrector import Corrector
from bgforecast.networks.recurrent import Recurrent
from bgforecast.tasks.base import Task
from bgforecast.tasks.fitting import FitRequest
from bgforecast.tasks.side_by_side.recurrent import MappableRecurrent
from bgforecast.tasks.trainer import runs_plainly_on_cpu

# These work under `vmap`, and a row without a target adds nothing to their loss. A subclass might do otherwise.
_STACKABLE = (Recurrent, DilatedRNN, TwoLSTMRecommender, NBeatsRecommender, Corrector)
# PyTorch's own LSTM is the quicker for fewer networks than this. Its RNN and GRU have no such kernel on the CPU.
_FEWEST_STACKED_LSTMS = 6


def stackable_groups(requests: Sequence[FitRequest]) -> list[list[FitRequest]]:
    """The requests in groups that can share a `Stack`. One that cannot share any is a group of its own."""
    if len(requests) == 1:
        return [list(requests)]
    groups: dict[Hashable, list[FitRequest]] = {}
    for place, request in enumerate(requests):
        stackable = type(request.task.network) in _STACKABLE and runs_plainly_on_cpu(request.settings)
        groups.setdefault(_design(request) if stackable else place, []).append(request)
    return list(groups.values())


def _design(request: FitRequest) -> Hashable:
    """All that decides a task's loss, other than the values of its weights and buffers."""
    task = request.task
    attributes = [
        (type(module), name, value)
        for module in task.get_submodule("network").modules()
        for name, value in vars(module).items()
        if isinstance(value, int | float | str) and name != "training"
    ]
    tensors = [(name, tensor.shape) for name, tensor in (*task.named_parameters(), *task.named_buffers())]
    inputs = [tensor.shape[1:] for tensor in tree_leaves(request.train.gather(torch.tensor([0])))]
    return (type(task).__qualname__, task.settings.loss, *attributes, *tensors, *inputs)


def flatten_weights(task: Task) -> Tensor:
    """All the task's weights as one vector. They become views of it, so a step on the vector changes the task."""
    vector = nn.utils.parameters_to_vector(task.parameters()).detach()
    nn.utils.vector_to_parameters(vector, task.parameters())
    return vector


class Stack:
    """Computes the loss of any task that has the design of `task`, from that task's weights and buffers."""

    def __init__(self, task: Task) -> None:
        self._shapes = {f"task.{name}": weight.shape for name, weight in task.named_parameters()}
        self._plain = _Loss(copy.deepcopy(task)).train()
        self._mappable = copy.deepcopy(self._plain)
        self._has_lstm = False
        for name, module in list(self._mappable.named_modules()):
            if isinstance(module, nn.RNNBase):
                self._mappable.set_submodule(name, MappableRecurrent(module))
                self._has_lstm |= isinstance(module, nn.LSTM)

    def gradients(
        self, vectors: Sequence[Tensor], buffers: Sequence[dict[str, Tensor]], batches: Sequence[Any]
    ) -> tuple[Tensor, Tensor]:
        """Each task's loss on its own batch, (tasks,), and the gradient of its vector of weights, (tasks, weights)."""
        stacked = torch.stack(list(vectors)).requires_grad_()
        if self._has_lstm and len(vectors) < _FEWEST_STACKED_LSTMS:
            each = zip(stacked, buffers, batches, strict=True)
            losses = torch.stack([self._loss(self._plain, *arguments) for arguments in each])
        else:
            mapped = torch.vmap(self._loss, in_dims=(None, 0, 0, 0), randomness="different")
            losses = mapped(self._mappable, stacked, _stacked(buffers), _stacked(batches))
        (gradients,) = torch.autograd.grad(losses.sum(), stacked)
        return losses.detach(), gradients

    def _loss(self, module: nn.Module, vector: Tensor, buffers: dict[str, Tensor], batch: Any) -> Tensor:
        parts = vector.split([shape.numel() for shape in self._shapes.values()])
        tensors = {name: part.view(shape) for (name, shape), part in zip(self._shapes.items(), parts, strict=True)}
        tensors |= {f"task.{name}": buffer for name, buffer in buffers.items()}
        loss: Tensor = functional_call(module, tensors, (batch,), tie_weights=False)
        return loss


class _Loss(nn.Module):
    """`functional_call` can only call `forward`."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task = task

    def forward(self, batch: Any) -> Tensor:
        return self.task.loss(batch)


def _stacked(trees: Sequence[Any]) -> Any:
    return tree_map(lambda *tensors: torch.stack(tensors), *trees)
