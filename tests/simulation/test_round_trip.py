"""What the readers make of the simulator's files is what the simulator wrote."""

import polars as pl
import pytest

from bgforecast.readers import read
from bgforecast.simulation.layouts import write_layout

IDS = {"table": ["1", "2", "3", "4"], "ohio": ["559", "540"], "d1namo": ["001", "002"], "camp": ["1", "2"]}


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    """For each layout: the cohort as it was simulated, under the layout's ids, and as it was read."""
    both = {}
    for layout, ids in IDS.items():
        folder = tmp_path_factory.mktemp(layout)
        trial = write_layout(folder, layout, len(ids), 8)
        cohort, rename = trial.cohort(), pl.col("subject").replace(dict(zip(trial.ids, ids, strict=True)))
        tables = (table.with_columns(rename) for table in (cohort.readings, cohort.events, cohort.subjects))
        both[layout] = type(cohort)(*tables), read(folder)
    return both


def events(cohort, kind, *more):
    return cohort.events.filter(kind=kind).select("subject", "time", pl.col("amount").round(3), *more).rows()


@pytest.mark.parametrize("layout", IDS)
def test_glucose_comes_back_and_is_marked_simulated(cohorts, layout):
    written, back = cohorts[layout]
    assert (back.format, back.simulated, back.ids) == (layout, True, written.ids)
    sensor = back.readings.filter(~pl.col("fingerstick"))
    both = sensor.join(written.readings, on=["subject", "time"])
    assert both.height == sensor.height > (0.6 if layout == "camp" else 0.99) * written.readings.height
    assert (both["glucose"] - both["glucose_right"]).abs().max() <= (0.91 if layout == "d1namo" else 0)


@pytest.mark.parametrize(
    ("layout", "kind", "more"),
    [
        ("table", "carbs", ()),
        ("table", "long_acting", ()),
        ("ohio", "bolus", ("duration_min", "tag")),
        ("ohio", "basal", ()),
        ("ohio", "carbs", ()),
        ("ohio", "activity", ("duration_min",)),
        ("d1namo", "bolus", ()),
        ("d1namo", "long_acting", ()),
        ("camp", "bolus", ()),
        ("camp", "long_acting", ()),
        ("camp", "carbs", ("tag",)),
        ("camp", "activity", ()),
    ],
)
def test_events_come_back(cohorts, layout, kind, more):
    written, back = cohorts[layout]
    assert events(back, kind, *more) == events(written, kind, *more) != []


@pytest.mark.parametrize("layout", ["table", "camp"])
def test_static_features_come_back(cohorts, layout):
    written, back = cohorts[layout]
    assert back.subjects.select(written.subjects.columns).equals(written.subjects)


def test_only_the_2018_cohort_has_wizard_carbs(cohorts):
    written, back = (cohort.events.filter(kind="bolus") for cohort in cohorts["ohio"])
    assert back.filter(subject="559")["wizard_carbs"].sum() == written.filter(subject="559")["wizard_carbs"].sum() > 0
    assert back.filter(subject="540")["wizard_carbs"].is_null().all()


def test_d1namo_has_calories_and_acceleration(cohorts):
    written, back = cohorts["d1namo"]
    assert [row[:2] for row in events(back, "calories")] == [row[:2] for row in events(written, "carbs")]
    assert events(back, "acceleration")
