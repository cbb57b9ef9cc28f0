import math

import numpy as np
import pytest
from scipy.integrate import quad

from bgforecast.errors import InputError
from bgforecast.signals.absorption import CURVES, REACH_MARKS, absorb


def response(curve, amount=1.0):
    return absorb(np.r_[amount, np.zeros(200)], curve)


@pytest.mark.parametrize(
    ("curve", "heights"),
    [
        ("raw", {0: 1, 5: 0}),
        ("haiya-lispro", {0: 0.25, 15: 0.65, 30: 1.25, 75: 0.75, 140: 0.25, 145: 0}),
        ("haiya-regular", {30: 0.25, 75: 0.75, 120: 1.25, 180: 1.0, 360: 0.5, 485: 0}),
        ("profile-lispro", {10: 0, 30: 0.1464, 50: 0.5, 90: 1, 195: 0.5, 300: 0}),
        ("profile-regular", {45: 0, 90: 0.25, 180: 1, 420: 0}),
        ("profile-nph", {90: 0, 480: 1, 660: 0.5, 840: 0}),
        ("exp-fast", {15: 0, 50: 0.0900, 120: 1, 210: 0.1824, 300: 0}),
        ("exp-slow", {60: 0, 210: 0.1824, 360: 1, 720: 0}),
        ("iob", {0: 1, 10: 1, 70: 0.7793, 130: 0.4498, 190: 0.2082, 370: 0}),
        ("cob", {0: 1, 10: 1, 100: 0.25 / 0.675, 145: 0.0625 / 0.675, 190: 0}),
    ],
)
def test_worked_values(curve, heights):
    assert response(curve)[[minute // 5 for minute in heights]] == pytest.approx(list(heights.values()), abs=1e-4)


@pytest.mark.parametrize(("curve", "peak"), [("loop", 75), ("loop-child", 65), ("loop-ultra-rapid", 55)])
def test_loop_is_the_integral_of_the_published_activity(curve, peak):
    tau = peak * (1 - peak / 360) / (1 - 2 * peak / 360)
    a = 2 * tau / 360
    scale = 1 / (1 - a + (1 + a) * math.exp(-360 / tau))
    expected = [
        quad(lambda t: scale / tau**2 * t * (1 - t / 360) * math.exp(-t / tau), start, start + 5)[0]
        for start in range(0, 360, 5)
    ]
    assert response(curve)[:75] == pytest.approx([0, 0, 0, *expected], abs=1e-10)


@pytest.mark.parametrize(("on_board", "rate"), [("iob", "loop"), ("cob", "carb-rate")])
def test_what_was_given_is_on_board_or_used(on_board, rate):
    amounts = np.random.default_rng(0).exponential(size=300)
    assert absorb(amounts, on_board) + absorb(amounts, rate).cumsum() == pytest.approx(amounts.cumsum())


@pytest.mark.parametrize(("kcal", "peak_min"), [(499, 15), (500, 30), (900, 30), (901, 60)])
def test_food_peaks_by_calories(kcal, peak_min):
    curve = response("food", kcal)
    assert (curve.argmax() * 5, curve.max(), curve[48]) == pytest.approx((peak_min, kcal / 100, 0))


def test_overlapping_meals_keep_their_own_peaks():
    both = absorb(np.r_[1000, 0, 300, np.zeros(198)], "food")
    assert both == pytest.approx(response("food", 1000) + np.roll(response("food", 300), 2))


@pytest.mark.parametrize("curve", CURVES)
def test_an_output_depends_only_on_its_reach_to_the_last_bit(curve):
    amounts = np.random.default_rng(1).exponential(500, size=500)
    whole = absorb(amounts, curve)
    for end in (0, 1, 7, 100, 333):
        assert np.array_equal(absorb(amounts[:end], curve), whole[:end])
    for now in range(300, 309):
        assert absorb(amounts[now - REACH_MARKS[curve] : now + 1], curve)[-1] == whole[now]


def test_unknown_amounts_add_nothing():
    assert absorb([2, np.nan, 0], "iob").tolist() == [2, 2, 2]


def test_bad_input():
    with pytest.raises(InputError, match="Did you mean 'loop'"):
        absorb([1], "lop")
    with pytest.raises(InputError, match="shape"):
        absorb([[1]], "loop")
