"""The Temporal Fusion Transformer (Lim et al. 2021), with the seven quantiles of Marx et al. 2023."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from bgforecast.errors import InputError
from bgforecast.networks.base import Criterion, Inputs, Network, Shapes
from bgforecast.networks.checks import check_choice, check_counts, check_flags, check_fractions
from bgforecast.networks.tft_layers import (
    GatedResidual,
    GatedSkip,
    InterpretableAttention,
    LimSelection,
    VariableSelection,
)

SELECTIONS = ("light", "lim")


class TemporalFusionTransformer(Network):
    """One decoder step a horizon, whose known inputs are the horizon itself and the context of the present.

    `variable_hidden` is the width of each variable's own network. `selection` is "lim" for the published variable
    selection, or "light" for a cheaper one. Without `point_output`, the median is the forecast and the quantile loss
    is the whole loss, as published.
    """

    quantiles = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)

    def __init__(
        self,
        shapes: Shapes,
        *,
        hidden: int = 16,
        variable_hidden: int = 4,
        heads: int = 1,
        layers: int = 1,
        dropout: float = 0.0,
        selection: str = "light",
        point_output: bool = True,
    ) -> None:
        super().__init__()
        check_counts(hidden=hidden, variable_hidden=variable_hidden, heads=heads, layers=layers)
        check_fractions(dropout=dropout)
        check_choice("selection", selection, SELECTIONS)
        check_flags(point_output=point_output)
        if hidden % heads or hidden < 2:
            raise InputError(f"network.hidden is {hidden}. Give at least 2, and a multiple of network.heads ({heads}).")
        sizes = {"past": shapes.channels, "static": shapes.static, "context": shapes.context}
        self.selection = nn.ModuleDict()
        for name, size in sizes.items():
            if size and selection == "lim":
                conditioned = shapes.static > 0 and name != "static"
                self.selection[name] = LimSelection(size, variable_hidden, hidden, dropout, conditioned)
            elif size:
                self.selection[name] = VariableSelection(size, variable_hidden, hidden)
        roles = ("selection", "enrichment", "hidden", "cell") if shapes.static else ()
        self.static_contexts = nn.ModuleDict({role: GatedResidual(hidden, dropout) for role in roles})
        self.horizon = nn.Parameter(torch.randn(shapes.horizons, 1, hidden) * 0.1)
        between_layers = dropout if layers > 1 else 0.0
        self.encoder = nn.LSTM(hidden, hidden, layers, dropout=between_layers)
        self.decoder = nn.LSTM(hidden, hidden, layers, dropout=between_layers)
        self.after_lstm = GatedSkip(hidden, dropout)
        self.after_attention = GatedSkip(hidden, dropout)
        self.after_all = GatedSkip(hidden, dropout)
        self.enrichment = GatedResidual(hidden, dropout)
        self.feed_forward = GatedResidual(hidden, dropout)
        self.attention = InterpretableAttention(hidden, heads)
        self.point_output = point_output
        points = 1 if point_output else 0
        self.output = nn.Linear(hidden, points + len(self.quantiles))

    def forward(self, inputs: Inputs) -> Tensor:
        """(batch, horizons, 1 + 7)."""
        horizons = len(self.horizon)
        static = self._static_contexts(inputs)
        past = self.selection["past"](inputs.past.transpose(0, 1), static.get("selection"))
        future = self.horizon.expand(-1, past.shape[1], -1)
        if "context" in self.selection:
            future = future + self.selection["context"](inputs.context, static.get("selection"))

        layers = self.encoder.num_layers
        state = (static["hidden"].repeat(layers, 1, 1), static["cell"].repeat(layers, 1, 1)) if static else None
        encoded, state = self.encoder(past, state)
        decoded, _ = self.decoder(future, state)
        local = self.after_lstm(torch.cat([encoded, decoded]), torch.cat([past, future]))
        enriched = self.enrichment(local, static.get("enrichment"))
        attended = self.after_attention(self.attention(enriched, horizons), enriched[-horizons:])
        fused = self.after_all(self.feed_forward(attended), local[-horizons:])
        raw = self.output(fused).permute(2, 0, 1).contiguous()
        if not self.point_output:
            raw = torch.cat([raw[:1], raw])  # the median stands for the point too
        return _uncrossed(raw).permute(2, 1, 0)

    def loss(self, inputs: Inputs, target: Tensor, criterion: Criterion) -> Tensor:
        """Without a point output: the mean pinball loss over the quantiles and the targets that exist."""
        if self.point_output:
            return super().loss(inputs, target, criterion)
        known = ~target.isnan()
        misses = (target.nan_to_num()[..., None] - self(inputs)[..., 1:]) * known[..., None]
        levels = misses.new_tensor(self.quantiles)
        pinball = torch.maximum(levels * misses, (levels - 1) * misses)
        return pinball.mean(dim=-1).sum() / known.sum().clamp(min=1)

    @torch.no_grad()
    def variable_weights(self, inputs: Inputs) -> dict[str, Tensor]:
        """The mean selection weight of each variable under past, static and context. Each sums to 1, or is empty."""
        condition = self._static_contexts(inputs).get("selection")
        groups = {
            "past": (inputs.past.transpose(0, 1), condition),
            "static": (inputs.static, None),
            "context": (inputs.context, condition),
        }
        weights = {name: inputs.past.new_zeros(0) for name in groups}
        for name, selection in self.selection.items():
            assert isinstance(selection, VariableSelection | LimSelection)
            weights[name] = selection.weights(*groups[name]).mean(dim=1)
        return weights

    def _static_contexts(self, inputs: Inputs) -> dict[str, Tensor]:
        """(batch, hidden) by role; none without static features."""
        if "static" not in self.selection:
            return {}
        selected = self.selection["static"](inputs.static)
        return {role: network(selected) for role, network in self.static_contexts.items()}


def _uncrossed(raw: Tensor) -> Tensor:
    """(point, median and 6 gaps, …) -> (point and 7 rising quantiles, …), built outwards from the median."""
    point, median, *gaps = raw.unbind()
    quantiles = [median]
    for below, above in zip(gaps[:3], gaps[3:], strict=True):
        quantiles = [quantiles[0] - functional.softplus(below), *quantiles, quantiles[-1] + functional.softplus(above)]
    return torch.stack([point, *quantiles])
