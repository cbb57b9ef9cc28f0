"""Whether a trial can be stopped early without losing a good one.

A network's validation error falls fastest when its learning rate does, near the end of the schedule. So trials are
compared at the same share of their schedules, never at the same epoch, and only with trials that were trained alike.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scipy.stats import spearmanr

from bgforecast.config import Config

_FEWEST_RIVALS = 2
# With this many rivals, their order early on can be held against their order at the end.
_RIVALS_TO_CHECK_ORDER = 4
_LEAST_RANK_CORRELATION = 0.5
# A few rivals understate how far an error can still fall, so the greatest fall among them counts this many times.
_FALL_ALLOWANCE = 2
# Trials that differ in one of these go on differently after the same early error.
_KIND_OF_TRAINING = {"mode", "output", "schedule", "ensemble", "pretrained"}


class Rival(NamedTuple):
    """A complete trial: its first network's validation RMSE after each epoch, and the whole model's error."""

    curve: Sequence[float]
    error: float


def trained_alike(config: Config, other: Config) -> bool:
    kind = config.training.model_dump(include=_KIND_OF_TRAINING)
    return kind == other.training.model_dump(include=_KIND_OF_TRAINING)


def first_network_decides(config: Config) -> bool:
    """False for a blend, and for a network that is only the start of each person's own."""
    return config.model != "hybrid" and config.training.mode == "population"


@dataclass(frozen=True)
class Pruner:
    """Unless the watched network `decides` the model's error, the rivals must first show that it predicts it."""

    rivals: Sequence[Rival]
    warmup_epochs: int
    decides: bool

    def should_stop(self, curve: Sequence[float], planned_epochs: int) -> bool:
        """Whether a trial with this `curve` so far would end behind the rivals' median even if all went well."""
        if len(curve) <= self.warmup_epochs or len(curve) >= planned_epochs:
            return False
        if len(self.rivals) < _FEWEST_RIVALS:
            return False
        # Rounding down, and taking a rival that stopped early at its real length, both err in the trial's favour.
        stages = [len(rival.curve) * len(curve) // planned_epochs for rival in self.rivals]
        if not all(stages):
            return False
        early = [min(rival.curve[:stage]) for rival, stage in zip(self.rivals, stages, strict=True)]
        errors = [rival.error for rival in self.rivals]
        if min(errors) <= 0 or not self._predicts(early, errors):
            return False
        return self._best_case(min(curve), early) > statistics.median(errors)

    def _predicts(self, early: Sequence[float], errors: Sequence[float]) -> bool:
        if len(errors) < _RIVALS_TO_CHECK_ORDER:
            return self.decides
        if len(set(early)) == 1 or len(set(errors)) == 1:
            return False
        return bool(spearmanr(early, errors).statistic >= _LEAST_RANK_CORRELATION)

    def _best_case(self, error_so_far: float, early: Sequence[float]) -> float:
        left_after_fall = math.inf
        # The model's error is on another scale than the curve: it is a mean over people, and may be that of a blend.
        to_model_error = math.inf
        for rival, early_error in zip(self.rivals, early, strict=True):
            least = min(rival.curve)
            if least <= 0:
                return 0.0
            left_after_fall = min(left_after_fall, least / early_error)
            to_model_error = min(to_model_error, rival.error / least)
        return error_so_far * left_after_fall**_FALL_ALLOWANCE * to_model_error
