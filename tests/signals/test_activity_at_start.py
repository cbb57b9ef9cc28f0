import pytest

from bgforecast import InputError
from bgforecast.signals.channels import channel, series_of
from bgforecast.signals.grid import record_of


def test_the_minutes_of_activities_are_summed_into_the_mark_after_their_start(handmade):
    cohort = handmade(dict.fromkeys(range(0, 30, 5), 100), [(6, "activity", 15, 15), (10, "activity", 5, 5)])
    (grid,) = record_of(cohort, "a").grids()
    assert channel(grid, "activity:start").tolist() == [0, 0, 20, 0, 0, 0]
    assert channel(grid, "activity").tolist() == [0, 0, 10, 5, 5, 0]


def test_a_dose_is_never_counted_before_it_is_delivered():
    with pytest.raises(InputError, match="only activity"):
        series_of("bolus:start")
