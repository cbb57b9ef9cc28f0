"""PyTorch's recurrent layers for use under `torch.vmap`, which has no rule for them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bgforecast.tasks.side_by_side.cells import CELLS, Cell, Step

# Networks go through time in groups with about this many gate values a step, which stay in the processor's cache.
_GROUP_VALUES = 32_768
_WEIGHT_NAMES = ("weight_ih", "weight_hh", "bias_ih", "bias_hh")


class MappableRecurrent(nn.Module):
    """Stands in for an `nn.RNN`, `nn.GRU` or `nn.LSTM`, with the same weights, arguments and results."""

    def __init__(self, layers: nn.RNNBase) -> None:
        super().__init__()
        self.cell = CELLS[layers.mode]
        self.has_cell_state = isinstance(layers, nn.LSTM)
        self.num_layers = layers.num_layers
        self.hidden_size = layers.hidden_size
        self.batch_first = layers.batch_first
        self.dropout = layers.dropout
        self.suffixes = ("", "_reverse") if layers.bidirectional else ("",)
        for name, weight in layers.named_parameters():
            self.register_parameter(name, weight)

    def forward(self, sequence: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        if self.batch_first:
            sequence = sequence.transpose(0, 1)
        starts = iter(self._starts(state, sequence))
        last_hidden = []
        last_cell = []
        for layer in range(self.num_layers):
            if layer and self.dropout:
                sequence = functional.dropout(sequence, self.dropout, self.training)
            directions = []
            for suffix in self.suffixes:
                weight = self.cell.join(*(getattr(self, f"{name}_l{layer}{suffix}") for name in _WEIGHT_NAMES))
                outputs, hidden, cell = _MappedLayer.apply(self.cell, bool(suffix), weight, sequence, *next(starts))
                directions.append(outputs)
                last_hidden.append(hidden)
                last_cell.append(cell)
            sequence = torch.cat(directions, dim=-1) if len(directions) > 1 else directions[0]
        if self.batch_first:
            sequence = sequence.transpose(0, 1)
        if self.has_cell_state:
            return sequence, (torch.stack(last_hidden), torch.stack(last_cell))
        return sequence, torch.stack(last_hidden)

    def _starts(self, state: Any, sequence: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The first hidden and cell state of each layer and direction, each (batch, hidden)."""
        zeros = torch.zeros(sequence.shape[1], self.hidden_size)
        if state is None:
            return [(zeros, zeros)] * (self.num_layers * len(self.suffixes))
        if self.has_cell_state:
            return list(zip(state[0], state[1], strict=True))
        return [(hidden, zeros) for hidden in state]


class _MappedLayer(torch.autograd.Function):
    """Hands all the networks that `vmap` maps over to `_Layer` at once."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """`vmap` asks for this method, but never calls it."""

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], cell: Cell, reverse: bool, *tensors: Tensor) -> Any:
        stacked = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[2:], strict=True)
        ]
        return _Layer.apply(cell, reverse, *stacked), (0, 0, 0)


class _Layer(torch.autograd.Function):
    """One layer in one direction: its outputs, and its last hidden and cell state. Networks come first in a tensor."""

    @staticmethod
    def forward(ctx: Any, cell: Cell, reverse: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        weight, sequence, hidden, cell_state = (tensor.detach().numpy() for tensor in tensors)
        networks, steps, batch, _ = sequence.shape
        results = [_empty((networks, steps, *hidden.shape[1:])), _empty(hidden.shape), _empty(hidden.shape)]
        size = max(_GROUP_VALUES // (weight.shape[1] * batch), 1)
        ctx.groups = [slice(first, first + size) for first in range(0, networks, size)]
        ctx.shapes = [tensor.shape for tensor in tensors]
        ctx.passes = []
        for group in ctx.groups:
            one_pass = _Pass(cell, reverse, weight[group], sequence[group])
            for result, part in zip(results, one_pass.forward(hidden[group], cell_state[group]), strict=True):
                result[group] = part
            ctx.passes.append(one_pass)
        return tuple(map(torch.from_numpy, results))

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [_empty(shape) for shape in ctx.shapes]
        for group in reversed(ctx.groups):
            parts = ctx.passes.pop().backward(*(gradient[group].numpy() for gradient in given))
            for gradient, part in zip(gradients, parts, strict=True):
                gradient[group] = part
        return None, None, *map(torch.from_numpy, gradients)


class _Pass:
    """A group of networks through time and back. A sequence is (networks, steps, batch, features)."""

    def __init__(self, cell: Cell, reverse: bool, weight: np.ndarray, sequence: np.ndarray) -> None:
        networks, steps, batch, self.features = sequence.shape
        self.cell = cell
        self.order = slice(None, None, -1 if reverse else 1)
        self.weight = weight
        # At each step, [input, previous hidden, 1]. One more step holds the last hidden state.
        self.joined = _empty((networks, steps + 1, batch, weight.shape[2]))
        self.joined[:, :-1, :, : self.features] = sequence[:, self.order]
        self.joined[..., -1] = 1
        self.steps: list[Step] = []

    def forward(self, hidden: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, ...]:
        networks, _, units = hidden.shape
        by_gate = self.weight.reshape(networks, -1, units, self.weight.shape[2]).transpose(1, 0, 3, 2).copy()
        all_hidden = self.joined[..., self.features : -1]
        all_hidden[:, 0] = hidden
        # Each step's gates, hidden state and cell state.
        tape = _empty((self.joined.shape[1] - 1, len(by_gate) + 2, *hidden.shape))
        for now, values in enumerate(tape):
            step = Step(values[:-2], hidden, cell, values[-2], values[-1])
            np.matmul(self.joined[:, now], by_gate, out=step.gates)
            self.cell.forward(step)
            self.steps.append(step)
            hidden = step.hidden
            cell = step.cell
            all_hidden[:, now + 1] = hidden
        return all_hidden[:, 1:][:, self.order], hidden, cell

    def backward(self, of_outputs: np.ndarray, of_hidden: np.ndarray, of_cell: np.ndarray) -> tuple[np.ndarray, ...]:
        """From the gradients of `forward`'s results, those of the weight, the sequence and the first states."""
        networks, steps, batch, units = of_outputs.shape
        of_outputs = of_outputs[:, self.order]
        of_hidden = of_hidden.copy()
        of_cell = of_cell.copy()
        of_gates = _empty((networks, steps, batch, self.weight.shape[1]))
        by_gate = of_gates.reshape(networks, steps, batch, -1, units).transpose(1, 3, 0, 2, 4)
        hidden_weight = self.weight[..., self.features : -1].copy()
        for now in reversed(range(steps)):
            step = self.steps.pop()
            of_hidden += of_outputs[:, now]
            self.cell.backward(step, of_hidden, of_cell)
            by_gate[now] = step.gates
            of_hidden += of_gates[:, now] @ hidden_weight
        of_gates = of_gates.reshape(networks, steps * batch, -1)
        of_weight = of_gates.swapaxes(1, 2) @ self.joined[:, :-1].reshape(networks, steps * batch, -1)
        of_sequence = (of_gates @ self.weight[..., : self.features]).reshape(networks, steps, batch, -1)
        return of_weight, of_sequence[:, self.order], of_hidden, of_cell


def _empty(shape: tuple[int, ...]) -> np.ndarray:
    """One that starts at a cache line, as NumPy's own need not. Wide vector instructions are far slower otherwise."""
    return torch.empty(shape, dtype=torch.float32).numpy()
