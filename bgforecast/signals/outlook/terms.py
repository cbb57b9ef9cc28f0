"""The terms whose weighted sum is the change in glucose over 15 minutes, and what to expect of their weights.

Insulin and meals each act along a usual curve plus a few changes of its shape. That is flexible enough to follow how
the person's meals turned out, hour by hour, at the doses they took. A meal and its bolus nearly cancel, so what is left
of the two is learned much better than either, and it is what decides the next meal's bolus.
"""

from itertools import product

import numpy as np
import scipy

from bgforecast.signals.dose_response.curves import CURVE_MIN, Response, carbs_absorbed, insulin_absorbed
from bgforecast.signals.grid import DAY
from bgforecast.signals.outlook.timeline import Timeline

STRIDE = 3  # marks in a step: 15 minutes suits every sensor
CURVE_MARKS = len(CURVE_MIN)
REFERENCE_MGDL = 140.0
KIDNEY_MGDL = 180.0  # above this, glucose also leaves with the urine


def _curve_family(curves: np.ndarray, weights: np.ndarray, changes: int) -> np.ndarray:
    """(1 + changes, marks): the mean of `curves`, then their main ways to differ, each one standard deviation large."""
    weights = weights / weights.sum()
    curves = curves / curves[:, -1:]
    rates = np.diff(curves, prepend=0)
    mean = weights @ rates
    _, sizes, directions = np.linalg.svd(np.sqrt(weights)[:, None] * (rates - mean), full_matrices=False)
    # The sign of a singular vector is arbitrary, and the scenarios must be the same on every machine.
    directions = directions * np.sign(directions[:, 4:5])
    return np.vstack([mean, sizes[:changes, None] * directions[:changes]])


def _log_normal(values: np.ndarray, median: float, sd: float) -> np.ndarray:
    return np.exp(-((np.log(values / median) / sd) ** 2) / 2)


_INSULIN_PEAKS_MIN = np.geomspace(35, 220, 15)
_CARB_SHAPES = np.array(list(product(np.geomspace(12, 90, 8), (5, 25, 70, 140), (0, 0.3, 0.6))))
# The share of a dose that acts in the 5 minutes up to each of CURVE_MIN.
INSULIN_CURVES = _curve_family(
    np.array([insulin_absorbed(peak_min) for peak_min in _INSULIN_PEAKS_MIN]),
    _log_normal(_INSULIN_PEAKS_MIN, 90, 0.35),
    changes=3,
)
MEAL_CURVES = _curve_family(
    np.array([carbs_absorbed(*shape) for shape in _CARB_SHAPES]), _log_normal(_CARB_SHAPES[:, 0], 35, 0.5), changes=5
)
_TREATMENT_SHAPES = np.array(list(product(np.geomspace(7, 70, 10), (5, 25, 70), (0, 0.3))))
TREATMENT_CURVES = _curve_family(
    np.array([carbs_absorbed(*shape) for shape in _TREATMENT_SHAPES]),
    _log_normal(_TREATMENT_SHAPES[:, 0], 20, 0.6),
    changes=3,
)

# Where each term's weight is, in a vector of weights.
INSULIN = slice(0, 4)  # mg/dL per U, along each of INSULIN_CURVES
MEAL = slice(4, 10)  # mg/dL per g, along each of MEAL_CURVES
MEALTIME = slice(10, 14)  # what the time of day adds to that
TREATMENT = slice(14, 18)  # mg/dL per g, along each of TREATMENT_CURVES
GUESSED = 18  # mg/dL per guessed g
INSULIN_AT_LEVEL = 19  # what a doubling of glucose from REFERENCE_MGDL adds to insulin's effect
CLEARANCE = 20  # the share of the distance to REFERENCE_MGDL that goes by itself in a step
KIDNEY = 21  # likewise of the excess over KIDNEY_MGDL
DRIFT = slice(22, 27)  # mg/dL a step: a constant, and the time of day
COUNT = 27
OF_INSULIN = np.r_[INSULIN, INSULIN_AT_LEVEL]
OF_CARBS = np.r_[MEAL, MEALTIME, TREATMENT, GUESSED]

# Standard deviations, as shares of the effects that the rules of thumb give.
_SIZE_SD = 0.3  # of both effects together: people's doses roughly balance their meals
_BALANCE_SD = 0.2  # of one against the other
_TREATMENT_SD = 0.15  # of quick carbs against a meal's
_SHAPE_SD = 1.3  # of each change of shape
_MEALTIME_SD = 0.05
_TOTAL_OVER_PEAK = 1.25  # some of an effect is cleared before the rest has come
# Means and standard deviations.
_AT_LEVEL = (0.4, 0.25)
_CLEARANCE = (0.03, 0.02)
_KIDNEY = (0.02, 0.02)
_DRIFT_SD = (3.0, 0.5, 0.5, 0.3, 0.3)  # around zero


def prior_weights(response: Response) -> tuple[np.ndarray, np.ndarray]:
    """The mean (COUNT,) and covariance (COUNT, COUNT) of the weights before any glucose is seen."""
    per_unit = _TOTAL_OVER_PEAK * response.sensitivity
    per_gram = _TOTAL_OVER_PEAK * response.carb_rise
    mean = np.zeros(COUNT)
    sd = np.zeros(COUNT)
    mean[INSULIN.start] = per_unit
    sd[INSULIN] = _SHAPE_SD * per_unit
    sd[INSULIN.start] = 0.05 * per_unit
    mean[MEAL.start] = per_gram
    sd[MEAL] = _SHAPE_SD * per_gram
    sd[MEAL.start] = 0  # its doubt is all in `size` and `balance`, below
    sd[MEALTIME] = _MEALTIME_SD * per_gram
    mean[TREATMENT.start] = per_gram
    sd[TREATMENT] = _SHAPE_SD * per_gram
    sd[TREATMENT.start] = _TREATMENT_SD * per_gram
    mean[GUESSED] = 0.7 * per_gram
    sd[GUESSED] = 0.3 * per_gram
    mean[INSULIN_AT_LEVEL], sd[INSULIN_AT_LEVEL] = np.multiply(_AT_LEVEL, per_unit)
    size = _SIZE_SD * mean  # so far, the mean holds the effects of doses only
    balance = np.zeros(COUNT)
    balance[[MEAL.start, TREATMENT.start]] = _BALANCE_SD * per_gram
    mean[CLEARANCE], sd[CLEARANCE] = _CLEARANCE
    mean[KIDNEY], sd[KIDNEY] = _KIDNEY
    sd[DRIFT] = _DRIFT_SD
    return mean, np.diag(sd**2) + np.outer(size, size) + np.outer(balance, balance)


def daily_waves(marks: np.ndarray) -> np.ndarray:
    """(4, marks): sines and cosines with periods of 24 and 12 hours."""
    angles = 2 * np.pi * (marks % DAY) / DAY * np.array([[1], [2]])
    return np.vstack([np.sin(angles), np.cos(angles)])


def acting(amounts: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """(rows, marks): how much of the amounts acts in the 5 minutes up to each mark. Either may have several rows."""
    marks = amounts.shape[-1]
    length = scipy.fft.next_fast_len(marks + CURVE_MARKS, real=True)
    spectra = scipy.fft.rfft(amounts, length) * scipy.fft.rfft(curves, length)
    return np.atleast_2d(scipy.fft.irfft(spectra, length))[:, :marks]


def dose_terms(timeline: Timeline, usual_basal_u: float) -> np.ndarray:
    """(COUNT, marks): each term over the 5 minutes up to each mark. Those that depend on glucose are left at zero."""
    insulin_u = timeline.bolus_u + timeline.background_u(usual_basal_u) - usual_basal_u
    waves = daily_waves(timeline.mark)
    terms = np.zeros((COUNT, len(timeline)))
    terms[INSULIN] = -acting(insulin_u, INSULIN_CURVES)
    terms[MEAL] = acting(timeline.meal_g, MEAL_CURVES)
    terms[MEALTIME] = acting(timeline.meal_g * waves, MEAL_CURVES[0])
    terms[TREATMENT] = acting(timeline.treatment_g, TREATMENT_CURVES)
    terms[GUESSED] = acting(timeline.guessed_g, MEAL_CURVES[0])
    terms[DRIFT] = np.vstack([np.ones(len(timeline)), waves]) / STRIDE
    return terms


def whole_steps(timeline: Timeline) -> Timeline:
    """Without the first marks that make no whole step."""
    return timeline[(len(timeline) - 1) % STRIDE :]


def seen_steps(timeline: Timeline) -> np.ndarray:
    """(steps,): whether readings show both ends."""
    seen = timeline.seen[::STRIDE]
    return seen[:-1] & seen[1:]


def by_step(values: np.ndarray) -> np.ndarray:
    """Sums over each step of values by mark (the last axis). The first mark is where the first step starts."""
    return sum((values[..., first::STRIDE] for first in range(2, STRIDE + 1)), values[..., 1::STRIDE])


def step_terms(terms: np.ndarray, glucose: np.ndarray) -> np.ndarray:
    """(steps, COUNT): `dose_terms` by step, with those that depend on the glucose at the step's start."""
    stepped = by_step(terms)
    level = glucose[:-1:STRIDE]
    stepped[INSULIN_AT_LEVEL] = stepped[INSULIN.start] * (level / REFERENCE_MGDL - 1)
    stepped[CLEARANCE] = REFERENCE_MGDL - level
    stepped[KIDNEY] = -np.maximum(level - KIDNEY_MGDL, 0)
    return stepped.T
