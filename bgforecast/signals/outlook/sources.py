"""The causes of the errors that `noise` adds up, at their usual sizes. Each person's own sizes are learned."""

from typing import NamedTuple

import numpy as np
import scipy

from bgforecast.signals.dose_response.curves import Response
from bgforecast.signals.outlook import terms
from bgforecast.signals.outlook.noise import SPAN, Source
from bgforecast.signals.outlook.terms import STRIDE, by_step
from bgforecast.signals.outlook.timeline import Timeline
from bgforecast.units import LOW_MGDL

# Standard deviations of a push, in mg/dL.
_JITTER_MGDL = 4.0
_SENSOR_DRIFT_MGDL = 2.0
_SWING_MGDL = 1.7
_SLOW_SWING_MGDL = 0.2
FIRST_GUESS_MGDL = 15.0  # of unlogged food at any step, before the readings have told where it was
_RESCUE_MGDL = 40.0
# And as shares of a dose's effect.
_MEAL_SD = 0.25
_TREATMENT_SD = 0.15
_GUESS_SD = 0.6
_MEAL_SHAPE_SD = 0.6
_BOLUS_SD = 0.12


def _stepped(curve: np.ndarray) -> np.ndarray:
    """(SPAN,): a curve by step, for a dose in the middle of the first."""
    return by_step(np.append([0.0, 0.0], curve)[: SPAN * STRIDE + 1])


_STEPS = np.arange(SPAN)
_MEAL_SHAPES = [_stepped(curve) for curve in terms.MEAL_CURVES[:3]]
_BOLUS_SHAPE = _stepped(terms.INSULIN_CURVES[0])
_SNACK_SHAPE = _stepped(terms.TREATMENT_CURVES[0])


class DoseSds(NamedTuple):
    """How much one dose's effect differs from the next's, as a share of it."""

    meal: float
    meal_shapes: np.ndarray  # (2,): along the meal curve's two main changes of shape
    bolus: float


def usual_sources(timeline: Timeline, prior: Response, is_past: np.ndarray) -> list[Source]:
    """Every source but unlogged food. The sensor errs only in the past, since true glucose is to be foreseen."""
    always = np.ones(len(is_past))
    meal = prior.carb_rise * by_step(timeline.meal_g)
    treatment = prior.carb_rise * by_step(timeline.treatment_g)
    guessed = prior.carb_rise * by_step(timeline.guessed_g)
    bolus = prior.sensitivity * by_step(timeline.bolus_u)
    miscount = (_MEAL_SD * meal) ** 2 + (_TREATMENT_SD * treatment) ** 2 + (_GUESS_SD * guessed) ** 2
    other_speed = (_MEAL_SHAPE_SD * (meal + treatment + guessed)) ** 2
    return [
        # A sensor's error fades, so the changes that it causes add up to nothing.
        Source(np.diff(0.3**_STEPS, prepend=0), _JITTER_MGDL**2 * is_past),
        Source(np.diff(0.85**_STEPS, prepend=0), _SENSOR_DRIFT_MGDL**2 * is_past),
        # The body's swings, which fade within the hour or over many.
        Source(0.6**_STEPS, _SWING_MGDL**2 * always),
        Source(1 - _STEPS / SPAN, _SLOW_SWING_MGDL**2 * always),
        Source(_MEAL_SHAPES[0], miscount),
        Source(_MEAL_SHAPES[1], other_speed),
        Source(_MEAL_SHAPES[2], other_speed),
        Source(_BOLUS_SHAPE, (_BOLUS_SD * bolus) ** 2),
    ]


def dose_sds(scales: np.ndarray) -> DoseSds:
    """From the learned variance of each of `usual_sources`, as a multiple of the usual one."""
    *_, meal, first_shape, second_shape, bolus = np.sqrt(scales).tolist()
    return DoseSds(_MEAL_SD * meal, _MEAL_SHAPE_SD * np.array([first_shape, second_shape]), _BOLUS_SD * bolus)


def unlogged_food(timeline: Timeline, found_mgdl: np.ndarray, is_past: np.ndarray) -> Source:
    """About `found_mgdl` of it at each step, and perhaps a treatment wherever a low has none in the log."""
    was_low = (timeline.seen & (timeline.glucose < LOW_MGDL))[1:].reshape(-1, STRIDE).any(axis=1) & is_past
    was_treated = (
        scipy.ndimage.maximum_filter1d(by_step(timeline.treatment_g + timeline.meal_g), 3, mode="constant") > 0
    )
    # A low that goes on to the present has not been treated, as far as anyone can tell.
    was_low[np.count_nonzero(is_past) - 1 :] = False
    return Source(_SNACK_SHAPE, found_mgdl**2 + _RESCUE_MGDL**2 * (was_low & ~was_treated))


def find_food(food: Source, weighted_errors: np.ndarray) -> np.ndarray:
    """The rise that unlogged food explains at each step. Repeated, this keeps the clear cases and drops the rest."""
    return np.maximum(food.variance * food.pull(weighted_errors), 0)
