"""A study's rules for which readings count: a record's last days, well covered days, and histories without a gap."""

from dataclasses import replace

import numpy as np

from bgforecast.cohort import Cohort
from bgforecast.config.sections import SplitSettings
from bgforecast.datamodules.splits import days_back
from bgforecast.errors import InputError
from bgforecast.signals.grid import DAY, HOUR, STEP_US, Record, mark_of, record_of

_DAY_US = DAY * STEP_US
_SLOWEST_SENSOR_US = 3 * STEP_US
# The sensor's rhythm is told from this many readings around each, since people change sensors.
_RHYTHM_READINGS = 25
# Readings come a little early or late. An interval of more than so many usual ones has lost a reading.
_LONGEST_INTERVALS = 1.5


def included_records(cohort: Cohort, split: SplitSettings, notes: list[str]) -> list[Record]:
    """Everyone's record, with the readings that `split` includes. Who is left with none is added to `notes`."""
    whole = [record_of(cohort, subject) for subject in cohort.ids]
    if split.record_days is None and split.min_coverage is None:
        return whole
    records = [_included(record, split) if record.time_us.size else record for record in whole]
    emptied = [record.subject for record in records if record.measured and not record.time_us.size]
    if not emptied:
        return records
    if not any(record.time_us.size for record in records):
        raise InputError(
            "split.record_days and split.min_coverage leave nobody a reading. Allow more days or a lower coverage; "
            "`bgforecast inspect` shows the coverage."
        )
    notes.append(f"Left out for too few readings in the days that the split takes: subject {', '.join(emptied)}.")
    return records


def has_whole_history(record: Record, presents: np.ndarray, steps: int) -> np.ndarray:
    """For each mark with a reading, whether none is missing in the `steps` marks that end there."""
    marks = mark_of(record.time_us)
    after_gap, _ = _rhythm(record.time_us)
    starts = np.union1d(marks[after_gap], record.marks("clock_jump"))
    latest_start = starts[np.searchsorted(starts, presents, side="right") - 1]
    return latest_start <= presents - steps + 1


def _included(record: Record, split: SplitSettings) -> Record:
    marks = mark_of(record.time_us)
    kept = np.ones(marks.size, bool)
    _, covered_us = _rhythm(record.time_us)
    if split.min_coverage is not None:
        days = (record.time_us - (split.day_start_hour or 0) * HOUR * STEP_US) // _DAY_US
        days -= days[0]
        kept = np.bincount(days, covered_us)[days] > split.min_coverage * _DAY_US
    if split.record_days is not None and kept.any():
        end = int(marks[kept][-1]) + 1
        kept &= marks >= days_back(end, split.record_days, split.day_start_hour)
    if split.min_coverage is not None and kept.any():
        period_us = np.ptp(record.time_us[kept]) + STEP_US
        kept &= covered_us[kept].sum() > split.min_coverage * period_us
    readings = {name: getattr(record, name)[kept] for name in ("time_us", "glucose", "fingerstick")}
    return replace(record, measured=record, **readings)


def _rhythm(time_us: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each reading, whether it is the first or follows a gap, and the microseconds that it covers."""
    from scipy.ndimage import median_filter

    intervals_us = np.diff(time_us, prepend=time_us[0] - _DAY_US)
    usual_us = median_filter(intervals_us, _RHYTHM_READINGS, mode="mirror").clip(STEP_US, _SLOWEST_SENSOR_US)
    after_gap = intervals_us > _LONGEST_INTERVALS * usual_us
    return after_gap, np.where(after_gap, usual_us, intervals_us)
