"""The sections of a recommender's report."""

from typing import Any

import polars as pl

from bgforecast.config import Config
from bgforecast.reports.boxes import HOW_TO_READ, MOST_BOXES, error_boxes, worst_people
from bgforecast.reports.figures import BLUE, box_plot_height, legend, new_figure, series
from bgforecast.reports.findings import interval, on_amounts
from bgforecast.reports.numbers import count, glucose, in_unit, number, percent
from bgforecast.reports.page import Banner, Block, Chart, Lead, Section, Table
from bgforecast.reports.terminal import amount_rows

_AMOUNTS = ("min", "max", "median", "mean", "sd")
_SHOWN_MIN = (30, 45, 60, 75, 90)


def sections(predictions: pl.DataFrame, metrics: dict[str, Any], config: Config) -> list[Section]:
    return [
        _result(metrics),
        _target(metrics, config.unit),
        _people(predictions, metrics),
        _horizons(metrics),
        _left_out(metrics, config),
        census_section(metrics["census"]),
    ]


def _result(metrics: dict[str, Any]) -> Section:
    blocks: list[Block] = [
        Lead(on_amounts(metrics)),
        f"Scored on {count(metrics['n'], metrics['examples'] + ' example')} from {count(metrics['events'], 'event')} "
        f"of {count(len(metrics['subjects']), 'person', 'people')}; {metrics['protocol']}. An error is the distance "
        "from what the person really took, given the glucose that followed. It does not show that an amount is safe.",
        _scores(metrics),
        _tests(metrics),
    ]
    if metrics["model"] == "corrector" and "estimates" in metrics:
        blocks.append(_estimates(metrics))
    return Section("Result", blocks)


def _scores(metrics: dict[str, Any]) -> Table:
    unit = metrics["amount_unit"]
    names = amount_rows(metrics)
    rows = [
        [name, *(number(metrics["scores"][row][key]) for key in ("rmse", "mae", "rmse_pooled"))]
        for row, name in names.items()
    ]
    caption = (
        "For each person, then the mean over people. The carb ratio is that of the training part, and the recent ratio "
        "that of the person's last 10 doses. Where there is no meal or bolus to convert, each gives an average of such "
        "cases."
    )
    if "mean" in names:
        caption += (
            f" Of {len(metrics['seeds'])} seeds, .mean is the mean score and .best takes each person's best on "
            "validation MAE."
        )
    return Table(["", f"RMSE ({unit})", f"MAE ({unit})", f"pooled RMSE ({unit})"], rows, caption)


def _tests(metrics: dict[str, Any]) -> Table:
    names = amount_rows(metrics)
    rows = [
        [names[row], names[baseline], *_difference(test["rmse"]), _p(test["rmse"]["p"]), _p(test["mae"]["p"])]
        for row in names
        for baseline, test in metrics["tests"].get(row, {}).items()
    ]
    difference = f"RMSE difference ({metrics['amount_unit']})"
    header = ["model", "against", difference, "95% interval", "better for", "p (RMSE)", "p (MAE)"]
    caption = "One-tailed paired t-tests over people that the model's error is the lower, with bootstrap intervals."
    return Table(header, rows, caption, text_columns=2)


def _estimates(metrics: dict[str, Any]) -> Table:
    unit = metrics["amount_unit"]
    rows = [
        [name.replace("_", " "), number(scores["rmse"]), number(scores["mae"]), *_difference(scores["difference"])]
        for name, scores in metrics["estimates"].items()
    ]
    header = ["estimate", f"RMSE ({unit})", f"MAE ({unit})", "model less estimate", "95% interval", "model better for"]
    return Table(header, rows, "The estimates that the network is given, each scored alone: what does it add to them?")


def _difference(difference: dict[str, Any]) -> list[str]:
    better = f"{difference['better']} of {difference['people']}"
    return [number(difference["mean"], signed=True), interval(difference), better]


def _p(value: float | None) -> str:
    return "< 0.001" if value is not None and value < 0.001 else number(value, 3)


def _target(metrics: dict[str, Any], glucose_unit: str) -> Section:
    response = metrics["target_response"]
    unit = metrics["amount_unit"]
    figure, (axes,) = new_figure()
    targets = in_unit(response["targets_mgdl"], glucose_unit)
    axes.plot(targets, response["mean"], label="mean", **series(0))
    axes.fill_between(targets, response["q10"], response["q90"], color=BLUE, alpha=0.15, label="middle 80% of events")
    axes.set(xlabel=f"target ({glucose_unit})", ylabel=f"recommended ({unit})", ylim=(0, None))
    legend(figure)

    wrong = "fewer carbs" if unit == "g" else "more insulin"
    events = count(response["events"], "event")
    share = f"In {percent(response['wrong_sign'], 0)} of {events}, a higher target gets {wrong}."
    warning = Banner("Wrong sign", f"{share} The model has learned what people did, not what reaches a target.")
    slope = response["per_100_mgdl"]
    rule = response["rule_of_thumb_per_100_mgdl"]
    size = (
        f"A target {glucose(100, glucose_unit, 0)} {glucose_unit} higher changes the mean amount by "
        f"{number(slope, signed=True)} {unit}. The clinical rule of thumb gives {number(rule, signed=True)} {unit}."
    )
    if 0 <= slope / rule < 0.5:
        size += " So the target matters far less to this model than to the body: do not expect its amount to reach one."
    caption = "The amount for test events when only the target changes, each at its horizon nearest an hour."
    blocks: list[Block] = [warning if response["flagged"] else share, size, Chart(figure, caption)]
    return Section("How the amount changes with the target", blocks)


def _people(predictions: pl.DataFrame, metrics: dict[str, Any]) -> Section:
    people = metrics["subjects"]
    unit = metrics["amount_unit"]
    names = amount_rows(metrics)
    misses = predictions.select("subject", miss=(pl.col("predicted") - pl.col("observed")).abs())
    errors = worst_people({subject: misses.filter(subject=subject)["miss"].to_numpy() for subject in people})
    figure, (axes,) = new_figure(height_in=box_plot_height(len(errors)))
    error_boxes(axes, errors, f"absolute error ({unit})")
    caption = f"Each person's absolute errors. {HOW_TO_READ}"
    if len(people) > MOST_BOXES:
        caption += f" Only the {MOST_BOXES} people with the largest RMSE are drawn."
    rows = [[who, f"{own['n']:,}", *(number(own[row]["rmse"]) for row in names)] for who, own in people.items()]
    table = Table(["subject", "examples", *names.values()], rows, f"RMSE for each person ({unit}).", folded=True)
    return Section("By person", [Chart(figure, caption), table])


def _horizons(metrics: dict[str, Any]) -> Section:
    names = amount_rows(metrics)
    horizons = metrics["horizons"]
    rows = [[name, *(number(scores[row]["rmse"]) for scores in horizons.values())] for row, name in names.items()]
    caption = f"RMSE ({metrics['amount_unit']}) by the minutes from the meal or bolus to the target."
    return Section("By horizon", [Table(["", *horizons], rows, caption)] if len(horizons) > 1 else [])


def _left_out(metrics: dict[str, Any], config: Config) -> Section:
    rule = (
        f"A person is scored with {config.recommend.min_events} training events that give an example, and one each in "
        "validation and test. Everyone's training examples serve the shared model."
    )
    rows = [list(pair) for pair in metrics["left_out"].items()]
    return Section("People left out", [rule, Table(["subject", "has"], rows, text_columns=2) if rows else "Nobody is."])


def census_section(census: dict[str, Any]) -> Section:
    blocks: list[Block] = []
    for key, kinds, unit, digits in (
        ("meals", ("carbs", "carbs-no-bolus"), "g", 1),
        ("boluses", ("bolus", "bolus-given-carbs"), "U", 2),
    ):
        people = [*census[key]["subjects"].items(), ("Total", census[key]["total"])]
        rows = [
            [who, *(f"{own[kind]:,}" for kind in kinds), *(number(own[name], digits) for name in _AMOUNTS)]
            for who, own in people
        ]
        what = "Meals" if unit == "g" else "Boluses, without automatic and extended ones"
        caption = f"{what}: how many each scenario asks about, and their size ({unit})."
        blocks.append(Table(["subject", *kinds, *_AMOUNTS], rows, caption, folded=len(rows) > 31))
    horizons = census["horizons_min"]
    inertial = census["examples"]["inertial"]
    unrestricted = census["examples"]["unrestricted"]
    places = [place for place, minutes in enumerate(horizons) if minutes in _SHOWN_MIN and len(horizons) > 1]
    parts = ["training", "validation", "test", "total"]
    rows = []
    for scenario, counts in inertial.items():
        rows += [
            [scenario, f"{horizons[at]} min", *_with_total([each[at] for each in counts.values()])] for at in places
        ]
        rows.append([scenario, "all", *_with_total([sum(each) for each in counts.values()])])
    blocks.append(Table(["scenario", "horizon", *parts], rows, "Inertial examples.", text_columns=2))
    rows = []
    for scenario, counts in unrestricted.items():
        totals = [sum(each) for each in counts.values()]
        rows.append([scenario, *_with_total(totals), f"{sum(totals) - sum(map(sum, inertial[scenario].values())):,}"])
    blocks.append(Table(["scenario", *parts, "not inertial"], rows, "Unrestricted examples, over all horizons."))
    return Section("The cohort's meals, boluses and examples", blocks)


def _with_total(counts: list[int]) -> list[str]:
    return [f"{each:,}" for each in (*counts, sum(counts))]
