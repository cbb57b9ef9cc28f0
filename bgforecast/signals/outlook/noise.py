"""The part of each 15-minute change in glucose that the logged doses and meals do not explain.

It is a sum of independent sources. Each gives a random push at every step, which plays out over the following steps
along a fixed shape: a miscounted meal, for one, plays out as a meal does. So the errors after one meal count as one
piece of evidence and not as twenty, and an error that has begun can be followed to its end. No shape is longer than
`SPAN` steps, so the covariance is a band matrix, and weeks of it are factorised in milliseconds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

SPAN = 32  # steps: 8 hours
_UNSEEN_VARIANCE = 1e6  # (mg/dL)², of a change that no readings show
_LEAST_VARIANCE = 1.0  # readings are whole numbers


@dataclass(frozen=True)
class Source:
    """One cause of error."""

    shape: np.ndarray  # (SPAN,): the change at each step after a push of 1
    variance: np.ndarray  # (steps,): of the push at each step

    def band(self) -> np.ndarray:
        """(steps, SPAN): the covariance of each step's error with its own and those of the following steps."""
        products = self.shape[:, None] * scipy.linalg.hankel(self.shape)  # (age of a push, lag)
        if np.ptp(self.variance) == 0:  # then every row is the same
            return np.broadcast_to(self.variance[0] * products.sum(axis=0), (len(self.variance), SPAN))
        variance_by_age = scipy.linalg.toeplitz(self.variance, np.zeros(SPAN))
        return variance_by_age @ products

    def pull(self, weighted_errors: np.ndarray) -> np.ndarray:
        """(steps,): how strongly the errors call for a push at each step. Times `variance`: the likeliest push."""
        return np.correlate(np.append(weighted_errors, np.zeros(SPAN - 1)), self.shape)


def added_up(bands: Sequence[np.ndarray], scales: np.ndarray) -> np.ndarray:
    """The band of several sources together, each with its variance multiplied by its scale."""
    total = np.zeros(bands[0].shape)
    for band, scale in zip(bands, scales, strict=True):
        total += scale * band
    return total


@dataclass(frozen=True)
class Noise:
    """The errors of a stretch of steps. `band` is the sum of its sources' bands."""

    band: np.ndarray
    seen: np.ndarray  # (steps,): whether readings show the step's change

    @cached_property
    def _factor(self) -> np.ndarray:
        band = self.band.copy()
        band[:, 0] += np.where(self.seen, _LEAST_VARIANCE, _UNSEEN_VARIANCE)
        return scipy.linalg.cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)

    def news(self, values: np.ndarray) -> np.ndarray:
        """What each row of `values` (steps, columns) adds to the rows before it, in standard deviations.

        People dose in answer to their glucose, so a plain regression finds that insulin does little. A dose cannot
        answer news that has not yet come, so a regression on the news is free of that bias.
        """
        return scipy.linalg.lapack.dtbtrs(self._factor[:, : len(values)], values, uplo="L")[0]

    def weighted(self, news: np.ndarray) -> np.ndarray:
        """The inverse covariance times the errors whose `news` (steps, columns) is given."""
        return scipy.linalg.lapack.dtbtrs(self._factor[:, : len(news)], news, uplo="L", trans="T")[0]

    def errors(self, news: np.ndarray) -> np.ndarray:
        """The errors (steps, columns) that have this `news`: the inverse of `news`."""
        steps = len(news)
        dense = np.zeros((steps + SPAN, steps))
        columns = np.arange(steps)
        dense[columns + np.arange(SPAN)[:, None], columns] = self._factor
        return dense[:steps] @ news
