"""Forecasters without hidden layers."""

import torch
from torch import Tensor, nn

from bgforecast.errors import InputError
from bgforecast.networks.base import FitData, Inputs, Network, Shapes
from bgforecast.networks.flat import flat_size, flatten
from bgforecast.networks.ridge import solve_ridge

# Release 0.1 documented the flat window here.
__all__ = ["Ensemble", "Linear", "Persistence", "flat_size", "flatten"]


class Persistence(Network):
    """The last value holds."""

    def __init__(self, shapes: Shapes) -> None:
        super().__init__()
        self.horizons = shapes.horizons

    def forward(self, inputs: Inputs) -> Tensor:
        return torch.zeros_like(inputs.past[:, :1, :1]).expand(-1, self.horizons, 1)


class Linear(Network):
    """A linear map of the flat window: a ridge regression that is solved for or, if `trained`, a one-layer network."""

    weight: Tensor
    bias: Tensor

    def __init__(self, shapes: Shapes, *, penalty: float | None = None, trained: bool = False) -> None:
        super().__init__()
        if trained and penalty is not None:
            raise InputError(
                "network.penalty is for the ridge regression. With network.trained, use training.weight_decay."
            )
        self.trained = trained
        self.penalty = penalty
        self.glucose_columns = shapes.steps
        weight = torch.zeros(flat_size(shapes), shapes.horizons)
        bias = torch.zeros(shapes.horizons)
        if trained:
            self.weight = nn.Parameter(weight)
            self.bias = nn.Parameter(bias)
        else:
            self.register_buffer("weight", weight)
            self.register_buffer("bias", bias)

    def forward(self, inputs: Inputs) -> Tensor:
        return torch.addmm(self.bias, flatten(inputs), self.weight)[..., None]

    def before_gradients(self, data: FitData) -> None:
        if self.trained:
            return
        weight, bias = solve_ridge(data.train, data.validation, data.change_scale, self.penalty, self.glucose_columns)
        self.weight.copy_(weight)
        self.bias.copy_(bias)


class Ensemble(Network):
    """The average of several networks: an ensemble."""

    def __init__(self, members: list[Network]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.quantiles = members[0].quantiles

    def forward(self, inputs: Inputs) -> Tensor:
        return torch.stack([member(inputs) for member in self.members]).mean(dim=0)

    def variable_weights(self, inputs: Inputs) -> dict[str, Tensor]:
        """Those of the first member."""
        first = self.members[0]
        assert isinstance(first, Network)
        return first.variable_weights(inputs)
