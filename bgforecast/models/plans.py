"""What-if plans: doses and meals on top of what the person would do anyway, or in place of it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from bgforecast.errors import InputError, unknown
from bgforecast.signals.context import habit
from bgforecast.signals.dose_response.curves import Response
from bgforecast.signals.grid import HOUR, STEP_MIN, Grid

Doses = Iterable[tuple[float, float]]
USUAL_MEAL_SHARE = 0.5
PLAN_MODES = ("extra", "only")
VERIFIED_IN_SIMULATION = "The effects of plans are verified in simulation only."
_MOST = {"bolus": (300.0, "U"), "meal": (2000.0, "g")}
_DOUBT_BOUNDS = (0.15, 0.9)  # of an effect's standard deviation, as a share of it


@dataclass(frozen=True)
class Plan:
    """(amount, minutes ahead) pairs.

    In the mode "extra" they come on top of what the person would do anyway. In the mode "only" the person takes nothing
    else.
    """

    boluses: tuple[tuple[float, float], ...] = ()
    meals: tuple[tuple[float, float], ...] = ()
    mode: str = "extra"

    @classmethod
    def checked(cls, boluses: Doses | None, meals: Doses | None, mode: str = "extra") -> "Plan":
        if mode not in PLAN_MODES:
            raise unknown("plan mode", mode, PLAN_MODES)
        return cls(_checked("bolus", boluses), _checked("meal", meals), mode)

    def __bool__(self) -> bool:
        return bool(self.boluses or self.meals)

    def require_support(self, response: Response) -> None:
        if self.boluses:
            require_insulin(response)
        if self.meals:
            require_carbs(response)

    def effect(self, response: Response, horizons_min: Sequence[int]) -> np.ndarray:
        """(3, horizons) mg/dL: what the plan, as extra, adds to the forecast, to its lower edge and to its upper edge.

        Each is a sum of amounts times curves of one sign, so no weights can make insulin raise any of them.
        """
        self.require_support(response)
        ahead_min = np.array(horizons_min, float)
        from_insulin = np.zeros(len(ahead_min))
        for units, minutes in self.boluses:
            from_insulin += units * response.insulin_effect(ahead_min - minutes)
        from_carbs = np.zeros(len(ahead_min))
        for grams, minutes in self.meals:
            from_carbs += grams * response.carb_effect(ahead_min - minutes)
        insulin_doubt = -from_insulin * np.clip(response.insulin_uncertainty, *_DOUBT_BOUNDS)
        carb_doubt = from_carbs * np.clip(response.carb_uncertainty, *_DOUBT_BOUNDS)
        change = from_insulin + from_carbs
        doubt = insulin_doubt + carb_doubt
        return np.stack([change, change - doubt, change + doubt])


def require_insulin(response: Response) -> None:
    if not response.supports_insulin:
        raise InputError(
            "A planned bolus needs insulin records, and this person has none. Give their own sensitivity "
            "(--sensitivity, or sensitivity= in mg/dL per U)."
        )


def require_carbs(response: Response) -> None:
    if not response.supports_carbs:
        raise InputError(
            "A planned meal needs carb records, and this person has none. Give their own sensitivity and carb "
            "ratio (--sensitivity and --carb-ratio, or sensitivity= and carb_ratio=)."
        )


def parse_doses(name: str, texts: Iterable[str] | None) -> list[tuple[float, float]]:
    """Pairs from texts such as "2@10"; an amount alone is taken now. `name` is the option that gave them."""
    doses = []
    for text in texts or ():
        amount, sign, minutes = text.partition("@")
        try:
            doses.append((float(amount), float(minutes if sign else 0)))
        except ValueError:
            raise InputError(f"{name} {text} cannot be read. Write amount@minutes ahead, like 2@10.") from None
    return doses


def _checked(what: str, doses: Doses | None) -> tuple[tuple[float, float], ...]:
    most, unit = _MOST[what]
    try:
        pairs = [(amount, minutes) for amount, minutes in (() if doses is None else doses)]
    except (TypeError, ValueError):
        raise InputError(f"Give each planned {what} as a pair (amount, minutes ahead), in a list.") from None
    for amount, minutes in pairs:
        if not (isinstance(amount, Real) and 0 <= amount <= most):
            raise InputError(f"A planned {what} of {amount} is not possible. Give 0 to {most:g} {unit}.")
        if not (isinstance(minutes, Real) and 0 <= minutes < math.inf):
            raise InputError(f"A {what} is planned {minutes} minutes ahead. Give 0 or more; the past goes in the data.")
    return tuple((float(amount), float(minutes)) for amount, minutes in pairs)


def usual_meal_share(grid: Grid, minutes_ahead: float) -> float:
    """On what share of recent days a meal was logged within an hour of this time."""
    place = np.array([grid.length - 1 + min(int(minutes_ahead) // STEP_MIN, 6 * HOUR)])
    width = 2 * HOUR + 1
    share = float(habit(grid.count("carbs"), place, width, doubt=1)[0]) * width
    # A share is often exactly USUAL_MEAL_SHARE, and the error of a floating-point sum must not decide its side.
    return min(round(share, 9), 1.0)
