from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from bgforecast.errors import InputError
from bgforecast.simulation import run_trial, simulate
from bgforecast.simulation.records import spells, times

NOON = datetime(2024, 1, 3, 12)


@pytest.fixture(scope="module")
def trial():
    return run_trial(12, 21, seed=0)


def test_glucose_resembles_real_peoples(trial):
    sensor = trial.history.sensor[trial.recorded]
    assert 20 < np.sqrt(((sensor[6:] - sensor[:-6]) ** 2).mean(axis=0)).mean() < 30
    assert 0.6 < ((sensor >= 70) & (sensor <= 180)).mean() < 0.8
    lows = sum(((end - start) >= 3).sum() for start, end in map(spells, sensor.T < 70))
    assert 1 < lows / 12 / 3 < 6


def test_the_cohort_says_what_it_is(trial):
    cohort = trial.cohort()
    assert (cohort.format, cohort.simulated, cohort.ids) == ("simulated", True, [str(n) for n in range(1, 13)])
    assert cohort.subjects.shape == (12, 12) and not cohort.subjects.null_count().sum_horizontal().item()
    assert 0.95 < cohort.readings.height / (12 * 21 * 288) < 1
    assert cohort.readings["glucose"].is_between(40, 400).all()
    assert cohort.readings["censored"].equals(cohort.readings["glucose"].is_in([40.0, 400.0]))
    pumps, pens = (set(cohort.events.filter(kind=kind)["subject"]) for kind in ("basal", "long_acting"))
    assert pens == {"4", "8", "12"} and pumps == set(cohort.ids) - pens


def test_age_weight_and_insulin_belong_together():
    trial = run_trial(60, 1)
    people = trial.cohort().subjects.sort(pl.col("subject").cast(int))
    young, adult = (people["age"] < 12).to_numpy(), (people["age"] >= 20).to_numpy()
    assert people["weight"].filter(young).mean() < 0.5 * people["weight"].filter(adult).mean()
    assert trial.therapy.correction_factor[young].mean() > 2 * trial.therapy.correction_factor[adult].mean()
    assert people["total_daily_dose_per_kg"].is_between(0.25, 1.4).all()


def test_insulin_is_fully_recorded_but_meals_are_not(trial):
    events = trial.cohort().events.filter(subject="4")
    taken = trial.history.intake[trial.recorded, 3].sum(axis=0)
    assert events.filter(kind="bolus")["amount"].sum() == pytest.approx(taken[0])
    assert events.filter(kind="long_acting")["amount"].sum() == pytest.approx(taken[1])
    eaten = (trial.history.intake[trial.recorded, :, 2:].sum(axis=2) > 0).sum()
    assert 0.8 < trial.cohort().events.filter(kind="carbs").height / eaten < 0.95


def test_a_seed_fixes_each_person_whatever_the_cohorts_size():
    assert simulate(3, 2, seed=1).select(["1", "2"]).fingerprint() == simulate(2, 2, seed=1).fingerprint()
    assert simulate(2, 2, seed=2).fingerprint() != simulate(2, 2, seed=1).fingerprint()


def test_a_slow_sensor_reads_every_quarter_of_an_hour(trial):
    assert set(trial.cohort(sensor_min=15).readings["time"].dt.minute()) == {0, 15, 30, 45}


@pytest.mark.parametrize("seed", [0, 1])
def test_a_tiny_cohort_has_examples_for_every_recommender(seed):
    events = simulate(4, 8, seed).events.filter(pl.col("kind").is_in(["bolus", "carbs"]))
    events = events.with_columns(
        before=pl.col("time").diff().over("subject").dt.total_minutes(),
        after=-pl.col("time").diff(-1).over("subject").dt.total_minutes(),
    )
    alone = events.filter(pl.col("before") > 45, pl.col("after") > 45)
    assert alone.filter(kind="carbs").height >= 20
    assert alone.filter(kind="bolus", wizard_carbs=0).height >= 20
    assert events.filter(pl.col("wizard_carbs") > 0, after=10).height >= 20


def test_a_branch_without_a_plan_is_the_original(trial):
    steps, who = np.array([288, 1001, 2003, trial.recorded.stop - 1]), np.array([0, 3, 3, 11])
    branches = trial.branch([str(n + 1) for n in who], times(steps), horizon_min=1440)
    assert branches == pytest.approx(trial.history.glucose[steps[:, None] + np.arange(289), who[:, None]])


def test_a_plan_acts_from_its_time_and_in_its_direction(trial):
    plain, dosed, fed = trial.branch("1", NOON, bolus_u=[0, 2, 0], bolus_min=30, carbs_g=[0, 0, 20], carbs_min=30)
    assert (dosed[:7] == plain[:7]).all() and (fed[:7] == plain[:7]).all()
    assert (dosed[7:] < plain[7:]).all() and (fed[7:] > plain[7:]).all()


def test_stopping_leaves_out_later_meals_and_boluses(trial):
    """Up to the next event nothing differs, and a branch that is given that bolus again is the original."""
    intake, bolus_u = trial.history.intake[:, 3], trial.history.bolus_u[:, 3]
    eats = intake[:, 2:].sum(axis=1) > 0
    step = next(k for k in range(400, 6000) if 0 < bolus_u[k] == bolus_u[k : k + 24].sum() and not eats[k:][:24].any())
    without, again = trial.branch(
        "4", times(np.array(step - 1)), bolus_u=[0, bolus_u[step]], bolus_min=5, horizon_min=120, carry_on=False
    )
    original = trial.history.glucose[step - 1 : step + 24, 3]
    assert again == pytest.approx(original)
    assert without[:2] == pytest.approx(original[:2]) and without[-1] > original[-1] + 5


def test_stopping_lets_a_running_extended_bolus_finish(trial):
    history = trial.history
    step, who = next(
        (k + 8, who)
        for k, who in np.argwhere(history.extended_u)
        if k > 288
        and not history.bolus_u[k + 9 : k + 38, who].any()
        and not history.intake[k + 9 : k + 38, who, 2:].any()
    )
    branch = trial.branch(str(who + 1), times(step), horizon_min=150, carry_on=False)[0]
    assert branch == pytest.approx(history.glucose[step : step + 31, who])


def test_faster_insulin_has_done_more_after_an_hour():
    falls = [
        -np.diff(run_trial(1, 2, insulin_speed=speed).branch("1", NOON - timedelta(hours=9), bolus_u=[0, 1])[:, 12])[0]
        for speed in (0.5, 1, 2)
    ]
    assert 0 < 1.5 * falls[0] < falls[1] < falls[2] / 1.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subjects": 0}, "subjects is 0"),
        ({"days": 1.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"insulin_speed": 0}, "insulin_speed"),
        ({"sensor_min": 7}, "sensor_min"),
        ({"subjects": 10**6}, "gigabytes"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"subjects": 1, "days": 1} | settings)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"subjects": "13"}, "Unknown subject"),
        ({"times": datetime(2030, 1, 1)}, "outside the simulation"),
        ({"bolus_u": -1}, "zero or more"),
        ({"bolus_u": [1, 2], "carbs_g": [1, 2, 3]}, "once per branch"),
        ({"horizon_min": 5000}, "24 hours"),
    ],
)
def test_impossible_branches_are_refused(trial, plan, message):
    with pytest.raises(InputError, match=message):
        trial.branch(**{"subjects": "1", "times": NOON} | plan)
