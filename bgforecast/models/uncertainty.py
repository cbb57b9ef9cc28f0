"""Conformal bands and the chance of a low, both fitted on validation data."""

import numpy as np
from pydantic import BaseModel
from scipy.special import expit

from bgforecast.units import LOW_MGDL

LOW_WITHIN_MIN = (30, 60)
# Bands are calibrated apart for forecasts that start below, between and above these.
START_EDGES = (90.0, 250.0)
_MISS = 0.05
# Neighbouring windows share most of their error, so this many count as about 25 independent ones.
_ENOUGH_WINDOWS = 300
# Low and high starts come in a few long episodes, which is what their finite-sample correction has to count.
_EPISODE_WINDOWS = 24
# A logistic error whose 5% point is the band's lower edge.
_PRIOR = np.array([-2.94, 2.94])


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
    return np.clip(((LOW_MGDL - lower[:, within]) / distance[:, within]).max(axis=1), -8, 8)


class LowRisk(BaseModel):
    """A logistic curve from `low_margin` to the chance of a reading below 70. Its slope is always positive."""

    intercept: float
    slope: float

    @classmethod
    def fit(cls, margin: np.ndarray, went_low: np.ndarray) -> "LowRisk":
        rows, weights = np.stack([np.ones_like(margin), margin], axis=1).astype(float), _PRIOR.copy()
        for _ in range(50):  # damped Newton steps, pulled towards the prior where lows are few
            chance = expit(rows @ weights)
            curvature = (rows.T * (chance * (1 - chance))) @ rows + 5 * np.eye(2)
            step = np.linalg.solve(curvature, rows.T @ (chance - went_low) + 5 * (weights - _PRIOR))
            weights -= np.clip(step, -0.5, 0.5)
        return cls(intercept=float(weights[0]), slope=max(float(weights[1]), 0.1))

    def chance(self, margin: np.ndarray) -> np.ndarray:
        return expit(self.intercept + self.slope * margin)
