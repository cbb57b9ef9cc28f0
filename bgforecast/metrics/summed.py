"""The one kind of state that every metric here keeps."""

import torch
from torch import Tensor
from torchmetrics import Metric

from bgforecast.errors import InputError


class Summed(Metric):
    """A metric made of sums, so that batches and processes can be merged in any order."""

    full_state_update = False
    is_differentiable = False
    sums: Tensor

    def __init__(self, *shape: int) -> None:
        super().__init__()
        # float32 would lose R² to cancellation, and stop counting at 16 million.
        self.add_state("sums", torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")

    def _add(self, sums: Tensor) -> None:
        # Not in place: a state made under Lightning's inference mode cannot be changed outside it.
        self.sums = self.sums + sums.detach()


def check_shape(name: str, values: Tensor, shape: tuple[int, ...]) -> None:
    """Refuse what broadcasting would turn into a plausible, wrong score."""
    if values.shape != shape:
        raise InputError(f"'{name}' has shape {tuple(values.shape)}, but this metric needs {tuple(shape)}.")
