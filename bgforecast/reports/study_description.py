"""The sections of a study's page that describe its data, from `description` in its metrics.json."""

import numpy as np

from bgforecast.reports.figures import new_figure, series
from bgforecast.reports.numbers import glucose, number
from bgforecast.reports.page import Block, Chart, Section, Table
from bgforecast.reports.recommend import census_section
from bgforecast.reports.study_format import Data
from bgforecast.reports.study_points import Signals
from bgforecast.reports.study_traces import signals_chart
from bgforecast.units import STEP_MIN

_MOST_UNFOLDED = 15
_SUMMARY = ("mean", "sd", "min", "max")
_FEATURES = {
    "age": "age (years)",
    "weight": "weight (kg)",
    "height": "height (cm)",
    "bmi": "BMI (kg/m²)",
    "years_since_diagnosis": "years since diagnosis",
    "basal_percent": "basal insulin (% of the daily dose)",
    "total_daily_basal": "daily basal insulin (U)",
    "hba1c": "HbA1c (%)",
    "total_daily_dose": "daily insulin (U)",
    "total_daily_dose_per_kg": "daily insulin (U/kg)",
}
_COUNTS = {
    "bolus": "boluses",
    "long_acting": "long-acting doses",
    "carbs": "meals in g",
    "calories": "meals in kcal",
    "activity": "activities",
}


def description_sections(description: Data, signals: Signals | None, unit: str) -> list[Section]:
    sections = []
    if cohort := description.get("cohort"):
        sections.append(Section("The cohort", [*_features(cohort["features"], unit), _records(cohort["records"])]))
    if census := description.get("census"):
        sections.append(census_section(census))
    sections.append(Section("Windows", [_windows(counted) for counted in description.get("windows", ())]))
    if curves := description.get("curves"):
        sections.append(Section("Absorption curves", [_times_of_action(curves), _curves(curves)]))
    if signals:
        sections.append(Section("Input signals", [signals_chart(signals, unit)]))
    return sections


def _features(features: Data, unit: str) -> list[Block]:
    blocks: list[Block] = []
    rows = []
    for name, summary in features.items():
        people = summary["people"]
        if name == "sex":
            blocks.append(f"Female: {round(summary['mean'] * people)} of the {people} whose sex is known.")
        elif name == "mean_glucose":
            rows.append([f"mean glucose ({unit})", people, *(glucose(summary[key], unit) for key in _SUMMARY)])
        else:
            rows.append([_FEATURES.get(name, name), people, *(number(summary[key]) for key in _SUMMARY)])
    caption = "Over the people for whom each is known. A static feature that the data lacks is not listed."
    return [*blocks, Table(["", "people", "mean", "SD", "min", "max"], rows, caption)]


def _records(records: Data) -> Table:
    names = list(next(iter(records.values())))
    rows = [[subject, *(number(own[name], 0) for name in names)] for subject, own in records.items()]
    rows.append(["Total", *(number(sum(own[name] for own in records.values()), 0) for name in names)])
    header = ["subject", *(_COUNTS.get(name, name) for name in names)]
    caption = "Each person's whole record, before any days are left out."
    return Table(header, rows, caption, folded=len(records) > _MOST_UNFOLDED)


def _windows(counted: Data) -> Table:
    people = {subject: list(parts.values()) for subject, parts in counted["people"].items()}
    lines = [*people.items(), ("Total", np.sum(list(people.values()), axis=0).tolist())]
    rows = [[subject, *(number(count, 0) for count in (*counts, sum(counts)))] for subject, counts in lines]
    caption = f"Windows with a target, for the first seed; {counted['protocol']}."
    header = ["subject", "training", "validation", "test", "total"]
    return Table(header, rows, caption, folded=len(people) > _MOST_UNFOLDED)


def _times_of_action(curves: list[Data]) -> Table:
    times = ("onset_min", "peak_min", "duration_min")
    rows = [[curve["series"], curve["name"], *(curve[time] for time in times)] for curve in curves]
    header = ["series", "curve", "onset (min)", "peak (min)", "duration (min)"]
    return Table(header, rows, "Times of action, counted from the dose or meal.", text_columns=2)


def _curves(curves: list[Data]) -> Chart:
    names = list(dict.fromkeys(curve["series"] for curve in curves))
    figure, panels = new_figure(rows=len(names), height_in=0.4 + 1.7 * len(names))
    for axes, name in zip(panels, names, strict=True):
        for place, curve in enumerate(curve for curve in curves if curve["series"] == name):
            heights = np.array(curve["heights"])
            hours = np.arange(heights.size) * STEP_MIN / 60
            axes.plot(hours, heights, label=curve["name"], **series(place, marker=False))
        axes.set(ylabel=name, ylim=(0, None))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panels[-1].set(xlabel="hours after the dose or meal")
    return Chart(figure, "The input that each curve makes of one unit, or of a meal of the size named.")
