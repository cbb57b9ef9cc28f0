"""The rules that choose days, people and training windows."""

import numpy as np
import polars as pl
import pytest

from bgforecast import Cohort, ForecastDataModule, InputError, register_forecaster
from bgforecast.config.sections import SplitSettings
from bgforecast.datamodules.inclusion import has_whole_history, included_records
from bgforecast.networks.linear import Persistence
from bgforecast.signals.grid import DAY, mark_of, record_of


def minutes(days, step_min=5, without=()):
    return {minute: 100 + minute % 77 for minute in range(0, 1440 * days, step_min) if minute not in without}


def kept_days(cohort, **split):
    first = mark_of(record_of(cohort, "a").time_us[0])
    record = included_records(cohort, SplitSettings(**split), [])[0]
    days, counts = np.unique((mark_of(record.time_us) - first) // DAY, return_counts=True)
    return dict(zip(days.tolist(), counts.tolist(), strict=True))


def test_a_record_is_cut_to_its_last_days(handmade):
    cohort = handmade(minutes(5))
    assert kept_days(cohort, record_days=2) == {3: 288, 4: 288}
    # The record ends at midnight, and the nearest 7 a.m. is the one after.
    assert kept_days(cohort, record_days=2, day_start_hour=7) == {3: 288 - 7 * 12, 4: 288}


@pytest.mark.parametrize("step_min", [5, 15])
def test_a_day_needs_over_the_share_of_its_sensors_readings(handmade, step_min):
    # 7 hours are 29% of a day, and 7.5 hours 31%.
    gaps = {*range(1440 + 60, 1440 + 480), *range(2880 + 60, 2880 + 510)}
    assert list(kept_days(handmade(minutes(5, step_min, gaps)), min_coverage=0.7)) == [0, 1, 3, 4]


def test_the_last_days_are_counted_from_the_last_good_day(handmade):
    cohort = handmade(minutes(5, without=range(4 * 1440 + 120, 5 * 1440)))
    assert kept_days(cohort, record_days=2, min_coverage=0.7) == {2: 288, 3: 288}


def test_a_person_with_too_few_good_days_is_left_out_and_named(handmade):
    patchy = handmade(minutes(5, without=range(1440, 3 * 1440)))
    both = Cohort(pl.concat([patchy.readings, handmade(minutes(5), people="b").readings]))
    data = ForecastDataModule(both, split={"min_coverage": 0.7})
    assert list(data.spans) == ["b"]
    assert data.notes == ["Left out for too few readings in the days that the split takes: subject a."]
    with pytest.raises(InputError, match="leave nobody"):
        ForecastDataModule(patchy, split={"min_coverage": 0.7})


@pytest.mark.parametrize(
    ("step_min", "lacking"), [(5, [*range(11), *range(61, 72)]), (15, [0, 3, 6, 9, 63, 66, 69, 72])]
)
def test_a_history_is_whole_an_hour_after_a_missing_reading(handmade, step_min, lacking):
    record = record_of(handmade(minutes(1, step_min, without=[300])), "a")
    marks = mark_of(record.time_us)
    assert (marks - marks[0])[~has_whole_history(record, marks, 12)].tolist() == lacking


def test_only_complete_windows_train_and_all_are_tested(handmade, fit_forecaster, own_registry):
    seen = []

    class Spy(Persistence):
        def before_gradients(self, data):
            seen.append(data.marks)

    register_forecaster("spy", Spy)
    cohort = handmade(minutes(2, without=[300, 2700]))
    _, plain = fit_forecaster(cohort, "spy")
    _, strict = fit_forecaster(cohort, "spy", "training.complete_windows=true")
    first = mark_of(record_of(cohort, "a").time_us[0])
    assert (np.setdiff1d(*seen) - first).tolist() == [7, 8, 9, 10, *range(61, 72)]
    assert len(strict.windows("test")) == len(plain.windows("test"))
