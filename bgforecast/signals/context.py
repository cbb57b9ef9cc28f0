"""Features of the present moment (`inputs.context`), in named groups. NaN means unknown.

Each group maps a grid and the places of present moments in it to named columns, and looks back LOOKBACK marks at most.
Saved models depend on these definitions: to change one, add a group under a new name.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from bgforecast.errors import unknown
from bgforecast.signals.absorption import absorb
from bgforecast.signals.adaptive import level_columns, regression_columns, shifted
from bgforecast.signals.channels import logged
from bgforecast.signals.grid import DAY, HOUR, STEP_MIN, Grid, trailing_mean, trailing_sum

_HABIT_DAYS = 21
LOOKBACK = (_HABIT_DAYS + 4) * DAY
# Grids start this long before their first reading, so that a lag never leaves them.
GRID_PADDING_MARKS = DAY

# `auto` leaves these out.
_ON_REQUEST = ("adaptive",)

Columns = dict[str, np.ndarray]

_ANGLES = 2 * np.pi * np.arange(DAY) / DAY
_WAVES = {f"{wave.__name__}{k}": wave(k * _ANGLES) for k in (1, 2, 3, 4) for wave in (np.sin, np.cos)}


def _mean_at(values: np.ndarray, marks: int, at: np.ndarray) -> np.ndarray:
    """The trailing mean at `at`, from no more of the record than it needs."""
    start = max(int(at[0]) + 1 - marks, 0)
    return trailing_mean(values[start : at[-1] + 1], marks)[at - start]


def _clock(grid: Grid, at: np.ndarray) -> Columns:
    days, time_of_day = np.divmod(grid.first + at, DAY)
    columns = {name: wave[time_of_day] for name, wave in _WAVES.items()}
    return columns | {"weekend": (days + 3) % 7 >= 5}  # day 0 was a Thursday


def _trend(grid: Grid, at: np.ndarray) -> Columns:
    now = grid.filled[at]
    lags = (75, 90, 105, 120, 150, 180, 240, 300, 360)
    columns = {f"lag{lag}": grid.filled[at - lag // STEP_MIN] - now for lag in lags}
    # (marks ago, moments): NumPy reduces along the first axis many times faster than along a short last one.
    recent = grid.filled[at - np.arange(3 * HOUR)[:, None]]
    columns |= {"above_min": now - recent.min(axis=0), "below_max": recent.max(axis=0) - now, "log": np.log(now)}
    bends = np.abs(np.diff(recent, n=2, axis=0))
    columns |= {"rough30": np.log1p(bends[:6].mean(axis=0)), "rough180": np.log1p(bends.mean(axis=0))}
    for name, marks in (("6h", 6 * HOUR), ("day", DAY), ("week", 7 * DAY)):
        mean = _mean_at(grid.glucose, marks, at)
        columns[f"mean_{name}"] = mean
        columns[f"sd_{name}"] = np.sqrt(np.maximum(_mean_at(grid.glucose**2, marks, at) - mean**2, 0) + 1)
    return columns


def habit(values: np.ndarray, places: np.ndarray, width: int, doubt: float = 3.0) -> np.ndarray:
    """The mean around the hour of `places` on earlier days, shrunk to 0 as if `doubt` more days had shown nothing.

    `places` may lie up to half a day past the end of `values`.
    """
    smooth = trailing_mean(values, width)
    known = ~np.isnan(smooth)
    centres = np.maximum(places + width // 2, 0)
    total = _sum_over_earlier_days(np.where(known, smooth, 0.0))[centres]
    days = _sum_over_earlier_days(known)[centres]
    return total / (days + doubt)


def _sum_over_earlier_days(values: np.ndarray) -> np.ndarray:
    """For each mark, up to a day past the end, the sum at the same time on the _HABIT_DAYS days before it."""
    by_day = np.zeros((values.size // DAY + 2, DAY))
    by_day.reshape(-1)[DAY : DAY + values.size] = values
    total = by_day.cumsum(axis=0)
    total[_HABIT_DAYS:] -= total[:-_HABIT_DAYS].copy()
    return total.reshape(-1)


def _pattern(grid: Grid, at: np.ndarray) -> Columns:
    """How glucose usually stands and moves at this hour."""
    glucose = grid.bridged(6)
    ahead = np.array([-60, 0, 30, 60, 90, 120])
    usual = habit(glucose - trailing_mean(grid.glucose, 3 * DAY), at[:, None] + ahead // STEP_MIN, width=7)
    moves = {f"move{minutes}": usual[:, i] - usual[:, 1] for i, minutes in enumerate(ahead) if minutes}
    return moves | {"level": usual[:, 1]}


def _adaptive(grid: Grid, at: np.ndarray) -> Columns:
    return regression_columns(grid, at) | level_columns(grid, at) | _rhythm(grid, at)


def _rhythm(grid: Grid, at: np.ndarray) -> Columns:
    """When glucose usually rises, which tells of meals that nobody logged, and what it did a day ago."""
    glucose = grid.bridged(6)
    change = glucose - shifted(glucose, 6)
    rise = np.maximum(change, 0)
    ahead = np.array([-60, 0, 30, 60, 120])
    usual_rise = habit(rise - trailing_mean(rise, 3 * DAY), at[:, None] + ahead // STEP_MIN, width=7)
    columns = {f"usual_rise{minutes}": usual_rise[:, i] for i, minutes in enumerate(ahead)}
    columns |= {f"rise{minutes}": _mean_at(rise, minutes // STEP_MIN, at) for minutes in (120, 240)}
    yesterday = {minutes: shifted(glucose, DAY - minutes // STEP_MIN)[at] for minutes in ahead.tolist()}
    columns |= {f"yesterday{minutes}": yesterday[minutes] - yesterday[0] for minutes in yesterday if minutes}
    columns["yesterday"] = yesterday[0] - glucose[at]
    return columns | {f"lag{lag}": grid.filled[at - lag // STEP_MIN] - glucose[at] for lag in (480, 720)}


def _intake(kind: str, curves: tuple[str, ...], grid: Grid, at: np.ndarray) -> Columns:
    """Recent, absorbed and usual amounts, as multiples of the person's daily total where there is one."""
    amounts = grid.series(kind)
    known = logged(grid, kind)
    daily = DAY * trailing_sum(amounts, 7 * DAY)[at] / np.maximum(trailing_sum(known, 7 * DAY)[at], DAY)
    share = 1 / np.where(daily > 0, daily, np.nan)
    total = np.cumsum(amounts)
    edges = (0, 15, 30, 60, 120, 240, 480)
    columns = {
        f"last{end}": np.sqrt(np.maximum(total[at - start // STEP_MIN] - total[at - end // STEP_MIN], 0) * share)
        for start, end in pairwise(edges)
    }
    columns |= {curve: absorb(amounts, curve)[at] * share for curve in curves}
    usual = habit(np.where(known, amounts, np.nan), at[:, None] + np.array([-HOUR, 6, 18]), width=HOUR + 1)
    columns |= {f"usual_{name}": usual[:, i] * share for i, name in enumerate(("before", "next", "later"))}
    columns |= {"daily": np.log1p(daily), "since": _since(grid.count(kind), at)}
    return {name: np.where(known[at], values, np.nan) for name, values in columns.items()} | {"known": known[at]}


def _meals(grid: Grid, at: np.ndarray) -> Columns:
    """How likely a meal is soon, whatever its size, and whether the usual one is still to come."""
    meals = (grid.count("carbs") > 0).astype(float)
    spans = {"soon": (3, 7), "in_an_hour": (12, 13), "in_two_hours": (12, 25)}
    columns = {name: habit(meals, at + ahead, width) for name, (ahead, width) in spans.items()}
    columns["overdue"] = 37 * habit(meals, at - 6, 37) - trailing_sum(meals, 25)[at]
    known = logged(grid, "carbs")[at]
    return {name: np.where(known, values, np.nan) for name, values in columns.items()}


def _since(counts: np.ndarray, at: np.ndarray, longest: int = DAY) -> np.ndarray:
    latest = np.maximum.accumulate(np.where(counts > 0, np.arange(counts.size), -longest))
    return np.log1p(np.minimum(at - latest[at], longest))


def _recent(name: str, spans_min: tuple[int, ...], grid: Grid, at: np.ndarray) -> Columns:
    return {f"mean{span}": _mean_at(grid.series(name), span // STEP_MIN, at) for span in spans_min}


def _basal(grid: Grid, at: np.ndarray) -> Columns:
    basal = grid.series("basal")
    usual = _mean_at(basal, 3 * DAY, at)
    columns = {name: values / (usual + 0.05) for name, values in _recent("basal", (5, 60, 180), grid, at).items()}
    return columns | {"usual": usual, "known": ~np.isnan(basal[at])}


# Group -> (the events that it needs, its features)
GROUPS: dict[str, tuple[str | None, Callable[[Grid, np.ndarray], Columns]]] = {
    "clock": (None, _clock),
    "trend": (None, _trend),
    "pattern": (None, _pattern),
    "adaptive": (None, _adaptive),
    "bolus": ("bolus", partial(_intake, "bolus", ("iob", "loop"))),
    "automatic": ("bolus.automatic", partial(_recent, "bolus.automatic", (15, 60, 180))),
    "carbs": ("carbs", partial(_intake, "carbs", ("cob", "carb-rate"))),
    "meals": ("carbs", _meals),
    "calories": ("calories", partial(_intake, "calories", ("food",))),
    "basal": ("basal", _basal),
    "long_acting": ("long_acting", partial(_recent, "long_acting", (360, 1440))),
    "activity": ("activity", partial(_recent, "activity", (30, 120, 720))),
    **{
        kind: (kind, partial(_recent, kind, (5, 120)))
        for kind in ("sleep_mode", "exercise_mode", "steps", "acceleration", "heart_rate")
    },
}


def auto_groups(kinds: set[str]) -> list[str]:
    """What `auto` stands for, given the kinds of event in the data."""
    possible = [group for group, (needs, _) in GROUPS.items() if needs is None or needs in kinds]
    return [group for group in possible if group not in _ON_REQUEST]


def chosen_groups(setting: list[str] | str, kinds: set[str]) -> list[str]:
    """The groups that `inputs.context` names. `auto` may stand alone, or among others in a list."""
    groups = []
    for name in [setting] if isinstance(setting, str) else setting:
        groups += auto_groups(kinds) if name == "auto" else [name]
    return list(dict.fromkeys(groups))


def needs_of(group: str) -> str | None:
    if group not in GROUPS:
        raise unknown("group in inputs.context", group, GROUPS)
    return GROUPS[group][0]


def context(grid: Grid, at: np.ndarray, groups: list[str]) -> Columns:
    """Columns named "group.feature" for the present moments at the places `at`, each a real reading."""
    return {f"{group}.{name}": values for group in groups for name, values in GROUPS[group][1](grid, at).items()}
