import math
import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import bgforecast
from bgforecast import InputError
from bgforecast.models.plans import Plan
from bgforecast.simulation import run_trial

PROPERTY = settings(max_examples=25, deadline=None, derandomize=True)
SEEDS, MINUTES = st.integers(0, 1000), st.floats(0, 130)
BOLUSES = st.lists(st.tuples(st.floats(0, 20), MINUTES), max_size=2)
MEALS = st.lists(st.tuples(st.floats(0, 150), MINUTES), max_size=2)
GLUCOSE = ["predicted", "q05", "q95"]
ROUNDING = 2e-3


@pytest.fixture(scope="module")
def person():
    return bgforecast.simulate(1, 5, seed=2)


@pytest.fixture(scope="module")
def hybrid(person, fit_forecaster):
    return fit_forecaster(person, "hybrid")[0]


def scrambled(model, seed):
    generator = torch.Generator().manual_seed(seed)
    for weight in model.shared.state_dict().values():
        weight.copy_(0.08 * torch.randn(weight.shape, generator=generator))
    return model


@pytest.mark.filterwarnings("ignore:Part of the plan")
@PROPERTY
@given(seed=SEEDS, boluses=BOLUSES, meals=MEALS, amount=st.floats(0, 20), minutes=MINUTES)
def test_insulin_only_lowers_and_carbs_only_raise_and_neither_acts_early(
    hybrid, person, seed, boluses, meals, amount, minutes
):
    model = scrambled(hybrid, seed)
    base = model.predict(person, boluses=boluses, meals=meals)
    dosed = model.predict(person, boluses=[*boluses, (amount, minutes)], meals=meals)
    fed = model.predict(person, boluses=boluses, meals=[*meals, (5 * amount, minutes)])
    assert (dosed["predicted"] <= base["predicted"]).all()
    assert (fed["predicted"] >= base["predicted"]).all()
    assert dosed["p_low_60"][0] >= base["p_low_60"][0] - 1e-6
    assert fed["p_low_60"][0] <= base["p_low_60"][0] + 1e-6
    before = base["horizon_min"] <= minutes
    for planned in (dosed, fed):
        assert_frame_equal(planned.filter(before)[GLUCOSE], base.filter(before)[GLUCOSE], check_exact=True)


@PROPERTY
@given(seed=SEEDS, boluses=BOLUSES, meals=MEALS)
def test_the_band_widens_with_a_plan_and_never_crosses(hybrid, person, seed, boluses, meals):
    model = scrambled(hybrid, seed)
    usual, planned = model.predict(person), model.predict(person, boluses=boluses, meals=meals)
    assert ((planned["q05"] <= planned["predicted"]) & (planned["predicted"] <= planned["q95"])).all()
    assert (planned["q95"] - planned["q05"] >= usual["q95"] - usual["q05"] - ROUNDING).all()
    assert 0 <= planned["p_low_30"][0] <= planned["p_low_60"][0] <= 1


def test_an_empty_plan_changes_nothing(hybrid, person):
    for nothing in ([], [(0, 10)]):
        assert_frame_equal(hybrid.predict(person, boluses=nothing, meals=nothing), hybrid.predict(person))


@pytest.mark.parametrize(
    "doses", [[(-1, 0)], [(math.nan, 0)], [(1, -5)], [(1, math.inf)], [(5000, 0)], [("2", 0)], (2, 10), [(1, 2, 3)]]
)
@pytest.mark.parametrize("kind", ["boluses", "meals"])
def test_impossible_plans_are_refused(hybrid, person, kind, doses):
    with pytest.raises(InputError, match="planned"):
        hybrid.predict(person, **{kind: doses})


@pytest.mark.filterwarnings("ignore:Part of the plan")
@PROPERTY
@given(boluses=BOLUSES, meals=MEALS, amount=st.floats(0, 20), minutes=MINUTES)
def test_the_mode_only_keeps_the_signs_too(hybrid, person, boluses, meals, amount, minutes):
    base = hybrid.predict(person, boluses=boluses, meals=meals, plan_mode="only")
    dosed = hybrid.predict(person, boluses=[*boluses, (amount, minutes)], meals=meals, plan_mode="only")
    assert base.columns == hybrid.predict(person).columns
    assert all((dosed[column] <= base[column] + ROUNDING).all() for column in GLUCOSE)
    assert dosed["p_low_60"][0] >= base["p_low_60"][0]


@pytest.mark.slow
def test_in_the_mode_only_the_usual_meal_counts_once(fit_forecaster):
    """Asked just before the usual lunch, of someone whose forecaster has learned to expect it."""
    trial = run_trial(1, 28, seed=5)
    cohort = trial.cohort()
    model = fit_forecaster(cohort, "hybrid", "training.epochs=3")[0]
    meal_hours = [meal.step % 288 / 12 for meal in trial.habits[0].meals if 11 < meal.step % 288 / 12 < 15]
    moments = [
        datetime(2024, 1, day) + timedelta(minutes=5 * int(12 * np.median(meal_hours) - 6)) for day in range(20, 29)
    ]
    branches = trial.branch("1", moments, carbs_g=60, carbs_min=20, horizon_min=120, carry_on=False)
    truth, rise = branches[:, -1], (branches[:, -1] - branches[:, 0]).mean()

    def forecasts(mode):
        return np.array(
            [model.predict(cohort, at=at, meals=[(60, 20)], plan_mode=mode)["predicted"][-1] for at in moments]
        )

    with pytest.warns(UserWarning, match="counts it twice"):
        extra = forecasts("extra")
    with warnings.catch_warnings(action="error"):
        only = forecasts("only")
    assert abs((only - truth).mean()) < rise / 4 and (extra - only).mean() > 15


@pytest.mark.parametrize("days", [4, 10, 18, 20, 21])
def test_a_meal_on_just_over_half_of_the_days_is_usual(hybrid, handmade, days):
    def messages(days_with_lunch):
        readings = dict.fromkeys(range(0, days * 1440 + 721, 5), 120)
        lunches = [(day * 1440 + 720, "carbs", 50.0, 0.0) for day in range(days_with_lunch)]
        cohort = handmade(readings, [(0, "carbs", 10.0, 0.0), *lunches])
        return hybrid.plan_warnings(hybrid.present(cohort, "a", None), Plan(meals=((50.0, 0.0),)))

    assert messages(days // 2) == []
    assert "counts it twice" in "".join(messages(days // 2 + 1))


def test_an_unknown_plan_mode_is_refused(hybrid, person):
    with pytest.raises(InputError, match="plan mode"):
        hybrid.predict(person, plan_mode="instead")


def test_without_records_a_plan_needs_the_persons_own_values(handmade, fit_forecaster):
    cohort = handmade({5 * mark: 200 + 20 * np.sin(mark / 9) for mark in range(600)})
    model = fit_forecaster(cohort, "hybrid")[0]
    with pytest.raises(InputError, match="needs insulin records"):
        model.predict(cohort, boluses=[(1, 0)])
    with pytest.raises(InputError, match="needs carb records"):
        model.predict(cohort, meals=[(10, 0)])
    usual = model.predict(cohort)["predicted"][-1]
    falls = [usual - model.predict(cohort, boluses=[(1, 0)], sensitivity=own)["predicted"][-1] for own in (30, 60)]
    assert 5 < falls[0] < 30
    assert falls[1] == pytest.approx(2 * falls[0], rel=0.01)
