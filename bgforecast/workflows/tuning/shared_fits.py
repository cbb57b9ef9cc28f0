"""Fits that several trials have in common are run once in each process.

A trial that adds members to an ensemble, or changes only the fine-tuning, begins with a fit that an earlier one ran.
"""

import copy
import hashlib
import json
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from safetensors.torch import save
from torch import Tensor

from bgforecast.config import Config
from bgforecast.tasks.fitting import FitRequest

_MOST_KEPT = 32
# These decide which fits there are, and change none that is on everyone's data.
_BESIDE_THE_FIT = {"mode", "ensemble"}
# Each person's own fits are named so. They are many, and seldom the same in two trials.
_PERSONAL = "own"


class FinishedFit(NamedTuple):
    """The trained weights, and the validation RMSE after each epoch."""

    weights: dict[str, Tensor]
    curve: list[float]


# By DataModule, so that a fit is found for its own data alone, and is forgotten with it.
_finished: WeakKeyDictionary[Any, dict[str, FinishedFit]] = WeakKeyDictionary()


def fit_key(request: FitRequest, config: Config) -> str | None:
    """A digest of all but the data that decides this fit, which must not have begun. None if it is not to be shared."""
    # Fits that run side by side draw from one random stream, so each depends on the others.
    if _PERSONAL in request.name or request.settings.side_by_side:
        return None
    state = request.task.state_dict()
    if not all(isinstance(value, Tensor) for value in state.values()):
        return None
    settings = request.task.settings.model_dump(mode="json", exclude=_BESIDE_THE_FIT)
    trainer = request.settings.model_dump(mode="json")
    described = [config.model, config.network, settings, trainer, request.name, request.seed, request.train.size]
    digest = hashlib.sha256(json.dumps(described, sort_keys=True, default=repr).encode())
    digest.update(save({name: value.contiguous().clone() for name, value in state.items()}))
    return digest.hexdigest()


def find_fit(data: Any, key: str) -> FinishedFit | None:
    return _finished.get(data, {}).get(key)


def keep_fit(data: Any, key: str, request: FitRequest, curve: list[float]) -> None:
    fits = _finished.setdefault(data, {})
    fits[key] = FinishedFit(copy.deepcopy(request.task.state_dict()), curve)
    if len(fits) > _MOST_KEPT:
        del fits[next(iter(fits))]
