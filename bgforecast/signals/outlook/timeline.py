"""A person's record as the outlook reads it: what entered the body at each mark, logged or guessed."""

from dataclasses import dataclass, fields

import numpy as np
import scipy

from bgforecast.signals.dose_response.curves import MEAL_BOLUS_MARKS, Response
from bgforecast.signals.grid import DAY, HOUR, Grid, mark_of, trailing_sum

_SENSOR_RANGE_MGDL = (40, 400)
_LONGEST_BRIDGE = 4  # marks between readings
_CORRECTION_TARGET_MGDL = 110
NEAR_LOW_MGDL = 90
LARGEST_TREATMENT_G = 40
_UNSIZED_MEAL_G = 40
_LONG_ACTING_MARKS = 20 * HOUR  # doses within this time add up to one day's
LONG_ACTING_DAYS = 5


@dataclass(frozen=True)
class Timeline:
    """Arrays of shape (marks,)."""

    mark: np.ndarray
    glucose: np.ndarray  # mg/dL, with every gap filled
    seen: np.ndarray  # where `glucose` rests on readings
    bolus_u: np.ndarray  # the person's own
    automatic_u: np.ndarray  # the pump's own
    basal_u: np.ndarray  # from a pump or from long-acting insulin; NaN where unknown
    meal_g: np.ndarray
    treatment_g: np.ndarray  # carbs taken against a low, which are quicker than a meal
    guessed_g: np.ndarray  # meals that the log only hints at

    def __len__(self) -> int:
        return len(self.mark)

    def __getitem__(self, marks: slice) -> "Timeline":
        return Timeline(*(getattr(self, field.name)[marks] for field in fields(self)))

    def background_u(self, usual_basal_u: float) -> np.ndarray:
        """The insulin that comes by itself. Basal insulin that is unknown counts as the usual, never as none."""
        is_known = np.isfinite(self.basal_u) & (usual_basal_u > 0)
        return np.where(is_known, self.basal_u, usual_basal_u) + self.automatic_u

    def followed_by(self, bolus_u: np.ndarray, automatic_u: np.ndarray) -> "Timeline":
        """With marks to come that have this insulin beyond the usual basal, and no food. Their glucose is a dummy."""
        nothing = np.zeros(len(bolus_u))
        return Timeline(
            mark=self.mark[0] + np.arange(len(self) + len(nothing)),
            glucose=np.append(self.glucose, nothing + self.glucose[-1]),
            seen=np.append(self.seen, np.ones(len(nothing), bool)),
            bolus_u=np.append(self.bolus_u, bolus_u),
            automatic_u=np.append(self.automatic_u, automatic_u),
            basal_u=np.append(self.basal_u, nothing + np.nan),
            meal_g=np.append(self.meal_g, nothing),
            treatment_g=np.append(self.treatment_g, nothing),
            guessed_g=np.append(self.guessed_g, nothing),
        )


def timeline_of(grid: Grid, prior: Response) -> Timeline:
    """The timeline of a grid that holds a reading. `prior` serves to guess the meals that lone boluses cover."""
    bridged = grid.bridged(_LONGEST_BRIDGE)
    lowest, highest = _SENSOR_RANGE_MGDL
    read = np.flatnonzero(grid.observed)
    glucose = np.interp(np.arange(grid.length), read, grid.glucose[read])
    automatic_u = grid.series("bolus.automatic")
    bolus_u = np.maximum(grid.series("bolus") - automatic_u, 0)
    carbs_g = grid.series("carbs") + _typed_only_g(grid)
    is_treatment = (glucose < NEAR_LOW_MGDL) & (carbs_g <= LARGEST_TREATMENT_G) & ~_near(bolus_u)
    unsized_meals = grid.count("carbs", unsized=True) + grid.count("calories") * ~_near(carbs_g)
    at_once_u = np.maximum(bolus_u - grid.series("bolus.extended"), 0)
    unexplained_u = _unexplained_u(at_once_u, glucose, carbs_g + unsized_meals, prior.sensitivity)
    covered_g = unexplained_u * prior.sensitivity / prior.carb_rise
    return Timeline(
        mark=grid.first + np.arange(grid.length),
        glucose=glucose,
        seen=(bridged > lowest) & (bridged < highest),
        bolus_u=bolus_u,
        automatic_u=automatic_u,
        basal_u=_basal_u_per_h(grid) / HOUR,
        meal_g=np.where(is_treatment, 0, carbs_g),
        treatment_g=np.where(is_treatment, carbs_g, 0),
        guessed_g=covered_g + _UNSIZED_MEAL_G * np.minimum(unsized_meals, 1),
    )


def still_to_come_u(grid: Grid, marks: int) -> np.ndarray:
    """(marks,): what the extended boluses that are running will deliver at each mark after the grid's last."""
    longer = Grid(grid.record, grid.last + 1, marks, grid.since_us, grid.until_us)
    return longer.series("bolus")


def _near(amounts: np.ndarray) -> np.ndarray:
    """Marks close enough to one of the amounts for a meal and a bolus to belong together."""
    return scipy.ndimage.maximum_filter1d(amounts, 2 * MEAL_BOLUS_MARKS + 1, mode="constant") > 0


def _typed_only_g(grid: Grid) -> np.ndarray:
    """Carbs that were typed into the bolus calculator and are missing from the meal log.

    Those of the last 45 minutes are left out. That meal may not have begun, and may be the very one that is being
    planned: counted twice, it would get a second bolus.
    """
    boluses = grid.events("bolus")
    typed_g = np.bincount(mark_of(boluses.time_us) - grid.first, np.nan_to_num(boluses.wizard_carbs), grid.length)
    logged_nearby = scipy.ndimage.maximum_filter1d(grid.series("carbs"), 2 * HOUR + 1, mode="constant") > 0
    typed_g = np.where(logged_nearby, 0.0, typed_g)
    typed_g[-MEAL_BOLUS_MARKS:] = 0
    return typed_g


def _unexplained_u(bolus_u: np.ndarray, glucose: np.ndarray, meals: np.ndarray, sensitivity: float) -> np.ndarray:
    """The part of a lone bolus that the glucose does not call for, which probably covers food that was not logged."""
    correction_u = np.maximum(glucose - _CORRECTION_TARGET_MGDL, 0) / sensitivity
    is_unexplained = ~_near(meals) & (bolus_u > 2 * correction_u)
    # As with typed carbs, a bolus of the last 45 minutes may be for the meal that is being planned.
    is_unexplained[-MEAL_BOLUS_MARKS:] = False
    return np.where(is_unexplained, bolus_u - correction_u, 0)


def _basal_u_per_h(grid: Grid) -> np.ndarray:
    """The pump's rate, or else the usual day's long-acting insulin, spread over a day.

    The usual day is the median of the last few, since a dose that is not in the log was most likely taken all the same.
    """
    pump_rate = grid.series("basal")
    doses_u = grid.series("long_acting")
    given = np.flatnonzero(doses_u)
    if np.isfinite(pump_rate).any() or not given.size:
        return pump_rate
    daily_u = trailing_sum(doses_u, _LONG_ACTING_MARKS)[given]
    # The sums of the grid's first hours lack the doses from before it.
    daily_u[given < _LONG_ACTING_MARKS] = np.median(daily_u)
    usual_u = [np.median(daily_u[(given <= mark) & (given > mark - LONG_ACTING_DAYS * DAY)]) for mark in given]
    latest = np.maximum(np.searchsorted(given, np.arange(grid.length), side="right") - 1, 0)
    return np.array(usual_u)[latest] / 24
