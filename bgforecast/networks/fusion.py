"""Static fusion, as in Marx et al. 2023: how a person's features reach a recurrent network, and the head above it."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from bgforecast.networks.base import Inputs, Shapes
from bgforecast.networks.checks import check_choice, check_fractions, check_widths

FUSIONS = ("none", "init", "cat", "both")
_CAT_FEATURES = 2

# What torch's recurrent layers take: a hidden state, an LSTM's hidden and cell states, or None for zeros.
State = Tensor | tuple[Tensor, Tensor] | None
# The widths of a head's hidden layers. "tapered" is Marx's: twice the encoder's output, and then once.
HeadWidths = Sequence[int] | Literal["tapered"]


def mlp(features: int, widths: Sequence[int], outputs: int, dropout: float = 0.0) -> nn.Sequential:
    """ReLU layers of these widths, then a linear one."""
    layers: list[nn.Module] = []
    for width in widths:
        layers += [nn.Linear(features, width), nn.ReLU(), nn.Dropout(dropout)]
        features = width
    return nn.Sequential(*layers, nn.Linear(features, outputs))


class InitialState(nn.Module):
    """h₀ = MLP(static) under `init` and `both`, with a second MLP for an LSTM's cell; otherwise zeros."""

    def __init__(self, static: int, cell: str, hidden: int, fusion: str) -> None:
        super().__init__()
        check_choice("fusion", fusion, FUSIONS)
        states = 2 if cell == "lstm" else 1
        count = states if static and fusion in ("init", "both") else 0
        self.mlps = nn.ModuleList(mlp(static, [hidden], hidden) for _ in range(count))

    def forward(self, static: Tensor, layers: int = 1, copies: int = 1) -> State:
        """static (batch, static) -> each state (layers, copies × batch, hidden)."""
        states = [network(static).repeat(layers, copies, 1) for network in self.mlps]
        if not states:
            return None
        return states[0] if len(states) == 1 else (states[0], states[1])


class Head(nn.Module):
    """The forecast from [encoded history; context], with MLP(static) joined to them under `cat` and `both`."""

    def __init__(self, shapes: Shapes, encoded: int, widths: HeadWidths, dropout: float, fusion: str) -> None:
        super().__init__()
        if widths == "tapered":
            widths = (2 * encoded, encoded)
        check_widths("head", widths)
        check_fractions(dropout=dropout)
        joined = shapes.static > 0 and fusion in ("cat", "both")
        self.static = mlp(shapes.static, [2 * shapes.static], _CAT_FEATURES) if joined else None
        self.has_context = shapes.context > 0
        self.dropout = nn.Dropout(dropout)
        features = encoded + shapes.context + (_CAT_FEATURES if joined else 0)
        self.layers = mlp(features, widths, shapes.horizons, dropout)

    def forward(self, encoded: Tensor, inputs: Inputs) -> Tensor:
        """encoded (batch, encoded) -> (batch, horizons, 1)."""
        parts = [self.dropout(encoded)]
        if self.has_context:
            parts.append(inputs.context)
        if self.static is not None:
            parts.append(self.static(inputs.static))
        return self.layers(torch.cat(parts, dim=1)).unsqueeze(-1)
