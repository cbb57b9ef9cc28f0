"""A loader that gathers a whole batch by index, which costs far less than one item at a time."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, distributed


class Batches:
    """Batches of `gather(indices)` over `size` items; shuffled anew each epoch when there is a `seed`.

    Distributed processes each take their share of every batch, so that all make the same number of steps and no item
    is repeated as padding.
    """

    batch_sampler = None  # Lightning looks for one wherever there is a `sampler`

    def __init__(self, gather: Callable[[Tensor], Any], size: int, batch_size: int, seed: int | None = None) -> None:
        self.gather, self.size, self.batch_size, self.seed = gather, size, batch_size, seed
        self.epoch = 0

    @property
    def sampler(self) -> "Batches":
        """Lightning calls `set_epoch` on this, also when it resumes."""
        return self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return math.ceil(self.size / (self.batch_size * _processes()[1]))

    def __iter__(self) -> Iterator[Any]:
        if not self.size:
            return
        order = torch.arange(self.size)
        if self.seed is not None:
            order = torch.randperm(self.size, generator=torch.Generator().manual_seed(self.seed * 100_003 + self.epoch))
            self.epoch += 1
        rank, count = _processes()
        for indices in order.tensor_split(len(self)):
            yield self.gather(indices[rank::count])


def _processes() -> tuple[int, int]:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1
