"""The plain RNN, GRU and LSTM forecasters of Mohebbi et al., Marx et al. and Martínez-Delgado et al.

docs/papers.md gives the settings that make each paper's network.
"""

import torch
from torch import Tensor, nn

from bgforecast.networks.base import Inputs, Network, Shapes
from bgforecast.networks.checks import check_choice, check_counts, check_flags, check_fractions
from bgforecast.networks.fusion import Head, HeadWidths, InitialState

CELLS: dict[str, type[nn.RNN | nn.GRU | nn.LSTM]] = {"rnn": nn.RNN, "gru": nn.GRU, "lstm": nn.LSTM}


class Recurrent(Network):
    """Recurrent layers over a history of any length, and a head on their last output.

    `head` lists the widths of the head's hidden layers, or is "tapered". `fusion` has no effect without static
    features.
    """

    def __init__(
        self,
        shapes: Shapes,
        cell: str,
        *,
        hidden: int = 32,
        layers: int = 1,
        bidirectional: bool = False,
        dropout: float = 0.0,
        fusion: str = "none",
        head: HeadWidths = (64,),
    ) -> None:
        super().__init__()
        check_choice("cell", cell, CELLS)
        check_counts(hidden=hidden, layers=layers)
        check_flags(bidirectional=bidirectional)
        check_fractions(dropout=dropout)
        self.hidden = hidden
        self.directions = 2 if bidirectional else 1
        self.initial = InitialState(shapes.static, cell, hidden, fusion)
        self.encoder = CELLS[cell](
            shapes.channels, hidden, layers, dropout=dropout if layers > 1 else 0.0, bidirectional=bidirectional
        )
        self.head = Head(shapes, hidden * self.directions, head, dropout, fusion)

    def forward(self, inputs: Inputs) -> Tensor:
        """(batch, horizons, 1)."""
        state = self.initial(inputs.static, layers=self.encoder.num_layers * self.directions)
        outputs, _ = self.encoder(inputs.past.transpose(0, 1), state)
        encoded = outputs[-1]
        if self.directions == 2:
            # The backward pass has seen the whole history only when it reaches the oldest step.
            encoded = torch.cat([encoded[:, : self.hidden], outputs[0, :, self.hidden :]], dim=1)
        return self.head(encoded, inputs)
