"""A person's next meal or bolus, by Gaussian-process regression on their own latest ones.

An amount is taken to be the recent ratio's amount × (a level + its drift over days + a part that depends on the time
of day), plus a correction that depends on glucose and insulin on board, plus noise. How fast the level drifts and how
noisy the amounts are differs between people, so several regimes are fitted and weighed by how well each foresaw the
latest amounts. That lets it follow a change of pump settings within a few doses, and ignore noise otherwise.

Amounts are counted in the person's typical amount, so the constants serve grams and units alike.
"""

from typing import NamedTuple

import numpy as np
import scipy

from bgforecast.signals.grid import DAY
from bgforecast.signals.meal_bolus_log import Actions

_MOST_ACTIONS = 80
# No amount is taken to be further than this factor from what the recent ratio gives.
_WIDEST_FACTOR = 4.0
# Nor is one further out than this times the next most extreme: it takes two doses to show a change of settings.
_LONE_FACTOR = 1.3

# The standard deviation of each part, and the distance over which it changes.
_LEVEL_SD = 1.0
_DRIFT_DAYS = 6.0
_TIME_OF_DAY_SD = 0.09
_TIME_OF_DAY_H = 1.6
_CORRECTION_SD = 0.24
_CORRECTION_MGDL = 50.0
_CORRECTION_ON_BOARD = 1.0  # in multiples of the person's mean insulin on board
_HIGH_SD = 0.12  # for each _CORRECTION_MGDL above _HIGH_FROM_MGDL
_HIGH_FROM_MGDL = 110.0
_NOISE_SD = 0.17
_PROPORTIONAL_NOISE_SD = 0.09

# A regime is judged mostly on so many latest actions, and softly, since amounts are not Gaussian.
_EVIDENCE_HALF_LIFE = 20
_EVIDENCE_TEMPERATURE = 2.0
# Those of the Student's t by which a slip of the finger is discounted.
_DEGREES_OF_FREEDOM = 4


class _Regime(NamedTuple):
    drift_sd: float
    noise_factor: float


_REGIMES = (_Regime(0.03, 0.4), _Regime(0.03, 1.0), _Regime(0.05, 2.5), _Regime(0.3, 0.7), _Regime(1.0, 1.0))


def regress(past: Actions, asked: Actions, by_ratio: np.ndarray) -> float:
    """The amount of the one action `asked`.

    Args:
        past: At least three earlier actions of its kind, oldest first, each with a glucose.
        asked: The action, whose amount is not read.
        by_ratio: What the recent ratio gives for each of `past` and, last, for `asked`. All are above zero.
    """
    actions = Actions.joined([past, asked]).take(slice(-_MOST_ACTIONS - 1, None))
    by_ratio = by_ratio[-_MOST_ACTIONS - 1 :]
    typical = by_ratio[:-1].mean()
    expected = by_ratio / typical
    factors = _tamed(actions.amount[:-1] / by_ratio[:-1])
    misses = (factors - 1) * expected[:-1]
    steady, drifting = _covariances(actions, expected)
    noise = _NOISE_SD**2 + (_PROPORTIONAL_NOISE_SD * expected[:-1]) ** 2

    corrections = []
    evidences = []
    for regime in _REGIMES:
        covariance = steady + regime.drift_sd**2 * drifting
        correction, evidence = _fit(covariance, noise * regime.noise_factor**2, misses)
        corrections.append(correction)
        evidences.append(evidence)
    weights = scipy.special.softmax(np.array(evidences) / _EVIDENCE_TEMPERATURE)
    factor = 1 + weights @ corrections / expected[-1]
    return float(by_ratio[-1] * np.clip(factor, 1 / _WIDEST_FACTOR, _WIDEST_FACTOR))


def _tamed(factors: np.ndarray) -> np.ndarray:
    """Amounts over the recent ratio's, with extremes pulled in."""
    ordered = np.sort(factors)
    without_lone = np.clip(factors, ordered[1] / _LONE_FACTOR, ordered[-2] * _LONE_FACTOR)
    return np.clip(without_lone, 1 / _WIDEST_FACTOR, _WIDEST_FACTOR)


def _covariances(actions: Actions, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(actions, actions): that of the parts which all regimes share, and that of a drift of unit size."""
    days_apart = _apart(actions.mark) / DAY
    # The chord across the clock face: unlike the arc, it gives a valid covariance.
    hours_apart = 24 / np.pi * np.sin(np.pi * days_apart)
    same_time = np.exp(-0.5 * (hours_apart / _TIME_OF_DAY_H) ** 2)
    sizes = np.outer(expected, expected)
    of_ratio = sizes * (_LEVEL_SD**2 + _TIME_OF_DAY_SD**2 * same_time)

    on_board = actions.on_board_u / (actions.on_board_u[:-1].mean() + 1e-3)
    unlike = (_apart(actions.glucose) / _CORRECTION_MGDL) ** 2 + (_apart(on_board) / _CORRECTION_ON_BOARD) ** 2
    high = np.maximum(actions.glucose - _HIGH_FROM_MGDL, 0) / _CORRECTION_MGDL
    of_correction = _CORRECTION_SD**2 * np.exp(-0.5 * unlike) + _HIGH_SD**2 * np.outer(high, high)
    return of_ratio + of_correction, sizes * np.exp(-days_apart / _DRIFT_DAYS)


def _fit(covariance: np.ndarray, noise: np.ndarray, misses: np.ndarray) -> tuple[float, float]:
    """The miss to expect of the last action, and the log evidence for this covariance."""
    among_past = covariance[:-1, :-1]
    factor = scipy.linalg.cholesky(among_past + np.diag(noise), lower=True, check_finite=False)
    # In order of time, these are the errors of foreseeing each action from those before it, in standard deviations.
    surprises = scipy.linalg.solve_triangular(factor, misses, lower=True, check_finite=False)
    recency = 0.5 ** (np.arange(misses.size)[::-1] / _EVIDENCE_HALF_LIFE)
    mean_square = np.average(surprises**2, weights=recency) + 1e-3
    evidence = -recency @ (0.5 * np.log(mean_square) + np.log(factor.diagonal()))

    # Fit once more, with more noise allowed to the actions that stood out.
    squared_residuals = noise * scipy.linalg.cho_solve((factor, True), misses, check_finite=False) ** 2
    standing_out = squared_residuals / (squared_residuals.mean() + 1e-4)
    robust_noise = noise * (_DEGREES_OF_FREEDOM + standing_out) / (_DEGREES_OF_FREEDOM + 1)
    factor = scipy.linalg.cholesky(among_past + np.diag(robust_noise), lower=True, check_finite=False)
    correction = covariance[-1, :-1] @ scipy.linalg.cho_solve((factor, True), misses, check_finite=False)
    return float(correction), float(evidence)


def _apart(values: np.ndarray) -> np.ndarray:
    return np.abs(values[:, None] - values)
