import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bgforecast.signals.anchoring import anchor_meals
from bgforecast.signals.grid import Events

MINUTE = 60_000_000
NAN = float("nan")


def anchored(boluses, meals, move=True):
    """(minute, calculator grams) and (minute, grams) -> sorted (minute, grams, covered, added)."""
    (at, typed), (logged, grams) = (np.array(sorted(each), float).reshape(-1, 2).T for each in (boluses, meals))
    result = anchor_meals(
        Events(at.astype(np.int64) * MINUTE, np.ones(at.size), np.zeros(at.size), typed),
        Events(logged.astype(np.int64) * MINUTE, grams, np.zeros(grams.size), np.full(grams.size, NAN)),
        move,
    )
    return sorted(zip(result.time_us // MINUTE, result.grams, result.covered, result.added, strict=True))


@pytest.mark.parametrize(
    ("boluses", "meals", "expected"),
    [
        pytest.param([(100, 45)], [(80, 30)], [(110, 45, True, False)], id="moved, with the calculator's grams"),
        pytest.param([(100, 45)], [(160, 30)], [(110, 45, True, False)], id="an hour is near enough"),
        pytest.param([(100, 45)], [(161, 30)], [(110, 45, True, True), (161, 30, False, False)], id="added"),
        pytest.param([(100, 45)], [(70, 45), (120, 9)], [(70, 45, False, False), (110, 45, True, False)], id="nearest"),
        pytest.param([(100, 45)], [(80, 9), (120, 40)], [(80, 9, False, False), (110, 45, True, False)], id="tie"),
        pytest.param([(100, 45)], [(80, 40), (120, 9)], [(110, 45, True, False), (120, 9, False, False)], id="tie 2"),
        pytest.param([(100, 0)], [(105, 15)], [(105, 15, False, False)], id="a correction has no meal"),
        pytest.param([(100, 45), (130, 20)], [(125, 25)], [(110, 45, True, True), (140, 20, True, False)], id="shared"),
        pytest.param([(100, NAN)], [(80, 30), (80, 5)], [(110, 5, True, False), (110, 30, True, False)], id="by time"),
        pytest.param([(100, NAN), (140, 50)], [(101, 30)], [(150, 50, True, False)], id="the calculator comes first"),
        pytest.param([(100, NAN)], [], [], id="nothing is added by time"),
    ],
)
def test_anchoring(boluses, meals, expected):
    assert anchored(boluses, meals) == expected


def test_switched_off_it_only_says_which_meals_have_a_bolus():
    assert anchored([(100, 45), (400, 20)], [(80, 30), (250, 9)], move=False) == [
        (80, 30, True, False),
        (250, 9, False, False),
    ]


pairs = st.lists(st.tuples(st.integers(0, 400), st.integers(1, 90)), max_size=8)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(pairs, pairs)
def test_every_calculator_entry_becomes_one_meal_and_no_logged_meal_is_lost(boluses, meals):
    result = anchored(boluses, meals)
    assert [(at - 10, grams) for at, grams, covered, _ in result if covered] == sorted(boluses)
    assert sum(not added for *_, added in result) == len(meals)
