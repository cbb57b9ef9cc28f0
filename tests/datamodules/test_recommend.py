from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import torch

from bgforecast import Cohort, InputError, RecommendDataModule
from bgforecast.evaluation.beauchamp_tables import census
from bgforecast.networks.recommend.base import CONTEXT
from bgforecast.signals.grid import time_of
from bgforecast.signals.meal_bolus_log import SCENARIOS

START = datetime(2024, 1, 1)
# hour, kind, amount, duration, tag, calculator grams
DAY = [
    (7 + 40 / 60, "carbs", 30, 0, None, None),
    (8, "bolus", 4, 0, None, 40),
    (12, "bolus", 2, 0, None, 0),
    (12 + 50 / 60, "carbs", 15, 0, None, None),
    (15, "bolus", 1, 0, "automatic", 0),
    (18, "bolus", 6, 60, "extended", 60),
]


def at(day, hour):
    return START + timedelta(days=day, minutes=round(60 * hour))


def made_up(without=(), extra=(), step_min=5):
    """Five like days: three train, the fourth validates and the fifth tests."""
    times = [START + timedelta(minutes=minute) for minute in range(0, 5 * 1440, step_min)]
    readings = pl.DataFrame({"subject": "a", "time": times, "glucose": 140 + 40 * np.sin(np.arange(len(times)) / 17)})
    rows = [("a", at(day, hour), *rest) for day in range(5) for hour, *rest in DAY]
    rows += [("a", at(day, hour), *rest) for day, hour, *rest in extra]
    columns = ["subject", "time", "kind", "amount", "duration_min", "tag", "wizard_carbs"]
    return Cohort(readings.filter(~pl.col("time").is_in(list(without))), pl.DataFrame(rows, columns, orient="row"))


def examples(cohort, scenario, part="test", **settings):
    return RecommendDataModule(cohort, scenario, recommend={"min_events": 1, "regression": True, **settings}).examples(
        part
    )


def count(*arguments, **settings):
    return int((~np.isnan(examples(*arguments, **settings).amount)).sum())


def test_counts_are_those_worked_out_by_hand():
    # Inertial: the snack ends the noon correction's examples after 30 to 50 minutes, breakfast follows its bolus, and
    # the extended bolus is still running during dinner.
    daily = {"inertial": [26, 13, 5, 13], "unrestricted": [39, 13, 26, 13]}
    tables = census(RecommendDataModule(made_up()))
    for kind, counts in daily.items():
        for scenario, expected in zip(SCENARIOS, counts, strict=True):
            found = {part: sum(each) for part, each in tables["examples"][kind][scenario].items()}
            assert found == {"train": 3 * expected, "validation": expected, "test": expected}
            assert count(made_up(), scenario, examples=kind) == expected
    assert tables["meals"]["total"] == pytest.approx(
        {"carbs": 15, "carbs-no-bolus": 5, "min": 15, "max": 60, "median": 40, "mean": 115 / 3, "sd": 18.409}, abs=1e-3
    )
    assert [tables["boluses"]["total"][key] for key in ("bolus", "bolus-given-carbs", "mean")] == [10, 5, 3]


def test_an_example_has_its_times_amounts_and_baselines():
    cohort = made_up()
    found = examples(cohort, "bolus-given-carbs")
    glucose = dict(cohort.readings.select("time", "glucose").rows())
    assert time_of(found.present[0]) == at(4, 7 + 50 / 60)
    assert found.question.history[0, [0, -1], 0].tolist() == pytest.approx(
        [glucose[at(4, 1 + 50 / 60)], glucose[at(4, 7 + 50 / 60)]]
    )
    assert found.question.target[0, [0, -1]].tolist() == pytest.approx([glucose[at(4, 8.5)], glucose[at(4, 9.5)]])
    assert (found.amount == 4).all() and found.question.planned_carbs == 40
    assert examples(cohort, "bolus-given-carbs", averages="all").question.baselines.tolist() == [[3, 4, 4]]
    meals = examples(cohort, "carbs", examples="unrestricted")
    assert meals.added.tolist() == [False, False, True]
    assert meals.question.baselines.numpy() == pytest.approx(np.array([[115 / 3, each, each] for each in (40, 15, 60)]))


def test_settings_choose_the_examples():
    loose = {"examples": "unrestricted"}
    assert count(made_up(), "carbs", horizons_min=60, **loose) == 3
    assert count(made_up(), "carbs", score_added_meals=False, **loose) == 26
    assert count(made_up(), "carbs", "train", score_added_meals=False, **loose) == 3 * 39
    raw = examples(made_up(), "carbs", anchor_meals=False, **loose)
    assert raw.amount[:, 0].tolist() == [30, 15] and time_of(raw.present[0]) == at(4, 7.5)


@pytest.mark.parametrize(
    ("marks_before_present", "left"),
    [([-8], 12), ([0], 0), ([1, 12], 13), ([1, 2, 12], 0), ([1, 2, 13], 13), (range(61, 73), 13), (range(60, 73), 0)],
)
def test_the_four_interpolation_filters(marks_before_present, left):
    gaps = [at(1, 7 + 50 / 60) - timedelta(minutes=5 * marks) for marks in marks_before_present]
    assert count(made_up(gaps), "bolus-given-carbs", "train") == 26 + left


def test_a_slow_sensor_gives_examples_at_its_real_readings():
    assert count(made_up(step_min=15), "bolus-given-carbs") == 5


def test_no_example_crosses_a_part_or_a_clock_change():
    late = [(2, 23.25, "bolus", 3, 0, None, 30)]
    assert count(made_up(extra=late), "bolus-given-carbs", "train") == 39 + 3
    for hour, left in ((3, 0), (9, 6)):
        jump = [(1, hour, "clock_jump", None, 0, None, None)]
        assert count(made_up(extra=jump), "bolus-given-carbs", "train") == 26 + left


@pytest.mark.parametrize("kind", ["inertial", "unrestricted"])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_label_never_reaches_the_inputs(scenario, kind):
    cohort = made_up()
    before = examples(cohort, scenario, examples=kind)
    for place, present in enumerate(before.present):
        # For a meal: both the diary entry, which can precede the present, and the calculator's grams.
        action = time_of(present + 2)
        near = pl.col("time").is_between(action - timedelta(minutes=30), action)
        label = near & (pl.col("kind") == ("carbs" if scenario.startswith("carbs") else "bolus"))
        changed = {"amount": pl.when(label).then(pl.col("amount") * 3).otherwise("amount")}
        if scenario.startswith("carbs"):
            changed["wizard_carbs"] = pl.when(near).then(pl.col("wizard_carbs") * 3).otherwise("wizard_carbs")
        after = examples(replace(cohort, events=cohort.events.with_columns(**changed)), scenario, examples=kind)
        assert after.amount[place, 0] == 3 * before.amount[place, 0]
        for name, one, other in zip(before.question._fields, before.question, after.question, strict=True):
            assert torch.equal(one[place], other[place]), name
        assert before.recent_ratio[place] == after.recent_ratio[place]


def test_the_future_reaches_only_the_target():
    present = at(4, 7 + 50 / 60)
    cohort = made_up(without=[present - timedelta(minutes=5)])
    later = made_up([present - timedelta(minutes=5)], [(4, 7 + 51 / 60, "basal", 3, 0, None, None)])
    later = replace(later, readings=later.readings.with_columns(pl.col("glucose") + 50 * (pl.col("time") > present)))
    before, after = (examples(each, "bolus-given-carbs").question for each in (cohort, later))
    differing = [name for name in before._fields if not torch.equal(getattr(before, name), getattr(after, name))]
    assert differing == ["target"]


def test_ranges_and_averages_come_from_the_training_part():
    plain = RecommendDataModule(made_up(), "carbs")
    feast = RecommendDataModule(made_up(extra=[(3, 21, "bolus", 30, 0, None, 250)]), "carbs")
    assert plain.schema == feast.schema
    assert plain.schema.ranges.high[1:3] == [40, 4]


def test_both_classes_of_examples_can_score_the_same_people():
    # Snacks follow both boluses of the test day, so neither is inertial.
    snacking = made_up(extra=[(4, hour + 25 / 60, "carbs", 5, 0, None, None) for hour in (8, 12)])
    loose = {"examples": "unrestricted", "min_events": 1}
    assert RecommendDataModule(snacking, "bolus", recommend=loose).left_out == {}
    same = RecommendDataModule(snacking, "bolus", recommend=loose | {"same_people": True})
    assert same.left_out == {"a": "0 inertial test events (needs 1)"}
    assert count(made_up(), "bolus", examples="unrestricted", same_people=True) == 26


@pytest.mark.parametrize(("least", "left_out"), [(5, {}), (6, {"a": "5 events in the whole record (needs 6)"})])
def test_a_person_can_be_asked_for_events_in_their_whole_record(least, left_out):
    data = RecommendDataModule(made_up(), "carbs-no-bolus", recommend={"min_events": 1, "min_logged_events": least})
    assert data.left_out == left_out


def test_people_with_too_few_examples_are_listed():
    cohort = made_up()
    other = pl.lit("b").alias("subject")
    few = cohort.events.filter(pl.col("time") < at(4, 0)).with_columns(other)
    both = Cohort(pl.concat([cohort.readings, cohort.readings.with_columns(other)]), pl.concat([cohort.events, few]))
    data = RecommendDataModule(both, "carbs")
    assert data.left_out == {"b": "0 test events (needs 1)"}
    assert (data.examples("train").subjects, data.examples("validation").subjects) == (["a", "b"], ["a"])
    with pytest.raises(InputError, match=r"3 training, 1 validation and 1 test events.*recommend\.min_events"):
        RecommendDataModule(cohort, "bolus").setup()
    with pytest.raises(InputError, match="0 training"):
        RecommendDataModule(Cohort(cohort.readings), "bolus").setup()


def test_the_recent_ratio_follows_new_settings_as_the_carb_ratio_cannot():
    # From the fourth day on a unit covers 5 g and not 10.
    doses = [(3, hour, "bolus", 8, 0, None, 40) for hour in (1, 3, 5, 10, 20, 22)]
    found = examples(made_up(extra=doses), "bolus-given-carbs")
    assert found.question.baselines[0, 2] == 4
    assert found.recent_ratio.tolist() == [8]


@pytest.mark.parametrize(("kind", "amount"), [("bolus", None), ("carbs", None), ("calories", 300)])
def test_an_amount_of_unknown_size_ends_the_inertial_examples(kind, amount):
    # It comes 65 minutes after breakfast's bolus, too late to be its meal. The horizons of 30 to 65 are left.
    assert count(made_up(extra=[(4, 9 + 5 / 60, kind, amount, 0, None, 0)]), "bolus-given-carbs") == 8


def test_a_bolus_beside_one_of_unknown_size_is_no_label():
    unsized = [(1, 8, "bolus", None, 0, None, 0)]
    assert count(made_up(extra=unsized), "bolus-given-carbs", "train", examples="unrestricted") == 26


def test_the_named_context_of_a_meal_just_after_its_bolus():
    question = examples(made_up(), "carbs").question
    features = dict(zip(CONTEXT, question.context[0].tolist(), strict=True))
    glucose = question.history[0, :, 0].tolist()
    for minutes, scale in ((5, 5), (15, 12), (30, 20), (60, 35)):
        change = glucose[-1] - glucose[-1 - minutes // 5]
        assert features[f"change_{minutes}_min"] == pytest.approx(change / scale, abs=1e-4)
    # The meal's own bolus is its partner, and counts as neither recent nor on board.
    assert [features[name] for name in ("has_partner", "insulin_on_board", "bolus_last_20_min")] == [1, 0, 0]
