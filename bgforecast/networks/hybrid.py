"""The default forecaster: a ridge regression, corrected by an ensemble of small networks."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from bgforecast.networks.base import Criterion, Inputs, Network, Shapes
from bgforecast.networks.checks import check_counts, check_fractions
from bgforecast.networks.linear import Linear, flat_size, flatten


class _Dense(nn.Module):
    """One linear layer for each member, as a single batched product: (members, batch, in) -> (members, batch, out)."""

    def __init__(self, members: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        bound = gain / math.sqrt(inputs)
        self.weight = nn.Parameter(torch.empty(members, inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, values: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, values, self.weight)


class Hybrid(Network):
    """`members` residual networks learn what `base` misses, and how wide the band is.

    `trust` is the weight of their correction at each horizon. It is chosen on validation data, so that with little to
    learn from the forecast falls back on the linear one. A person's embedding is hidden in a share `stranger` of the
    training windows, which teaches the networks to forecast for people they have never seen.
    """

    quantiles = (0.05, 0.95)
    trust: Tensor

    def __init__(
        self,
        shapes: Shapes,
        *,
        members: int = 4,
        hidden: int = 128,
        blocks: int = 1,
        dropout: float = 0.1,
        stranger: float = 0.25,
    ) -> None:
        super().__init__()
        check_counts(members=members, hidden=hidden, blocks=blocks)
        check_fractions(dropout=dropout, stranger=stranger)
        self.members, self.dropout, self.stranger, self.horizons = members, dropout, stranger, shapes.horizons
        self.base = Linear(shapes)
        self.register_buffer("trust", torch.ones(shapes.horizons))
        self.people = nn.Embedding(shapes.people + 1, 16, padding_idx=0)
        nn.init.normal_(self.people.weight[1:], std=0.3)
        self.entry = _Dense(members, flat_size(shapes) + 16, hidden)
        self.blocks = nn.ModuleList(_Dense(members, hidden, 2 * hidden) for _ in range(blocks))
        self.exit = _Dense(members, hidden, 3 * shapes.horizons, gain=0.01)

    def parts(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """The linear forecast (batch, horizons); each member's correction (members, batch, horizons) and the
        distances to its lower and upper quantile (members, batch, 2, horizons)."""
        flat, person = flatten(inputs), inputs.person
        if self.training:
            person = person * (torch.rand(person.shape, device=person.device) >= self.stranger)
        features = torch.cat([flat, self.people(person)], dim=1)
        hidden = functional.silu(self.entry(features.expand(self.members, -1, -1)))
        for block in self.blocks:
            value, gate = block(hidden).chunk(2, dim=-1)
            hidden = hidden + value * functional.silu(gate)
        if self.training and self.dropout:
            # One mask for all members costs a fraction of drawing one each.
            hidden = hidden * functional.dropout(torch.ones_like(hidden[0]), self.dropout)
        output = self.exit(hidden).unflatten(-1, (3, self.horizons))
        return self.base.of_flat(flat), output[:, :, 0], functional.softplus(output[:, :, 1:] + 1)

    def forward(self, inputs: Inputs) -> Tensor:
        linear, corrections, distances = self.parts(inputs)
        point, distance = linear + self.trust * corrections.mean(dim=0), distances.mean(dim=0)
        return torch.stack([point, point - distance[:, 0], point + distance[:, 1]], dim=-1)

    def loss(self, inputs: Inputs, target: Tensor, criterion: Criterion) -> Tensor:
        """Each member is scored alone, which keeps their errors apart."""
        linear, corrections, distances = self.parts(inputs)
        point = linear + corrections
        centre = point.detach()
        return criterion(torch.stack([point, centre - distances[:, :, 0], centre + distances[:, :, 1]], dim=-1), target)
