"""Which horizons a forecaster's page draws, tabulates and leads with."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator

_USUAL = (30, 60, 120)
# A 15-minute sensor meets the horizons between its own only by clock jitter or a finger stick.
_ENOUGH_SHARE = 0.1


@dataclass(frozen=True)
class Horizons:
    """`scores` has every horizon in minutes. `drawn` are those with enough points, and `key` up to three of those."""

    scores: dict[int, dict[str, Any]]
    drawn: list[int]
    key: list[int]

    @classmethod
    def of(cls, metrics: dict[str, Any]) -> "Horizons":
        scores = {int(minutes): metrics["horizons"][minutes] for minutes in sorted(metrics["horizons"], key=int)}
        most = max(each["n"] for each in scores.values())
        drawn = [minutes for minutes, each in scores.items() if each["n"] >= _ENOUGH_SHARE * most]
        nearest = {min(drawn, key=lambda minutes: abs(minutes - usual)) for usual in _USUAL}
        return cls(scores, drawn, drawn if len(drawn) <= len(_USUAL) else sorted(nearest))

    @property
    def main(self) -> int:
        return min(self.key, key=lambda minutes: abs(minutes - _USUAL[0]))

    def curve(self, name: str) -> np.ndarray:
        """One score over the drawn horizons, NaN where it is undefined."""
        return np.array([self.scores[minutes].get(name) for minutes in self.drawn], float)


def horizon_axis(axes: Axes, last_min: float) -> None:
    step = next(step for step in (5, 15, 30, 60, 120, last_min) if last_min <= 5 * step)
    axes.xaxis.set_major_locator(MultipleLocator(step))
    axes.set(xlabel="horizon (min)", xlim=(0, 1.04 * last_min))
