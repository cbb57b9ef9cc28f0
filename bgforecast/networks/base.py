"""What every forecasting network takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn


@dataclass(frozen=True)
class Shapes:
    """The sizes that data and settings fix for a network. `context` and `static` may be 0."""

    steps: int
    channels: int
    context: int
    static: int
    people: int
    horizons: int


class Inputs(NamedTuple):
    """One batch of scaled, finite inputs."""

    past: Tensor  # (batch, steps, channels), oldest first, the present last; channel 0 is glucose
    context: Tensor  # (batch, context): features of the present moment
    static: Tensor  # (batch, static): features of the person
    person: Tensor  # (batch,) int64: 1…people for people seen in training, 0 for anyone else


# (output (batch, horizons, 1 + quantiles), target (batch, horizons) with NaN where there is no reading) -> scalar
Criterion = Callable[[Tensor, Tensor], Tensor]


class Network(nn.Module):
    """A forecaster of the scaled change from the present reading.

    A subclass is built as `Subclass(shapes, *, option=default, ...)`. Its keyword-only arguments are the `network.*`
    settings that users can give.
    """

    quantiles: tuple[float, ...] = ()

    def forward(self, inputs: Inputs) -> Tensor:
        """(batch, horizons, 1 + quantiles): the point forecast, then the quantiles in rising order."""
        raise NotImplementedError

    def loss(self, inputs: Inputs, target: Tensor, criterion: Criterion) -> Tensor:
        """The training loss. Networks that supervise their own insides override this."""
        return criterion(self(inputs), target)
