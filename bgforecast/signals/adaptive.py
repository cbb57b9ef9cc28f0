"""The context group `adaptive`: what a person's own past says about their glucose, their sensor and their errors.

Its core is a small regression of the coming change on the latest ones, refitted four times a day to the person's last
two weeks. Its forecasts let a network that has never seen the person adapt to them, and its recent errors tell the
network how wide their band must be. Saved models depend on these definitions.
"""

import math
from itertools import pairwise

import numpy as np

from bgforecast.signals.grid import DAY, HOUR, Grid, trailing_mean, trailing_sum
from bgforecast.signals.risk import HIGH_MGDL
from bgforecast.units import LOW_MGDL, STEP_MIN

AHEAD_MIN = (15, 30, 60, 120)
_BIAS_AHEAD_MIN = 60
_LAG_MIN = (0, 5, 10, 15, 30, 60, 120)
_REFIT_MARKS = 6 * HOUR
_FIT_MARKS = 14 * DAY
# A target between two readings of a 15-minute sensor is known only once the second has come.
_BRIDGE_MARKS = 3
# Until the person's own readings outweigh it, a change goes on a little and glucose returns to its mean.
# (terms, horizons): the changes between _LAG_MIN, then the distances from the day's and the 3 days' mean.
_PRIOR_WEIGHTS = np.array(
    [
        [1.0, 1.3, 1.4, 1.0],
        [0.3, 0.4, 0.4, 0.3],
        [0.1, 0.1, 0.1, 0.1],
        [0.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, 0.0, 0.0],
        [-0.03, -0.1, -0.22, -0.45],
    ]
)
# The prior counts as about 60 readings with terms of these usual sizes, in mg/dL.
_PENALTY = 60 * np.diag(np.array([3.0, 3.0, 3.0, 12.0, 25.0, 45.0, 60.0, 45.0]) ** 2)
_NEAR_LOW_MGDL = 85.0


def regression_columns(grid: Grid, at: np.ndarray) -> dict[str, np.ndarray]:
    """Columns at the places `at`, each a real reading. They look back 24½ days at most."""
    terms = _terms(grid)
    changes = _coming_changes(grid)
    weights = _running_weights(grid, terms, changes)
    # Blocks are quarters of the day on the clock, so that they do not depend on where the grid starts.
    offset = grid.first % _REFIT_MARKS
    by_block = np.matmul(weights.transpose(0, 2, 1), _in_blocks(terms, offset, len(weights)))
    forecasts = by_block.transpose(1, 0, 2).reshape(len(AHEAD_MIN), -1)[:, offset : offset + grid.length]
    present = weights[(offset + at) // _REFIT_MARKS]
    columns = {f"change{minutes}": forecasts[place, at] for place, minutes in enumerate(AHEAD_MIN)}
    for place, minutes in enumerate(AHEAD_MIN):
        columns[f"momentum{minutes}"] = present[:, :3, place].sum(axis=1)
        columns[f"reversion{minutes}"] = present[:, -2:, place].sum(axis=1)
    columns["latest_weight"] = present[:, 0, 0]
    return columns | _recent_errors(changes - forecasts, at)


def shifted(values: np.ndarray, marks: int) -> np.ndarray:
    """At each place, the value `marks` earlier (negative: later); NaN beyond the ends."""
    moved = np.full(values.size, np.nan)
    kept = max(values.size - abs(marks), 0)
    if marks >= 0:
        moved[values.size - kept :] = values[:kept]
    else:
        moved[:kept] = values[values.size - kept :]
    return moved


def _terms(grid: Grid) -> np.ndarray:
    """(terms, marks) in mg/dL; zeros where there is no reading."""
    lagged = [shifted(grid.filled, minutes // STEP_MIN) for minutes in _LAG_MIN]
    steps = [later - earlier for later, earlier in pairwise(lagged)]
    distances = [grid.glucose - trailing_mean(grid.glucose, marks) for marks in (DAY, 3 * DAY)]
    terms = np.array(steps + distances)
    terms[np.isnan(terms) | ~grid.observed] = 0.0
    return terms


def _coming_changes(grid: Grid) -> np.ndarray:
    """(horizons, marks): what followed each reading. These know the future, so every use of them must wait."""
    bridged = grid.bridged(_BRIDGE_MARKS)
    return np.array([shifted(bridged, -minutes // STEP_MIN) - grid.glucose for minutes in AHEAD_MIN])


def _in_blocks(series: np.ndarray, offset: int, blocks: int) -> np.ndarray:
    """(blocks, series, marks of a block) from (series, marks), begun `offset` marks in and padded with zeros."""
    padded = np.zeros((len(series), blocks * _REFIT_MARKS))
    padded[:, offset : offset + series.shape[1]] = series
    return padded.reshape(len(series), blocks, _REFIT_MARKS).transpose(1, 0, 2)


def _running_weights(grid: Grid, terms: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """(blocks, terms, horizons): for each quarter of a day, a ridge regression on what was known when it began."""
    count = len(terms)
    series = np.concatenate([terms, changes])
    np.copyto(series, 0.0, where=np.isnan(changes.sum(axis=0)))
    # Each reading is moved to the mark by which all its targets are known.
    offset = grid.first % _REFIT_MARKS + AHEAD_MIN[-1] // STEP_MIN + _BRIDGE_MARKS
    blocks = _in_blocks(series, offset, math.ceil((offset + grid.length) / _REFIT_MARKS))
    products = np.matmul(blocks[:, :count], blocks.transpose(0, 2, 1))
    span = _FIT_MARKS // _REFIT_MARKS
    totals = np.concatenate([np.zeros((span + 1, *products.shape[1:])), products.cumsum(axis=0)])
    earlier = totals[span:-1] - totals[: -span - 1]
    return np.linalg.solve(earlier[..., :count] + _PENALTY, earlier[..., count:] + _PENALTY @ _PRIOR_WEIGHTS)


def _recent_errors(errors: np.ndarray, at: np.ndarray) -> dict[str, np.ndarray]:
    """The size and the bias of the regression's errors (horizons, marks), as far as they are known by now."""
    columns: dict[str, np.ndarray] = {}
    for place, minutes in enumerate(AHEAD_MIN):
        known = shifted(errors[place], minutes // STEP_MIN + _BRIDGE_MARKS)
        sizes = _means_at(np.abs(known), {"6h": 6 * HOUR, "day": DAY, "week": 7 * DAY}, at)
        columns |= {f"error{minutes}_{span}": np.log1p(size) for span, size in sizes.items()}
        if minutes == _BIAS_AHEAD_MIN:
            columns |= _means_at(known, {"bias_3h": 3 * HOUR, "bias_12h": 12 * HOUR}, at)
    return columns


def _means_at(values: np.ndarray, spans: dict[str, int], at: np.ndarray) -> dict[str, np.ndarray]:
    """The trailing means at `at` over each of several spans of marks, from one running sum."""
    start = max(int(at[0]) + 1 - max(spans.values()), 0)
    needed = values[start : at[-1] + 1]
    known = ~np.isnan(needed)
    totals = np.zeros((2, needed.size + 1))
    totals[0, 1:] = np.where(known, needed, 0.0).cumsum()
    totals[1, 1:] = known.cumsum()
    ends = at + 1 - start
    means = {}
    for name, marks in spans.items():
        total, count = totals.take(ends, axis=1) - totals.take(np.maximum(ends - marks, 0), axis=1)
        means[name] = total / np.where(count, count, np.nan)
    return means


def level_columns(grid: Grid, at: np.ndarray) -> dict[str, np.ndarray]:
    """How much record there is, and how often glucose has been low or high in it."""
    readings = {name: trailing_sum(grid.observed, marks)[at] for name, marks in (("day", DAY), ("weeks", 21 * DAY))}
    columns = {f"readings_{name}": np.log(count) for name, count in readings.items()}
    ranges = {
        "low": grid.glucose < LOW_MGDL,
        "near_low": grid.glucose < _NEAR_LOW_MGDL,
        "high": grid.glucose > HIGH_MGDL,
    }
    for name, inside in ranges.items():
        columns[f"{name}_day"] = np.sqrt(trailing_sum(inside, DAY)[at] / readings["day"])
        columns[f"{name}_weeks"] = np.sqrt(trailing_sum(inside, 21 * DAY)[at] / readings["weeks"])
    return columns
