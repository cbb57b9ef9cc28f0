"""Comparing models over people, and the tests that the papers use. What is undefined is None."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

RESAMPLES = 10_000


def mean_and_error(values: ArrayLike) -> tuple[float | None, float | None]:
    """The mean of the values that are known, and its standard error."""
    known = _known(values)
    return (float(known.mean()) if known.size else None), (float(stats.sem(known)) if known.size > 1 else None)


def paired_difference(scores: ArrayLike, reference: ArrayLike, lower_is_better: bool = True) -> dict[str, Any]:
    """`scores` − `reference`, one value a person in each.

    Returns the `mean` difference; its 95% percentile bootstrap interval over people, `low` to `high`; how many
    `people` there are and for how many `scores` is `better`; and `p` of the one-tailed paired t-test that it is.
    """
    differences = _known(np.subtract(scores, reference))
    gains = -differences if lower_is_better else differences
    result = {"mean": mean_and_error(differences)[0], "people": differences.size, "better": int((gains > 0).sum())}
    if differences.size < 2:
        return result | {"low": None, "high": None, "p": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # differences that are all equal
        low, high = stats.bootstrap(
            (differences,), np.mean, n_resamples=RESAMPLES, batch=1000, method="percentile", random_state=0
        ).confidence_interval
        p = stats.ttest_1samp(gains, 0, alternative="greater").pvalue
    return result | {"low": float(low), "high": float(high), "p": _number(p)}


def anova(groups: Sequence[ArrayLike]) -> dict[str, Any] | None:
    """One-way ANOVA, which takes every score as independent of the others."""
    samples = [known for known in map(_known, groups) if known.size]
    between, within = len(samples) - 1, sum(map(len, samples)) - len(samples)
    if between < 1 or within < 1:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        test = stats.f_oneway(*samples)
    critical = float(stats.f.ppf(0.95, between, within))
    return {"statistic": _number(test.statistic), "p": _number(test.pvalue), "df": [between, within]} | {
        "critical": critical
    }


def friedman(scores: ArrayLike) -> dict[str, Any] | None:
    """Friedman's test of (models, people) scores. Unlike the one-way ANOVA, it compares within each person."""
    table = np.asarray(scores, float)
    table = table[:, np.isfinite(table).all(axis=0)] if table.ndim == 2 else np.empty((0, 0))
    if table.shape[0] < 3 or table.shape[1] < 2:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        test = stats.friedmanchisquare(*table)
    return {"statistic": _number(test.statistic), "p": _number(test.pvalue), "df": [len(table) - 1]}


def _known(values: ArrayLike) -> np.ndarray:
    flat = np.asarray(values, float).ravel()
    return flat[np.isfinite(flat)]


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
