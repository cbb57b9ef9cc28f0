"""Choosing a forecaster's inputs, and fitting their scaling, from the training part alone."""

from collections.abc import Sequence

import numpy as np

from bgforecast.cohort import Cohort
from bgforecast.config.sections import InputSettings
from bgforecast.datamodules.forecast.windows import Moments, Schema, Windows
from bgforecast.errors import unknown
from bgforecast.signals.channels import auto_channels, series_of
from bgforecast.signals.context import chosen_groups, needs_of
from bgforecast.signals.grid import STEP_MIN, mark_of
from bgforecast.signals.scaling import Scaler

_CAMP_6 = ["sex", "age", "weight", "bmi", "years_since_diagnosis", "basal_percent"]
_CAMP_11 = [*_CAMP_6, "height", "total_daily_basal", "hba1c", "total_daily_dose", "total_daily_dose_per_kg"]
SCALING_ROWS = 40_000


def choose_inputs(settings: InputSettings, training: Sequence[Moments], cohort: Cohort, notes: list[str]) -> Schema:
    """A Schema without its scaling. What was asked for and is not in the data is added to `notes`."""
    kinds = {
        name
        for grid, at, _ in training
        for name, events in grid.record.events.items()
        if mark_of(events.time_us[0]) <= grid.first + at[-1]
    }
    past = auto_channels(kinds) if settings.past == "auto" else settings.past
    groups = chosen_groups(settings.context, kinds)
    absent = {name for name in (*map(series_of, past), *map(needs_of, groups)) if name} - kinds
    if absent:
        notes.append(f"The training part has no {', '.join(sorted(absent))}; those inputs carry nothing.")
    return Schema(
        steps=settings.history_min // STEP_MIN,
        channels=list(dict.fromkeys(["glucose", *past])),
        groups=groups,
        static=_static(settings, cohort, notes),
        people=list(dict.fromkeys(each.grid.record.subject for each in training)),
        horizons_min=sorted(set(settings.horizons_min)),
    )


def _static(settings: InputSettings, cohort: Cohort, notes: list[str]) -> list[str]:
    table = cohort.subjects.drop("subject")
    available = [column.name for column in table if column.null_count() < column.len()]
    if isinstance(settings.static, str):
        wanted = {"auto": available, "camp-6": _CAMP_6, "camp-11": _CAMP_11}[settings.static]
    else:
        wanted = settings.static
        for name in set(wanted) - {*table.columns, *_CAMP_11}:
            raise unknown("static feature", name, available)
    if lacking := [name for name in wanted if name not in available]:
        notes.append(f"Nobody has the static features {', '.join(lacking)}; they are left out.")
    chosen = [name for name in wanted if name in available]
    if gaps := [f"{name} ({table[name].null_count()})" for name in chosen if table[name].null_count()]:
        notes.append(f"Missing static values are set to the training mean: {', '.join(gaps)}.")
    return chosen


def fit_schema(inputs: Schema, training: Windows, context: list[str]) -> Schema:
    """`inputs` with the scaling of unscaled training windows."""
    sample = training.take(np.random.default_rng(0).permutation(len(training))[:SCALING_ROWS])
    change = (sample.observed - sample.now[:, None]).astype(float)
    targets = np.isfinite(change).sum(axis=0)
    learned = targets >= targets.max() / 4
    # Both ends of the window, since the present itself is always observed.
    rows = np.concatenate([sample.row, sample.row - 1, sample.row + 1 - inputs.steps])
    return inputs.model_copy(
        update={
            "learned_min": np.array(inputs.horizons_min)[learned].tolist(),
            "change_scale": np.maximum(np.sqrt(np.nanmean(change[:, learned] ** 2, axis=0)), 1.0).tolist(),
            "context": context,
            "past_scaler": Scaler.fit(training.past[rows]),
            "context_scaler": Scaler.fit(sample.context),
            "static_scaler": Scaler.fit(training.static),
        }
    )
