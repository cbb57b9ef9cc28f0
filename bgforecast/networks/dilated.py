"""Dilated RNN, GRU and LSTM forecasters, as in Marx et al. 2023 (doi:10.3389/fped.2023.1296904)."""

from torch import Tensor, nn
from torch.nn import functional

from bgforecast.networks.base import Inputs, Network, Shapes
from bgforecast.networks.checks import check_choice, check_counts
from bgforecast.networks.fusion import Head, HeadWidths, InitialState
from bgforecast.networks.recurrent import CELLS


class DilatedRNN(Network):
    """Recurrent layers in which layer k takes its state from 2ᵏ steps back, over a history of any length.

    `head` lists the widths of the head's hidden layers, or is "tapered". `fusion` has no effect without static
    features.
    """

    def __init__(
        self,
        shapes: Shapes,
        cell: str,
        *,
        hidden: int = 24,
        layers: int = 3,
        dropout: float = 0.0,
        fusion: str = "none",
        head: HeadWidths = (64,),
    ) -> None:
        super().__init__()
        check_choice("cell", cell, CELLS)
        check_counts(hidden=hidden, layers=layers)
        self.initial = InitialState(shapes.static, cell, hidden, fusion)
        self.layers = nn.ModuleList(CELLS[cell](hidden if k else shapes.channels, hidden) for k in range(layers))
        self.head = Head(shapes, hidden, head, dropout, fusion)
        self.dropout = nn.Dropout(dropout)

    def encode(self, inputs: Inputs) -> Tensor:
        """The top layer's outputs, (steps, batch, hidden)."""
        sequence = inputs.past.transpose(0, 1)
        steps, batch = sequence.shape[:2]
        for k, layer in enumerate(self.layers):
            # A dilation beyond the history is the same as one equal to it: every step starts afresh.
            dilation = min(2**k, steps)
            rounds = (steps + dilation - 1) // dilation
            if k:
                sequence = self.dropout(sequence)
            if rounds * dilation > steps:
                # Padding goes after the present, where no real step can see it.
                sequence = functional.pad(sequence, (0, 0, 0, 0, 0, rounds * dilation - steps))
            # With time first, a reshape puts the interleaved subsequences side by side in the batch.
            subsequences = sequence.reshape(rounds, dilation * batch, sequence.shape[-1])
            outputs, _ = layer(subsequences, self.initial(inputs.static, copies=dilation))
            sequence = outputs.reshape(rounds * dilation, batch, outputs.shape[-1])[:steps]
        return sequence

    def forward(self, inputs: Inputs) -> Tensor:
        """(batch, horizons, 1)."""
        return self.head(self.encode(inputs)[-1], inputs)
