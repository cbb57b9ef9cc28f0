"""The recommenders of Beauchamp et al. 2021 (doi:10.3390/s21093303).

They are two chained LSTMs, and that chain as the block of a residual stack.
"""

import torch
from torch import Tensor, nn

from bgforecast.networks.checks import check_counts, check_flags, check_fractions
from bgforecast.networks.fusion import mlp
from bgforecast.networks.nbeats_stack import ResidualStack
from bgforecast.networks.recommend.base import (
    AHEAD,
    HISTORY,
    HISTORY_STEPS,
    MinMax,
    Ranges,
    RecommenderInputs,
    RecommenderNetwork,
    at_horizon,
)

_FEATURES = 4


class _Block(nn.Module):
    """`backcast` is how many past steps to give back; `joint` makes them in the forecast's own last layer."""

    def __init__(
        self, state: int, hidden: int, layers: int, dropout: float, first_state: bool, backcast: int, joint: bool
    ) -> None:
        super().__init__()
        self.first_state = first_state
        self.first = nn.LSTM(len(HISTORY), state, batch_first=True)
        self.projection = nn.Linear(2 * state, 2 * state)
        self.second = nn.LSTM(len(AHEAD), state, batch_first=True)
        features = (1 + first_state) * state + _FEATURES
        # Two linear layers on one input are one layer, so separate outputs each get their own last hidden layer too.
        shared = [hidden] * (layers if joint else layers - 1)
        self.dense = mlp(features, shared, 1, dropout)[:-1]
        sizes = [backcast + 1] if joint else [backcast, 1]
        own = [] if joint else [hidden]
        self.heads = nn.ModuleList(mlp(hidden if shared else features, own, size, dropout) for size in sizes)

    def forward(
        self, glucose: Tensor, events: Tensor, ahead: Tensor, features: Tensor, horizon_min: Tensor
    ) -> tuple[Tensor, Tensor]:
        """glucose (batch, 1 or horizons, 73) -> backcast (batch, horizons, steps), forecast (batch, horizons).

        While an event's examples have the same glucose, both LSTMs run once for all of them.
        """
        copies = glucose.shape[1]
        horizons = horizon_min.shape[1]
        events, ahead = (each[:, None].expand(-1, copies, -1, -1).flatten(0, 1) for each in (events, ahead))
        _, (hidden, cell) = self.first(torch.cat([glucose.flatten(0, 1)[..., None], events], dim=-1))
        start = self.projection(torch.cat([hidden, cell], dim=-1)).chunk(2, dim=-1)
        steps, _ = self.second(ahead, (start[0].contiguous(), start[1].contiguous()))
        second = at_horizon(steps, horizon_min.reshape(steps.shape[0], -1)).reshape(-1, horizons, steps.shape[-1])
        encoded = [second, features]
        if self.first_state:
            encoded.insert(0, hidden.reshape(-1, copies, hidden.shape[-1]).expand(-1, horizons, -1))
        dense = self.dense(torch.cat(encoded, dim=-1))
        both = torch.cat([head(dense) for head in self.heads], dim=-1)
        return both[..., :-1], both[..., -1]


class _Published(RecommenderNetwork):
    """Min-max scaling on the way in and out."""

    def __init__(self, ranges: Ranges) -> None:
        super().__init__()
        self.scale = MinMax(ranges)
        self.channel = HISTORY.index("carbs" if ranges.asks_carbs else "bolus")
        self.mean_amount = ranges.mean_amount
        self.width = ranges.high[self.channel] - ranges.low[self.channel]

    def scaled(self, question: RecommenderInputs) -> tuple[Tensor, ...]:
        """A block's arguments."""
        history = self.scale(question.history)
        shared = [self.scale(question.baselines[:, 1], self.channel), self.scale(question.planned_carbs, 1)]
        features = [
            self.scale(question.target, 0),
            (question.horizon_min - 30) / 60,
            *(each[:, None].expand_as(question.target) for each in shared),
        ]
        ahead = self.scale(question.ahead, slice(1, 3))
        return history[:, None, :, 0], history[..., 1:], ahead, torch.stack(features, dim=-1), question.horizon_min

    def amount(self, output: Tensor) -> Tensor:
        return self.mean_amount + self.width * output

    def error_unit(self, question: RecommenderInputs) -> Tensor:
        return torch.tensor(self.width, dtype=question.target.dtype, device=question.target.device)


class TwoLSTMRecommender(_Published):
    """`state` units in each LSTM and `layers` dense layers of `hidden`, which see the first LSTM if `first_state`."""

    def __init__(
        self,
        ranges: Ranges,
        *,
        state: int = 32,
        hidden: int = 64,
        layers: int = 3,
        dropout: float = 0.1,
        first_state: bool = True,
    ) -> None:
        super().__init__(ranges)
        check_counts(state=state, hidden=hidden, layers=layers)
        check_fractions(dropout=dropout)
        check_flags(first_state=first_state)
        self.block = _Block(state, hidden, layers, dropout, first_state, backcast=0, joint=True)

    def forward(self, question: RecommenderInputs) -> Tensor:
        return self.amount(self.block(*self.scaled(question))[1])


class NBeatsRecommender(_Published):
    """`blocks` chains, each given the glucose that those before it did not backcast. Their amounts add up.

    A backcast depends on the target, so only the first block is shared by an event's examples. They have one label
    and differ little, and so training draws `drawn_horizons` of them anew for each step.
    """

    def __init__(
        self,
        ranges: Ranges,
        *,
        blocks: int = 5,
        state: int = 32,
        hidden: int = 64,
        layers: int = 2,
        dropout: float = 0.3,
        first_state: bool = True,
        joint_output: bool = True,
        drawn_horizons: int = 1,
    ) -> None:
        super().__init__(ranges)
        check_counts(blocks=blocks, state=state, hidden=hidden, layers=layers, drawn_horizons=drawn_horizons)
        check_fractions(dropout=dropout)
        check_flags(first_state=first_state, joint_output=joint_output)
        self.drawn_horizons = drawn_horizons
        self.stack = ResidualStack(
            _Block(state, hidden, layers, dropout, first_state, HISTORY_STEPS, joint_output) for _ in range(blocks)
        )

    def forward(self, question: RecommenderInputs) -> Tensor:
        return self.amount(self.stack(*self.scaled(question)).forecasts[-1])
