"""Conformal bands and the chance of a low, both fitted on validation data."""

import numpy as np
from pydantic import BaseModel

from bgforecast.units import LOW_MGDL

# Bands are calibrated apart for forecasts that start below, between and above these.
START_EDGES = (90.0, 250.0)
_MISS = 0.05
# Neighbouring windows share most of their error, so this many count as about 25 independent ones.
_ENOUGH_WINDOWS = 300
# Low and high starts come in a few long episodes, which is what their finite-sample correction has to count.
_EPISODE_WINDOWS = 24
# A logistic error whose 5% point is the band's lower edge.
_MARGIN_PRIOR = np.array([-2.94, 2.94])
MARGIN_LIMIT = 8.0
# A network's own log-odds are taken as they are, and only many lows move them. (intercept, slope)
_LEARNED_PRIOR = np.array([0.0, 1.0])
_MARGIN_PULL = np.array([5.0, 5.0])
_LEARNED_PULL = np.array([30.0, 100.0])
_SETTLED_STEP = 1e-12
# The least and the most that a plan moves learned log-odds, for each half-width that it moves the band.
_PLAN_SLOPES = (1.5, 8.0)
# A pre-trained network's band is about right as it comes, and a few days of validation are no ground to narrow it.
_PRETRAINED_FACTOR = 1.05
_PRETRAINED_WINDOWS = 2000


class Bands(BaseModel):
    """Factors on the distance from the forecast to its lower and upper quantile: [start group][horizon][side]."""

    factors: list[list[tuple[float, float]]]

    @classmethod
    def fit(cls, now: np.ndarray, errors: np.ndarray, distances: np.ndarray) -> "Bands":
        """From observed − predicted (windows, horizons) and the model's own distances (windows, horizons, 2)."""
        scores = np.stack([-errors, errors], axis=-1) / distances
        groups = start_group(now)
        pooled = _conformal(scores, np.ones(scores.shape[1:]))
        factors = []
        for group in range(len(START_EDGES) + 1):
            own = _conformal(scores[groups == group], pooled, 1 if group == 1 else _EPISODE_WINDOWS)
            # A small group may widen the band, but its word is not taken for narrowing it.
            weight = min((groups == group).sum() / _ENOUGH_WINDOWS, 1.0)
            factors.append(np.where(own > pooled, np.sqrt(weight), weight**2) * (own - pooled) + pooled)
        return cls(factors=np.maximum(factors, 0.05).tolist())

    def towards_pretrained(self, windows: int) -> "Bands":
        """These factors, fitted on so many windows, shrunk towards what suits a pre-trained network anywhere."""
        weight = windows / (windows + _PRETRAINED_WINDOWS)
        factors = _PRETRAINED_FACTOR + weight * (np.array(self.factors) - _PRETRAINED_FACTOR)
        return Bands(factors=factors.tolist())

    def apply(self, now: np.ndarray, distances: np.ndarray) -> np.ndarray:
        return distances * np.array(self.factors, np.float32)[start_group(now)]


def start_group(now: np.ndarray) -> np.ndarray:
    return (now >= START_EDGES[0]).astype(int) + (now > START_EDGES[1])


def _conformal(scores: np.ndarray, otherwise: np.ndarray, episode: int = 1) -> np.ndarray:
    """For each horizon and side, the score that 95% of new ones will not pass, with the finite-sample correction."""
    result = otherwise.astype(float)
    for place in np.ndindex(result.shape):
        column = scores[(slice(None), *place)]
        column = column[~np.isnan(column)]
        if column.size >= 1 / _MISS:
            spare = min(episode, max(column.size // 40, 1))
            rank = min(int(np.ceil((column.size + spare) * (1 - _MISS))), column.size) - 1
            result[place] = np.partition(column, rank)[rank]
    return result


def low_margin(lower: np.ndarray, distance: np.ndarray, within: np.ndarray) -> np.ndarray:
    """How far the band reaches below 70 at the horizons `within`, in units of its own lower half-width."""
    return np.clip(((LOW_MGDL - lower[:, within]) / distance[:, within]).max(axis=1), -MARGIN_LIMIT, MARGIN_LIMIT)


class LowRisk(BaseModel):
    """A logistic curve from a score to the chance of a reading below 70. Its slope is always positive.

    The score is the network's own log-odds if `learned`, and otherwise `low_margin`.
    """

    intercept: float
    slope: float
    learned: bool = False

    @classmethod
    def fit(cls, score: np.ndarray, went_low: np.ndarray, learned: bool = False) -> "LowRisk":
        prior = _LEARNED_PRIOR if learned else _MARGIN_PRIOR
        pull = _LEARNED_PULL if learned else _MARGIN_PULL
        rows = np.stack([np.ones_like(score), score], axis=1).astype(float)
        weights = prior.copy()
        for _ in range(50):  # damped Newton steps, pulled towards the prior where lows are few
            chance = _logistic(rows @ weights)
            curvature = (rows.T * (chance * (1 - chance))) @ rows + np.diag(pull)
            step = np.linalg.solve(curvature, rows.T @ (chance - went_low) + pull * (weights - prior))
            weights -= np.clip(step, -0.5, 0.5)
            if np.abs(step).max() < _SETTLED_STEP:
                break
        return cls(intercept=float(weights[0]), slope=max(float(weights[1]), 0.1), learned=learned)

    def chance(self, score: np.ndarray) -> np.ndarray:
        return _logistic(self.intercept + self.slope * score.astype(float))


def _logistic(log_odds: np.ndarray) -> np.ndarray:
    """As SciPy's `expit`, whose import would slow every `predict`."""
    return np.exp(-np.logaddexp(0, -log_odds))


def log_odds_with_plan(log_odds: np.ndarray, margin: np.ndarray, planned_margin: np.ndarray) -> np.ndarray:
    """Learned log-odds of a low, moved as a plan moves `low_margin`, so that insulin can only raise them.

    The slope makes the odds about even when the plan takes the forecast itself to 70, where the margin is 1.
    """
    slope = np.clip(-log_odds / np.maximum(1 - margin, 0.5), *_PLAN_SLOPES)
    return log_odds + slope * (planned_margin - margin)
