"""Does a forecaster know what a dose does? Add one at test moments, and see how the forecast moves."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bgforecast.datamodules.forecast.datamodule import ForecastDataModule
from bgforecast.datamodules.forecast.windows import Moments, Schema, Windows, cut_windows
from bgforecast.errors import InputError
from bgforecast.models.forecaster import Forecaster
from bgforecast.models.history import grid_until
from bgforecast.models.plans import USUAL_MEAL_SHARE, Plan, usual_meal_share
from bgforecast.models.registry import entry_of
from bgforecast.signals.context import needs_of
from bgforecast.signals.grid import NO_EVENTS, STEP_US, Events, Grid, time_of

PROBES = {"bolus": (2.0, "U"), "carbs": (20.0, "g")}
_MOMENTS = 120


class _Effects(NamedTuple):
    places: list[int]  # which of the audit's moments allow the probe
    change_mgdl: np.ndarray  # (places, horizons)


def audit(model: Forecaster, data: ForecastDataModule) -> list[dict[str, Any]]:
    """One entry for each probe and route: "recorded" writes it into the history at the present, "planned" plans it."""
    if not model.schema.kinds & set(PROBES):
        return []
    test = data.windows("test")
    windows = test.take(np.random.default_rng(0).permutation(len(test))[:_MOMENTS])
    records = {record.subject: record for record in data.records}
    grids = [
        grid_until(records[windows.subjects[who]], time_of(mark))
        for who, mark in zip(windows.who, windows.mark, strict=True)
    ]
    at_usual_mealtime = np.array([usual_meal_share(grid, 0) >= USUAL_MEAL_SHARE for grid in grids])
    entries = []
    for route, effects_of in {"planned": _planned, "recorded": _recorded}.items():
        for kind in PROBES:
            if effects := effects_of(model, windows, grids, kind):
                mealtime = at_usual_mealtime[effects.places]
                entries.append(_summary(route, kind, effects.change_mgdl, mealtime, model.schema.horizons_min))
    return entries


def _planned(model: Forecaster, windows: Windows, grids: list[Grid], kind: str) -> _Effects | None:
    if not entry_of(model.config.model).takes_plans:
        return None
    dose = ((PROBES[kind][0], 0.0),)
    plan = Plan(boluses=dose) if kind == "bolus" else Plan(meals=dose)
    effects = {}
    for place, grid in enumerate(grids):
        with suppress(InputError):  # this person's records cannot support the plan
            effects[place] = plan.effect(model.response(grid), model.schema.horizons_min)
    if not effects:
        return None
    places = list(effects)
    chosen = windows.take(np.array(places))
    with_plan = model.forecast(chosen, np.stack(list(effects.values()), axis=1))
    return _Effects(places, with_plan.predicted - model.forecast(chosen).predicted)


def _recorded(model: Forecaster, windows: Windows, grids: list[Grid], kind: str) -> _Effects | None:
    places = [place for place, grid in enumerate(grids) if kind in grid.record.events]
    if kind not in model.schema.kinds or not places:
        return None
    chosen = windows.take(np.array(places))
    with_dose = _cut_again(chosen, [_with_event(grids[place], kind) for place in places], kind, model.schema)
    return _Effects(places, model.forecast(with_dose).predicted - model.forecast(chosen).predicted)


def _cut_again(windows: Windows, grids: list[Grid], kind: str, schema: Schema) -> Windows:
    """The scaled windows at the ends of `grids`, which differ from those of `windows` only in events of `kind`.

    Context is most of a window's cost, so the groups that are not made from that kind are taken from `windows`.
    """
    moments = [Moments(grid, np.array([grid.length - 1]), grid.first) for grid in grids]
    groups = [group for group in schema.groups if needs_of(group) == kind]
    fresh, names = cut_windows(moments, schema.model_copy(update={"groups": groups}))
    columns = [schema.context.index(name) for name in names]
    unscaled = np.full(windows.context.shape, np.nan, np.float32)
    unscaled[:, columns] = fresh.context
    fresh = replace(fresh, context=unscaled).scale(schema)
    context = windows.context.copy()
    context[:, columns] = fresh.context[:, columns]
    return replace(fresh, context=context)


def _with_event(grid: Grid, kind: str) -> Grid:
    events = grid.record.events.get(kind, NO_EVENTS)
    place = np.searchsorted(events.time_us, grid.last * STEP_US)
    added = (grid.last * STEP_US, PROBES[kind][0], 0.0, np.nan)
    events = Events(*(np.insert(column, place, value) for column, value in zip(events, added, strict=True)))
    return replace(grid.record, events=grid.record.events | {kind: events}).grid(grid.first, grid.last)


def _summary(
    route: str, kind: str, change_mgdl: np.ndarray, mealtime: np.ndarray, horizons: list[int]
) -> dict[str, Any]:
    effects = change_mgdl.astype(float)
    last = effects[:, -1]
    return {
        "route": route,
        "kind": kind,
        "amount": PROBES[kind][0],
        "amount_unit": PROBES[kind][1],
        "moments": len(effects),
        "horizons_min": horizons,
        "mean": effects.mean(axis=0).tolist(),
        "p10": np.quantile(effects, 0.1, axis=0).tolist(),
        "p90": np.quantile(effects, 0.9, axis=0).tolist(),
        "wrong_sign": float((last > 0).mean() if kind == "bolus" else (last < 0).mean()),
        "last_at_usual_mealtimes": float(last[mealtime].mean()) if mealtime.any() else None,
        "last_at_other_times": float(last[~mealtime].mean()) if not mealtime.all() else None,
    }
