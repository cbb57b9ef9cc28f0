"""One time step of an RNN, GRU or LSTM, forwards and backwards, for several networks at once.

States are (networks, batch, hidden), and gates (gates, networks, batch, hidden), so that each is one run of memory. The
steps are in NumPy and in place: on arrays this small, PyTorch's calls would cost more than their arithmetic.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

_HALF = np.float32(0.5)
_ONE = np.float32(1)


class Step(NamedTuple):
    """What a step reads and writes. `gates` comes as [input, previous hidden, 1] times the joined weights."""

    gates: np.ndarray
    previous_hidden: np.ndarray
    previous_cell: np.ndarray
    hidden: np.ndarray
    cell: np.ndarray


class Cell(Protocol):
    def join(self, input_weight: Tensor, hidden_weight: Tensor, input_bias: Tensor, hidden_bias: Tensor) -> Tensor:
        """PyTorch's weights of one layer as one matrix, (gates × hidden, input + hidden + 1)."""

    def forward(self, step: Step) -> None:
        """Fill in the hidden and the cell state, and leave in `gates` what `backward` needs."""

    def backward(self, step: Step, hidden_gradient: np.ndarray, cell_gradient: np.ndarray) -> None:
        """Turn `gates` into its gradient, and the two gradients into what bypasses the gates to the previous step."""


class RNN:
    def join(self, input_weight: Tensor, hidden_weight: Tensor, input_bias: Tensor, hidden_bias: Tensor) -> Tensor:
        return _columns(input_weight, hidden_weight, input_bias + hidden_bias)

    def forward(self, step: Step) -> None:
        np.tanh(step.gates[0], out=step.hidden)

    def backward(self, step: Step, hidden_gradient: np.ndarray, cell_gradient: np.ndarray) -> None:
        np.multiply(hidden_gradient, _tanh_slope(step.hidden), out=step.gates[0])
        hidden_gradient.fill(0)


class GRU:
    """Its gates are reset, update, and the candidate's part from the input and from the hidden state."""

    def join(self, input_weight: Tensor, hidden_weight: Tensor, input_bias: Tensor, hidden_bias: Tensor) -> Tensor:
        from_input = _columns(input_weight, torch.zeros_like(hidden_weight), input_bias)
        from_hidden = _columns(torch.zeros_like(input_weight), hidden_weight, hidden_bias)
        switches = 2 * hidden_weight.shape[1]
        both = from_input[:switches] + from_hidden[:switches]
        return torch.cat([both, from_input[switches:], from_hidden[switches:]])

    def forward(self, step: Step) -> None:
        reset, update, candidate, from_hidden = step.gates
        _sigmoid(step.gates[:2])
        candidate += reset * from_hidden
        np.tanh(candidate, out=candidate)
        change = step.previous_hidden - candidate
        change *= update
        np.add(candidate, change, out=step.hidden)

    def backward(self, step: Step, hidden_gradient: np.ndarray, cell_gradient: np.ndarray) -> None:
        reset, update, candidate, from_hidden = step.gates
        candidate_gradient = hidden_gradient * (_ONE - update)
        hidden_gradient *= update
        np.multiply(candidate_gradient, step.hidden - candidate, out=update)
        np.multiply(candidate_gradient, _tanh_slope(candidate), out=candidate)
        reset_slope = from_hidden * (_ONE - reset)
        np.multiply(candidate, reset, out=from_hidden)
        np.multiply(from_hidden, reset_slope, out=reset)


class LSTM:
    """Its gates are input, forget, output and candidate, which keeps the three sigmoids together."""

    def join(self, input_weight: Tensor, hidden_weight: Tensor, input_bias: Tensor, hidden_bias: Tensor) -> Tensor:
        joined = _columns(input_weight, hidden_weight, input_bias + hidden_bias)
        admit, forget, candidate, emit = joined.chunk(4)
        return torch.cat([admit, forget, emit, candidate])

    def forward(self, step: Step) -> None:
        admit, forget, emit, candidate = step.gates
        _sigmoid(step.gates[:3])
        np.tanh(candidate, out=candidate)
        np.add(forget * step.previous_cell, admit * candidate, out=step.cell)
        np.multiply(emit, np.tanh(step.cell), out=step.hidden)

    def backward(self, step: Step, hidden_gradient: np.ndarray, cell_gradient: np.ndarray) -> None:
        admit, forget, emit, candidate = step.gates
        through_output = emit - step.hidden * np.tanh(step.cell)
        through_output *= hidden_gradient
        cell_gradient += through_output
        admitted = cell_gradient * admit
        cell_gradient *= forget
        # Each sigmoid s has the slope s (1 - s), and what it is multiplied by below already holds the s.
        np.subtract(_ONE, step.gates[:3], out=step.gates[:3])
        admit *= admitted * candidate
        forget *= cell_gradient * step.previous_cell
        emit *= hidden_gradient * step.hidden
        np.multiply(admitted, _tanh_slope(candidate), out=candidate)
        hidden_gradient.fill(0)


# By the `mode` of PyTorch's layers.
CELLS: dict[str, Cell] = {"RNN_TANH": RNN(), "GRU": GRU(), "LSTM": LSTM()}


def _columns(input_weight: Tensor, hidden_weight: Tensor, bias: Tensor) -> Tensor:
    return torch.cat([input_weight, hidden_weight, bias[:, None]], dim=1)


def _sigmoid(values: np.ndarray) -> None:
    """In place, by way of tanh, which is quick and cannot overflow."""
    values *= _HALF
    np.tanh(values, out=values)
    values *= _HALF
    values += _HALF


def _tanh_slope(result: np.ndarray) -> np.ndarray:
    slope = result * result
    return np.subtract(_ONE, slope, out=slope)
