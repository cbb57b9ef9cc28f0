"""What would follow each of several amounts, and which of them are safe."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from bgforecast.models.recommendation import ACTION_MIN, MEAL_MIN, Expectation
from bgforecast.signals.outlook.scenarios import Outlook
from bgforecast.signals.risk import HIGH_MGDL, kovatchev_risk
from bgforecast.units import LOW_MGDL, STEP_MIN

FOLLOW_MIN = 360
MOST_CHANCE_OF_LOW = 0.2
# Where a low is likely anyway, a bolus may add this much to its chance.
_MOST_ADDED_CHANCE = 0.02
# A scenario that ends this near to 70 counts in part, so that the chance grows smoothly with the amount.
_LOW_BLUR_MGDL = 4.0
_FOLLOWED = slice(1, FOLLOW_MIN // STEP_MIN + 1)
# No amount can prevent a low before it has been taken and begun to act.
_PREVENTABLE = slice(25 // STEP_MIN, _FOLLOWED.stop)
_EVERY_QUARTER_HOUR = slice(2, _FOLLOWED.stop, 3)


@dataclass(frozen=True)
class Options:
    """Option i is `bolus_u[i]` and `carbs_g[i]` in 10 minutes, and the meal in 20. The first is to take nothing."""

    outlook: Outlook
    meal_g: float
    bolus_u: np.ndarray
    carbs_g: np.ndarray

    @classmethod
    def of(cls, outlook: Outlook, meal_g: float, boluses_u: np.ndarray, carbs_g: np.ndarray) -> "Options":
        """Nothing, then each of the boluses alone, then each of the amounts of carbs alone."""
        bolus_u = np.concatenate([[0.0], boluses_u, np.zeros(len(carbs_g))])
        quick_g = np.concatenate([[0.0], np.zeros(len(boluses_u)), carbs_g])
        return cls(outlook, meal_g, bolus_u, quick_g)

    @cached_property
    def paths(self) -> np.ndarray:
        """(marks from the present, options, scenarios), in mg/dL."""
        return self.outlook.paths(
            boluses=[(self.bolus_u, ACTION_MIN)],
            meals=[(self.meal_g, MEAL_MIN)],
            quick_carbs=[(self.carbs_g, ACTION_MIN)],
        )

    @cached_property
    def risks(self) -> np.ndarray:
        """(options, scenarios): the mean of Kovatchev's index over 6 hours."""
        return kovatchev_risk(self.paths[_EVERY_QUARTER_HOUR]).mean(axis=0)

    @cached_property
    def chance_of_low(self) -> np.ndarray:
        """(options,): of going below 70 mg/dL within 6 hours."""
        lowest_mgdl = self.paths[_PREVENTABLE].min(axis=0)
        return scipy.special.expit((LOW_MGDL - lowest_mgdl) / _LOW_BLUR_MGDL).mean(axis=1)

    def safety_margin(self, usual_chance: float = 0.0) -> np.ndarray:
        """(options,): below zero where a bolus is too likely to cause a low, within 6 hours or with its full effect.

        `usual_chance` is the chance of a low that the person would run anyway, with their usual bolus.
        """
        allowed_chance = max(MOST_CHANCE_OF_LOW, usual_chance, self.chance_of_low[0] + _MOST_ADDED_CHANCE)
        later_fall_mgdl = self.bolus_u * self.outlook.later_fall_per_u - self.meal_g * self.outlook.later_rise_per_g
        final_mgdl = np.median(self.paths[-1], axis=1) - np.maximum(later_fall_mgdl, 0)
        return np.minimum(allowed_chance - self.chance_of_low, final_mgdl / LOW_MGDL - 1)

    def is_safe(self, usual_chance: float = 0.0) -> np.ndarray:
        """(options,). Carbs and nothing never cause a low."""
        return (self.bolus_u == 0) | (self.safety_margin(usual_chance) >= 0)

    def glucose_at(self, minutes: float) -> np.ndarray:
        """(options, scenarios): glucose so long after the present."""
        mark, share = divmod(minutes / STEP_MIN, 1)
        return (1 - share) * self.paths[int(mark)] + share * self.paths[int(mark) + 1]

    def expectation(self, option: int) -> Expectation:
        """What to tell the user of one option."""
        paths = self.paths[_FOLLOWED, option].astype(float)
        q05, median, q95 = np.quantile(paths, [0.05, 0.5, 0.95], axis=1).round(1).tolist()
        return Expectation(
            risk=round(float(self.risks[option].mean()), 2),
            p_low=round(float(self.chance_of_low[option]), 3),
            time_in_range=round(float(np.mean((paths >= LOW_MGDL) & (paths <= HIGH_MGDL))), 3),
            horizon_min=list(range(STEP_MIN, FOLLOW_MIN + 1, STEP_MIN)),
            predicted=median,
            q05=q05,
            q95=q95,
        )


@dataclass(frozen=True)
class Choice:
    """An amount and its likely error, both in `unit` (U or g), and what is expected with and without it."""

    amount: float
    unit: str
    usual_error: float
    with_amount: Expectation
    without_amount: Expectation
