"""Ridge regression for every horizon at once, with its penalty chosen on validation data."""

import numpy as np
import torch
from torch import Tensor

from bgforecast.errors import InputError
from bgforecast.networks.base import LabelledBatches
from bgforecast.networks.flat import flatten

_PENALTIES = tuple(10 ** (exponent / 2) for exponent in range(0, 13))
_GAP_ROWS_AT_ONCE = 4096


def solve_ridge(
    train: LabelledBatches, validation: LabelledBatches, scale: Tensor, penalty: float | None, lags: int
) -> tuple[Tensor, Tensor]:
    """The weights (features, horizons) and intercepts (horizons,) of the flat window.

    `scale` is each horizon's typical change in mg/dL, and the first `lags` features are glucose.
    """
    if penalty is not None and penalty <= 0:
        raise InputError("network.penalty must be above 0. Leave it out to have it chosen on validation data.")
    gram, moment = _moments(train, scale)
    held_gram, held_moment = _moments(validation, scale)
    shrunk = torch.eye(gram.shape[-1], dtype=gram.dtype)
    shrunk[-1, -1] = 1e-6  # the intercept
    # The latest glucose values are few, reliable and collinear: a penalty that suits the rest would blur the trend.
    shrunk[:lags, :lags] *= 0.01
    penalties = _PENALTIES if penalty is None else (penalty,)
    # NumPy solves, because PyTorch's batched solver returns garbage once anyone has called torch.set_num_threads.
    solved = [np.linalg.solve((gram + each * shrunk).numpy(), moment.numpy()[..., None]) for each in penalties]
    weights = torch.from_numpy(np.stack(solved)[..., 0])
    errors = torch.einsum("phi,hij,phj->ph", weights, held_gram, weights) - 2 * (weights * held_moment).sum(dim=-1)
    chosen = weights[errors.argmin(dim=0), torch.arange(len(scale))]
    return chosen[:, :-1].T, chosen[:, -1]


def _moments(batches: LabelledBatches, scale: Tensor) -> tuple[Tensor, Tensor]:
    """XᵀX (horizons, features, features) and Xᵀy (horizons, features), each over the rows that have that target."""
    whole = torch.zeros((), dtype=torch.float64)
    lacking = torch.zeros((), dtype=torch.float64)
    moment = torch.zeros((), dtype=torch.float64)
    # Few rows lack a target, so it is cheaper to take those away from one product than to make one per horizon.
    gaps: list[tuple[Tensor, Tensor]] = []
    for inputs, change, _ in batches:
        if sum(len(rows) for rows, _ in gaps) > _GAP_ROWS_AT_ONCE:
            lacking = lacking + _lacking_gram(gaps)
            gaps = []
        rows = torch.nn.functional.pad(flatten(inputs), (0, 1), value=1.0).double()
        whole = whole + rows.T @ rows
        moment = moment + (change / scale).nan_to_num().double().T @ rows
        missing = change.isnan()
        has_gap = missing.any(dim=1)
        gaps.append((rows[has_gap], missing[has_gap]))
    return whole - lacking - _lacking_gram(gaps), moment


def _lacking_gram(gaps: list[tuple[Tensor, Tensor]]) -> Tensor:
    """For each horizon, XᵀX of the rows without its target. `gaps` has rows, and which of their targets are missing."""
    rows = torch.cat([rows for rows, _ in gaps])
    missing = torch.cat([missing for _, missing in gaps])
    return torch.stack([rows[lacks].T @ rows[lacks] for lacks in missing.T])
