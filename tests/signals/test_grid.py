from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bgforecast.signals.channels import channel
from bgforecast.signals.grid import can_forecast, record_of, time_of
from bgforecast.signals.scaling import Scaler

NAN = np.nan


@pytest.fixture
def grids(handmade):
    return lambda *tables: record_of(handmade(*tables), "a").grids()


def test_a_reading_belongs_to_the_next_mark_where_the_latest_counts(grids):
    (grid,) = grids({0: 100, 0.1: 110, 4: 120, 15: 150, 16: 160})
    assert time_of(grid.first) == datetime(2024, 3, 1)
    assert_allclose(grid.glucose, [100, 120, NAN, 150, 160])
    assert_allclose(channel(grid, "glucose"), [100, 120, 135, 150, 160])
    assert_allclose(channel(grid, "observed"), [1, 1, 0, 1, 1])


def test_amounts_add_up_or_spread_and_rates_hold_and_samples_average(grids):
    boluses = [(1, "bolus", 1.0, 0), (5, "bolus", 2.0, 0), (10, "bolus", 6.0, 15)]
    others = [(3, "basal", 0.8, 0), (11, "basal", 0.0, 0), (6, "heart_rate", 60.0, 0), (9, "heart_rate", 80.0, 0)]
    (grid,) = grids({0: 100, 25: 100}, boluses + others)
    assert_allclose(grid.series("bolus"), [0, 3, 2, 2, 2, 0])
    assert_allclose(grid.series("basal"), [NAN, 0.8, 0.8, 0, 0, 0])
    assert_allclose(grid.series("heart_rate"), [NAN, NAN, 70, NAN, NAN, NAN])
    assert np.isnan(channel(grid, "bolus")[0])  # nothing logged yet is unknown, not zero


@pytest.mark.parametrize(
    ("spacing", "missing", "usable"), [(5, 4, True), (5, 5, False), (15, 1, True), (15, 2, False), (15, 0, True)]
)
def test_a_forecast_needs_two_thirds_of_the_last_hours_readings(grids, spacing, missing, usable):
    minutes = [*range(0, 360 - missing * spacing, spacing), 360]
    (grid,) = grids(dict.fromkeys(minutes, 100))
    assert can_forecast(grid)[-1] == usable
    assert not can_forecast(grid)[~grid.observed].any()


def test_nothing_crosses_a_change_of_clock(grids):
    events = [(95, "bolus", 6.0, 60), (100, "clock_jump", None, 0)]
    before, after = grids(dict.fromkeys(range(0, 200, 5), 100), events)
    assert (before.length, after.length) == (20, 20)
    assert np.flatnonzero(can_forecast(after))[0] == 7
    assert not after.series("bolus").any()


def test_scaling_centres_and_clips_and_silences_what_never_varied():
    scaler = Scaler.fit(np.array([[1.0, 5], [3, 5], [NAN, 5]]))
    assert_allclose(scaler.apply(np.array([[4, 9], [NAN, 5], [99, 5]], np.float32)), [[2, 0], [0, 0], [10, 0]])
