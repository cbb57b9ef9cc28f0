"""Mohebbi's output: learn one step with teacher forcing, then feed each forecast back in."""

import torch
from torch import Tensor

from bgforecast.networks.base import Criterion, Inputs, Network


class GrowingWindows(Network):
    """Trains a one-step network on histories of every length, as teacher forcing along a window does."""

    def __init__(self, step: Network) -> None:
        super().__init__()
        self.step = step

    def forward(self, inputs: Inputs) -> Tensor:
        return self.step(inputs)

    def loss(self, inputs: Inputs, target: Tensor, criterion: Criterion) -> Tensor:
        skipped = int(torch.randint(inputs.past.shape[1], ())) if self.training else 0
        return self.step.loss(inputs._replace(past=inputs.past[:, skipped:]), target, criterion)


class Rollout(Network):
    """Repeats a one-step network over a sliding window of glucose alone.

    A step is `marks` marks long (3 for a 15-minute sensor). `to_glucose` turns the network's output into scaled
    glucose, and `to_horizons` (steps, horizons) turns its outputs, summed up, into the scaled change at each horizon.
    """

    to_horizons: Tensor

    def __init__(self, step: Network, marks: int, to_glucose: float, to_horizons: Tensor) -> None:
        super().__init__()
        self.step = step
        self.marks = marks
        self.to_glucose = to_glucose
        self.register_buffer("to_horizons", to_horizons, persistent=False)

    def forward(self, inputs: Inputs) -> Tensor:
        past = inputs.past
        changes = []
        ramp = torch.arange(1, self.marks + 1, device=past.device)[:, None] * (self.to_glucose / self.marks)
        for _ in range(len(self.to_horizons)):
            change = self.step(inputs._replace(past=past))
            changes.append(change[:, 0, 0])
            past = torch.cat([past, past[:, -1:] + change * ramp], dim=1)[:, self.marks :]
        return (torch.stack(changes, dim=1).cumsum(dim=1) @ self.to_horizons)[..., None]
