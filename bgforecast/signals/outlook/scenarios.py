"""Possible futures of one person's glucose from one moment, if they take nothing but what is planned.

Each scenario draws its own weights from what was learned, its own future errors given the last day's, and its own
luck with the planned doses. The draws are the same at every call, so the same question gets the same answer, and two
plans differ only by what they do. In every scenario insulin only lowers glucose and carbs only raise it, apart from
what a closed loop does in answer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bgforecast.signals.grid import DAY
from bgforecast.signals.outlook import sources, terms
from bgforecast.signals.outlook.dynamics import Dynamics
from bgforecast.signals.outlook.noise import Noise, added_up
from bgforecast.signals.outlook.pump import TREND_MARKS, Loop
from bgforecast.signals.outlook.terms import KIDNEY_MGDL, REFERENCE_MGDL, STRIDE
from bgforecast.signals.outlook.timeline import Timeline
from bgforecast.units import STEP_MIN

SCENARIOS = 128
AHEAD_MARKS = 75  # six hours from a dose in 10 minutes, rounded up to whole steps
FLOOR_MGDL = 20.0
_FOOD_ROUNDS = 3
# Records show how doses and meals balance much better than how large either effect is. No amount of them removes this.
_SIZE_SD = 0.15
# With few meals or boluses on record, their errors can come out absurdly large.
_MOST_MEAL_SD = 0.5
_MOST_BOLUS_SD = 0.3
_MOST_CLEARANCE = 0.5  # a mark; any more and a huge bolus would make the steps overshoot
_LUCK_ROWS = 6  # as _planned_curves unpacks them

# Pairs of an amount and the minutes until it is taken. An amount is a number, or an array with one for each plan.
Amounts = Sequence[tuple[ArrayLike, float]]


@dataclass(frozen=True)
class Outlook:
    """Arrays are (AHEAD_MARKS, SCENARIOS), in mg/dL over the 5 minutes up to each mark, unless noted."""

    recent_mgdl: np.ndarray  # (TREND_MARKS + 1,): up to the present
    push: np.ndarray  # from all that was taken before, from basal insulin, and from chance
    clearance: np.ndarray  # the share of the distance to REFERENCE_MGDL that goes
    kidney: np.ndarray  # (SCENARIOS,): likewise of the excess over KIDNEY_MGDL
    fall_per_u: np.ndarray  # from the mark after a bolus
    at_level: np.ndarray  # (SCENARIOS,): by what share insulin's effect grows with each mg/dL
    rise_per_meal_g: np.ndarray
    rise_per_quick_g: np.ndarray
    later_fall_per_u: float  # what is usually still to come after AHEAD_MARKS
    later_rise_per_g: float
    loop: Loop | None

    def paths(self, boluses: Amounts = (), meals: Amounts = (), quick_carbs: Amounts = ()) -> np.ndarray:
        """(AHEAD_MARKS + 1, plans, SCENARIOS): glucose in mg/dL at the present and at each mark after it."""
        fall = _effect(boluses, self.fall_per_u)
        rise = _effect(meals, self.rise_per_meal_g) + _effect(quick_carbs, self.rise_per_quick_g)
        push = self.push[:, None] + rise - fall
        clearance = np.minimum(self.clearance[:, None] + self.at_level * fall, _MOST_CLEARANCE)
        paths = np.empty((TREND_MARKS + 1 + AHEAD_MARKS, *push.shape[1:]), np.float32)
        paths[: TREND_MARKS + 1] = self.recent_mgdl[:, None, None]
        loop_falls = self.loop.falls(paths) if self.loop else None
        for ahead in range(AHEAD_MARKS):
            glucose = paths[TREND_MARKS + ahead]
            change = push[ahead] - clearance[ahead] * (glucose - REFERENCE_MGDL)
            change -= self.kidney * np.maximum(glucose - KIDNEY_MGDL, 0)
            if loop_falls:
                change -= next(loop_falls)
            paths[TREND_MARKS + ahead + 1] = np.maximum(glucose + change, FLOOR_MGDL)
        return paths[TREND_MARKS:]


def _effect(amounts: Amounts, curve: np.ndarray) -> np.ndarray:
    """(AHEAD_MARKS, plans, SCENARIOS). An amount is taken at the first mark at or after its time."""
    total = np.zeros((AHEAD_MARKS, 1, SCENARIOS), np.float32)
    for amount, minutes in amounts:
        delay = min(math.ceil(minutes / STEP_MIN), AHEAD_MARKS)
        delayed = np.zeros_like(curve)
        delayed[delay:] = curve[: AHEAD_MARKS - delay]
        total = total + np.atleast_1d(np.asarray(amount, np.float32))[:, None] * delayed[:, None]
    return total


def outlook_of(dynamics: Dynamics, timeline: Timeline, running_u: np.ndarray) -> Outlook:
    """The outlook from the timeline's last mark. `running_u` (AHEAD_MARKS,) is what extended boluses will deliver."""
    past = terms.whole_steps(timeline[-DAY - 1 :])
    future_marks = past.mark[-1] + 1 + np.arange(AHEAD_MARKS)
    scheduled_u = dynamics.pump.scheduled_u(future_marks)
    past_and_future = past.followed_by(running_u, scheduled_u - dynamics.usual_basal_u)
    past_terms, future_terms = np.hsplit(terms.dose_terms(past_and_future, dynamics.usual_basal_u), [len(past)])

    weight_draws, error_draws, luck = np.split(_draws(), [terms.COUNT, terms.COUNT + AHEAD_MARKS // STRIDE])
    weights = dynamics.weights[:, None] + dynamics.spread @ weight_draws

    # What a scenario's weights leave unexplained in the last day says how its errors will go on.
    past_changes = np.diff(past.glucose[::STRIDE])
    past_errors = past_changes[:, None] - terms.step_terms(past_terms, past.glucose) @ weights
    future_errors = _future_errors(dynamics, past_and_future, past_errors, error_draws)
    push = future_terms.T @ weights + np.repeat(future_errors, STRIDE, axis=0) / STRIDE

    # Insulin does more at high glucose, so the insulin on board adds to the clearance while it acts.
    at_level = _growth_with_level(weights)
    fall_on_board = -future_terms[terms.INSULIN].T @ weights[terms.INSULIN]
    clearance = np.maximum(weights[terms.CLEARANCE], 0) / STRIDE + at_level * fall_on_board

    fall_per_u, rise_per_meal_g, rise_per_quick_g = _planned_curves(dynamics, weights, future_marks[0], luck)
    return Outlook(
        recent_mgdl=np.pad(past.glucose, (TREND_MARKS, 0), mode="edge")[-TREND_MARKS - 1 :],
        push=push.astype(np.float32),
        clearance=clearance.astype(np.float32),
        kidney=(np.maximum(weights[terms.KIDNEY], 0) / STRIDE).astype(np.float32),
        fall_per_u=fall_per_u,
        at_level=at_level.astype(np.float32),
        rise_per_meal_g=rise_per_meal_g,
        rise_per_quick_g=rise_per_quick_g,
        later_fall_per_u=_later(terms.INSULIN_CURVES, dynamics.weights[terms.INSULIN]),
        later_rise_per_g=_later(terms.MEAL_CURVES, dynamics.weights[terms.MEAL]),
        loop=Loop(dynamics.pump, scheduled_u, fall_per_u) if dynamics.pump.closed_loop else None,
    )


def _growth_with_level(weights: np.ndarray) -> np.ndarray:
    """(SCENARIOS,), per mg/dL. At most, insulin's effect is in proportion to glucose, so it never changes sign."""
    for_a_doubling = weights[terms.INSULIN_AT_LEVEL] / np.maximum(weights[terms.INSULIN.start], 1e-6)
    return np.clip(for_a_doubling, 0, 1) / REFERENCE_MGDL


def _future_errors(dynamics: Dynamics, timeline: Timeline, past_errors: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(future steps, SCENARIOS): errors that have begun play out, and new ones come. No unlogged food is to come."""
    past_steps = len(past_errors)
    seen = terms.seen_steps(timeline)
    is_past = np.arange(len(seen)) < past_steps
    usual = sources.usual_sources(timeline, dynamics.prior, is_past)
    band = added_up([source.band() for source in usual], dynamics.noise_scales)
    mean_errors = past_errors.mean(axis=1, keepdims=True)
    food = sources.unlogged_food(timeline, sources.FIRST_GUESS_MGDL * is_past, is_past)
    for _ in range(_FOOD_ROUNDS):
        noise = Noise(band + food.band(), seen)
        weighted = np.zeros(len(seen))
        weighted[is_past] = noise.weighted(noise.news(mean_errors))[:, 0]
        food = sources.unlogged_food(timeline, sources.find_food(food, weighted), is_past)
    noise = Noise(band + food.band(), seen)
    return noise.errors(np.vstack([noise.news(past_errors), draws]))[past_steps:]


def _planned_curves(dynamics: Dynamics, weights: np.ndarray, mark: int, luck: np.ndarray) -> list[np.ndarray]:
    """What 1 U, 1 g of a meal and 1 g of quick carbs will do in each scenario."""
    size_luck, bolus_luck, count_luck, quick_luck, *shape_luck = luck
    sd = sources.dose_sds(dynamics.noise_scales)
    meal_weights = weights[terms.MEAL].copy()
    meal_weights[0] += terms.daily_waves(np.array([mark]))[:, 0] @ weights[terms.MEALTIME]
    meal_weights[1:3] += dynamics.prior.carb_rise * sd.meal_shapes[:, None] * shape_luck
    # The errors' sizes were learned as shares of the prior's effect, not of the learned one.
    meal_sd = min(sd.meal * dynamics.prior.carb_rise / dynamics.weights[terms.MEAL.start], _MOST_MEAL_SD)
    bolus_sd = min(sd.bolus, _MOST_BOLUS_SD)
    curves = (
        _one_signed(terms.INSULIN_CURVES.T @ weights[terms.INSULIN]) * _factor(bolus_luck, bolus_sd),
        _one_signed(terms.MEAL_CURVES.T @ meal_weights) * _factor(count_luck, meal_sd),
        _one_signed(terms.TREATMENT_CURVES.T @ weights[terms.TREATMENT]) * _factor(quick_luck, _SIZE_SD),
    )
    size = _factor(size_luck, _SIZE_SD)
    return [(curve[1 : AHEAD_MARKS + 1] * size).astype(np.float32) for curve in curves]


def _later(curves: np.ndarray, weights: np.ndarray) -> float:
    """The part of an effect that comes after the outlook's end."""
    return max(float(weights @ curves[:, AHEAD_MARKS:].sum(axis=1)), 0.0)


def _one_signed(rates: np.ndarray) -> np.ndarray:
    """Curves (marks, scenarios) that never turn back, with the totals that they had."""
    so_far = np.cumsum(rates, axis=0)
    held = np.clip(np.maximum.accumulate(so_far, axis=0), 0, np.maximum(so_far[-1], 0))
    return np.diff(held, axis=0, prepend=0)


def _factor(luck: np.ndarray, sd: float) -> np.ndarray:
    """Log-normal, with a mean of 1."""
    return np.exp(sd * luck - sd**2 / 2)


@cache
def _draws() -> np.ndarray:
    """Standard normal rows of SCENARIOS that are uncorrelated and symmetric, so that few scenarios go a long way."""
    rows = terms.COUNT + AHEAD_MARKS // STRIDE + _LUCK_ROWS
    half = SCENARIOS // 2
    # NumPy keeps this generator's numbers the same in every version.
    normal = scipy.special.ndtri(np.random.RandomState(0).random_sample((half, rows)))
    orthogonal, triangle = np.linalg.qr(normal)
    draws = math.sqrt(half) * (orthogonal * np.sign(np.diag(triangle))).T
    return np.hstack([draws, -draws])
