"""Time gain: how much earlier than the sensor a forecast tells what glucose does."""

import torch
from torch import Tensor

from bgforecast.errors import InputError
from bgforecast.metrics.summed import Summed, check_shape
from bgforecast.units import STEP_MIN


class TimeGain(Summed):
    """The horizon, less the delay at which the forecasts best match the readings; per person, then the mean."""

    higher_is_better = True

    def __init__(self, horizon_min: int, people: int = 1) -> None:
        if horizon_min <= 0 or horizon_min % STEP_MIN:
            raise InputError(f"The horizon is {horizon_min} minutes. Give a positive multiple of {STEP_MIN}.")
        super().__init__(2, people, horizon_min // STEP_MIN + 1)

    def update(self, predicted: Tensor, readings: Tensor, person: Tensor | None = None) -> None:
        """predicted (batch,) for the horizon; person (batch,) from 0.

        readings (batch, horizon_min / 5 + 1) run from the present to the horizon, with NaN where there is none.
        """
        check_shape("predicted", predicted, (len(readings),))
        check_shape("readings", readings, (len(predicted), self.sums.shape[2]))
        if person is None:
            person = torch.zeros_like(predicted, dtype=torch.long)
        seen = ~readings.isnan()
        squared = torch.where(seen, (predicted.double()[:, None] - readings).square(), 0.0)
        empty = torch.zeros_like(self.sums[0])
        self._add(torch.stack([empty.index_add(0, person, term) for term in (squared, seen.double())]))

    def compute(self) -> Tensor:
        """Minutes; a tie goes to the smaller gain."""
        squared, count = self.sums
        # Between a 15-minute sensor's readings lie a few finger sticks, which could match best by chance.
        enough = (count > 0) & (2 * count >= count[:, -1:])
        best, marks = torch.where(enough, squared / count, torch.inf).min(dim=1)
        gains = torch.where(best.isfinite(), STEP_MIN * marks.double(), torch.nan)
        return gains[count[:, -1] > 0].mean()
