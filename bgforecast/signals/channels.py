"""The series in a forecaster's window (`inputs.past`). NaN means unknown."""

import numpy as np

from bgforecast.cohort import BOLUS_TAGS, CARB_TAGS, KINDS, Flow
from bgforecast.errors import InputError, unknown
from bgforecast.signals.absorption import CURVES, absorb
from bgforecast.signals.grid import DAY, Grid, mark_of, trailing_sum

# Where nothing of a kind was logged for this long, its amounts are unknown rather than zero.
_LOGGED_WITHIN = {"bolus": 3 * DAY, "carbs": 3 * DAY, "calories": 3 * DAY}
_OF_GLUCOSE = ("change", "observed")
_SERIES = (
    *(kind for kind, flow in KINDS.items() if flow is not Flow.MARKER),
    *(f"bolus.{tag}" for tag in BOLUS_TAGS),
    *(f"carbs.{tag}" for tag in CARB_TAGS),
)
# In place of a curve: an event's whole amount at its first mark, and not spread over its duration.
_AT_START = "start"
_AUTO = ("bolus", "carbs", "calories", "basal", "activity", "acceleration", "heart_rate")


def auto_channels(kinds: set[str]) -> list[str]:
    return [*_OF_GLUCOSE, *(kind for kind in _AUTO if kind in kinds)]


def series_of(name: str) -> str | None:
    """The events behind a channel such as "carbs.fast" or "bolus:loop"; None for one made from glucose."""
    if name in ("glucose", *_OF_GLUCOSE):
        return None
    series, _, curve = name.partition(":")
    if series not in _SERIES:
        raise unknown("series in inputs.past", series, (*_OF_GLUCOSE, *_SERIES))
    if curve and curve not in (*CURVES, _AT_START):
        raise unknown("absorption curve", curve, (*CURVES, _AT_START))
    if curve == _AT_START and series != "activity":
        raise InputError(f"'{name}' in inputs.past: only activity can be counted at its start. Write '{series}' alone.")
    if curve and series != "basal" and KINDS[series.split(".")[0]] is not Flow.AMOUNT:
        raise InputError(f"'{name}' in inputs.past: only doses and meals are absorbed. Write '{series}' alone.")
    return series


def logged(grid: Grid, kind: str) -> np.ndarray:
    """Where the absence of an event means that there was none."""
    if kind not in _LOGGED_WITHIN:
        return np.ones(grid.length, bool)
    return trailing_sum(grid.count(kind), _LOGGED_WITHIN[kind]) > 0


def channel(grid: Grid, name: str) -> np.ndarray:
    series = series_of(name)
    if series is None:
        if name == "observed":
            return grid.observed
        return grid.filled if name == "glucose" else np.diff(grid.filled, prepend=grid.filled[0])
    curve = name.partition(":")[2]
    if curve == _AT_START:
        events = grid.events(series)
        places = mark_of(events.time_us) - grid.first
        return np.bincount(places, np.nan_to_num(events.amount), minlength=grid.length).astype(float)
    values = grid.series(series)
    known = logged(grid, series.split(".")[0]) & ~np.isnan(values)
    return np.where(known, absorb(np.nan_to_num(values), curve) if curve else values, np.nan)
