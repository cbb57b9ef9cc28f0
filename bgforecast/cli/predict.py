"""`bgforecast predict`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bgforecast.cli.options import (
    At,
    CarbRatio,
    Json,
    ModelDir,
    Overrides,
    RequiredData,
    Sensitivity,
    Subject,
    TrustIds,
    Unit,
    cohort_of,
    read_options,
)
from bgforecast.cli.startup import importing_libraries, reading_meanwhile
from bgforecast.errors import InputError
from bgforecast.units import LOW_MGDL, mgdl_per, show_glucose, unit_name

if TYPE_CHECKING:
    import polars as pl


def predict(
    model_dir: ModelDir,
    data: RequiredData,
    overrides: Overrides = None,
    subject: Subject = None,
    at: At = None,
    bolus: Annotated[list[str] | None, typer.Option(metavar="U@MIN", help="Plan a bolus; may be repeated.")] = None,
    carbs: Annotated[list[str] | None, typer.Option(metavar="G@MIN", help="Plan a meal; may be repeated.")] = None,
    plan_mode: Annotated[
        str, typer.Option(help="extra: the plan comes on top of the person's habits. only: they take nothing else.")
    ] = "extra",
    sensitivity: Sensitivity = None,
    carb_ratio: CarbRatio = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the forecast into a new .png, .svg or .pdf file.")] = None,
    trust_ids: TrustIds = False,
    unit: Unit = None,
    as_json: Json = False,
) -> None:
    """Forecast from a saved model, with or without a plan."""
    unit = unit_name(unit or "mg/dL")
    with importing_libraries(), reading_meanwhile(data, read_options(overrides)):
        from bgforecast.models.plans import parse_doses

        boluses = parse_doses("--bolus", bolus)
        meals = parse_doses("--carbs", carbs)
        from bgforecast.models.forecaster import Forecaster
        from bgforecast.models.loading import load
        from bgforecast.serving.answers import answer_forecast

        model = load(model_dir, trust_ids=trust_ids)
        if not isinstance(model, Forecaster):
            raise InputError(f"{model_dir} is a recommender. Use `bgforecast recommend`, or give a forecaster.")
        cohort = cohort_of(data, overrides)
    sensitivity_mgdl = None if sensitivity is None else sensitivity * mgdl_per(unit)
    answer = answer_forecast(
        model,
        cohort,
        subject,
        at,
        boluses,
        meals,
        sensitivity=sensitivity_mgdl,
        carb_ratio=carb_ratio,
        plan_mode=plan_mode,
    )
    for warning in answer.warnings:
        typer.echo(f"Warning: {warning}", err=True)
    if plot:
        from bgforecast.reports.prediction import plot_prediction

        plot_prediction(plot, answer.history, answer.without_plan, answer.with_plan, boluses, meals, unit, answer.notes)
    if as_json:
        typer.echo(json.dumps(answer.as_json(), indent=1))
        return
    typer.echo(f"Subject {answer.subject} at {answer.time:%Y-%m-%d %H:%M}: {show_glucose(answer.glucose, unit)} {unit}")
    if answer.with_plan is None:
        typer.echo(_as_text({"forecast": answer.forecast}, unit))
    else:
        steps = [f"{units:g} U in {minutes:g} min" for units, minutes in boluses]
        steps += [f"{grams:g} g in {minutes:g} min" for grams, minutes in meals]
        typer.echo(f"Plan: {', '.join(steps)}")
        typer.echo(_as_text({"without plan": answer.without_plan, "with plan": answer.with_plan}, unit))
    typer.echo("\n".join(answer.notes))


def _as_text(forecasts: dict[str, "pl.DataFrame"], unit: str) -> str:
    from bgforecast.reports.terminal import table

    first = next(iter(forecasts.values()))
    columns = [["minutes", *map(str, first["horizon_min"])]]
    for name, forecast in forecasts.items():
        columns.append([name, *(show_glucose(value, unit) for value in forecast["predicted"])])
        if "q05" in forecast.columns:
            edges = forecast.select("q05", "q95").iter_rows()
            columns.append(
                ["90% band", *(f"{show_glucose(low, unit)}–{show_glucose(high, unit)}" for low, high in edges)]
            )
    lines = [table(list(zip(*columns, strict=True)))]
    for column in (name for name in first.columns if name.startswith("p_low_")):
        chances = ", ".join(
            f"{forecast[column][0]:.0%} {name}".removesuffix(" forecast") for name, forecast in forecasts.items()
        )
        within = column.removeprefix("p_low_")
        lines.append(f"Chance of going below {show_glucose(LOW_MGDL, unit)} within {within} minutes: {chances}")
    return "\n".join(lines)
