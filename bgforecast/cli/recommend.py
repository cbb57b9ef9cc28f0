"""`bgforecast recommend`."""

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
from bgforecast.units import LOW_MGDL, mgdl_per, show_glucose, unit_name

if TYPE_CHECKING:
    from bgforecast.models.recommendation import Expectation, Recommendation

_HIGHEST_TARGET_MGDL = 250.0
_HIGHEST_TARGET_MMOL = 13.9
_SHOWN_HOURS = (1, 2, 4, 6)


def recommend(
    model_dir: ModelDir,
    data: RequiredData,
    overrides: Overrides = None,
    subject: Subject = None,
    at: At = None,
    carbs: Annotated[float | None, typer.Option(help="Grams to be eaten 10 minutes after the bolus.")] = None,
    target: Annotated[
        float | None, typer.Option(help="The glucose to reach, in --unit: 70 to 250 mg/dL. Left out: stay in range.")
    ] = None,
    horizon: Annotated[
        int | None, typer.Option(help="Minutes from the amount to the target: 30 to 240, or to 90 for a recommender.")
    ] = None,
    sensitivity: Sensitivity = None,
    carb_ratio: CarbRatio = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw glucose with and without the amount into a new .png, .svg or .pdf file.")
    ] = None,
    trust_ids: TrustIds = False,
    unit: Unit = None,
    as_json: Json = False,
) -> None:
    """The carbs or bolus to take in 10 minutes, from a hybrid forecaster or a recommender. For research only."""
    unit = unit_name(unit or "mg/dL")
    with importing_libraries(), reading_meanwhile(data, read_options(overrides)):
        from bgforecast.models.loading import load
        from bgforecast.serving.answers import answer_recommendation, recommendation_as_json

        model = load(model_dir, trust_ids=trust_ids)
        cohort = cohort_of(data, overrides)
    answer = answer_recommendation(
        model,
        cohort,
        subject,
        at,
        None if target is None else target_mgdl(target, unit),
        horizon,
        carbs,
        sensitivity=None if sensitivity is None else sensitivity * mgdl_per(unit),
        carb_ratio=carb_ratio,
    )
    if plot:
        from bgforecast.models.history import choose_record, grid_until
        from bgforecast.reports.prediction import plot_recommendation

        plot_recommendation(plot, grid_until(choose_record(cohort, subject), at), answer, unit)
    if as_json:
        typer.echo(json.dumps(recommendation_as_json(answer), indent=1))
    else:
        typer.echo("\n".join([*_as_text(answer, unit), *answer.notes]))


def target_mgdl(target: float, unit: str) -> float:
    """13.9 mmol/L is how the highest target is written, and is a little more than it."""
    mgdl = target * mgdl_per(unit)
    return min(mgdl, _HIGHEST_TARGET_MGDL) if target <= _HIGHEST_TARGET_MMOL else mgdl


def _as_text(answer: "Recommendation", unit: str) -> list[str]:
    from bgforecast.models.recommendation import shown_amount

    if answer.target is None:
        aim = "Aim: the least risk over the next 6 hours"
    else:
        aim = f"Target: {show_glucose(answer.target, unit)} {unit} in 10 + {answer.horizon_min:g} minutes"
    if answer.carbs:
        aim += f", with {answer.carbs:g} g eaten 10 minutes after the bolus"
    error = "unknown" if answer.usual_error is None else f"±{shown_amount(answer.usual_error, answer.unit)}"
    kind = "Bolus" if answer.unit == "U" else "Carbs"
    amount = f"{kind} in 10 minutes: {shown_amount(answer.amount, answer.unit)} (usual error {error})"
    if answer.target is None and not answer.amount and not answer.carbs:
        amount = "Take nothing: neither a bolus nor carbs would safely lower the risk"
    baselines = [
        f"{name.replace('_', ' ')} {shown_amount(each, answer.unit)}" for name, each in answer.baselines.items()
    ]
    lines = [
        f"Subject {answer.subject} at {answer.time:%Y-%m-%d %H:%M}: {show_glucose(answer.glucose, unit)} {unit}",
        aim,
        amount,
        f"Baselines: {', '.join(baselines) or 'none, since this person has logged no such amounts'}",
    ]
    if answer.with_amount and answer.without_amount:
        both = {"without it": answer.without_amount, "with it": answer.with_amount}
        lines.append(_expectations(both if answer.amount else {"expected": answer.without_amount}, unit))
    return lines


def _expectations(expectations: dict[str, "Expectation"], unit: str) -> str:
    from bgforecast.reports.terminal import table

    times = [f"after {hours} h (90% band)" for hours in _SHOWN_HOURS]
    columns = [["", *times, "time in range", f"chance of going below {show_glucose(LOW_MGDL, unit)}", "risk index"]]
    for name, expected in expectations.items():
        column = [name]
        for hours in _SHOWN_HOURS:
            place = expected.horizon_min.index(60 * hours)
            middle, low, high = (
                show_glucose(line[place], unit) for line in (expected.predicted, expected.q05, expected.q95)
            )
            column.append(f"{middle} ({low}–{high})")
        columns.append([*column, f"{expected.time_in_range:.0%}", f"{expected.p_low:.0%}", f"{expected.risk:.1f}"])
    return table(list(zip(*columns, strict=True)))
