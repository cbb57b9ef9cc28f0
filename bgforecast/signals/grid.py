"""The 5-minute grid. A mark is a whole number of 5-minute steps since 1970 on the person's own clock."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from bgforecast.cohort import KINDS, Cohort, Flow
from bgforecast.errors import unknown
from bgforecast.units import STEP_MIN

HOUR = 12
DAY = 288
STEP_US = STEP_MIN * 60_000_000
_EPOCH = datetime(1970, 1, 1)
_LONGEST_EVENT_US = 7 * DAY * STEP_US
_LONGEST_BRIDGE = 3 * HOUR


def microseconds(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(microseconds=1)


def mark_of(time_us: np.ndarray | int) -> np.ndarray:
    """The first mark at or after a time, so that nothing is seen early."""
    return -(-np.asarray(time_us, dtype=np.int64) // STEP_US)


def time_of(mark: int) -> datetime:
    return _EPOCH + timedelta(minutes=STEP_MIN * int(mark))


def times_of(marks: np.ndarray) -> pl.Series:
    return pl.Series("time", marks.astype(np.int64) * STEP_US).cast(pl.Datetime("us"))


class Events(NamedTuple):
    time_us: np.ndarray
    amount: np.ndarray  # NaN where it is unknown
    duration_min: np.ndarray
    wizard_carbs: np.ndarray

    def between(self, after_us: int, until_us: int) -> "Events":
        first, end = np.searchsorted(self.time_us, (after_us, until_us), side="right")
        return Events(*(column[first:end] for column in self))


NO_EVENTS = Events(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Record:
    """One person's data as arrays in time order. Events are listed under "kind" and again under "kind.tag"."""

    subject: str
    time_us: np.ndarray
    glucose: np.ndarray
    fingerstick: np.ndarray
    events: dict[str, Events]
    static: dict[str, float | None]
    measured: "Record | None" = None  # the record as it was read, if this one has interpolated readings

    def marks(self, kind: str) -> np.ndarray:
        return mark_of(self.events.get(kind, NO_EVENTS).time_us)

    def grids(self, padding: int = 0) -> list["Grid"]:
        """One grid for each stretch between clock changes, starting `padding` marks before its first reading."""
        marks = mark_of(self.time_us)
        stretches = np.split(marks, np.searchsorted(marks, self.marks("clock_jump")))
        return [self.grid(int(each[0]) - padding, int(each[-1])) for each in stretches if each.size]

    def stretch_start(self, present: int, until_us: int | None = None) -> int:
        """The mark of the first reading since the last clock change. There must be a reading at `present`."""
        since_us = self.grid(present, present, until_us).since_us
        return int(mark_of(self.time_us[np.searchsorted(self.time_us, since_us, side="right")]))

    def grid(self, first: int, last: int, until_us: int | None = None) -> "Grid":
        """Marks `first` to `last`, with nothing from after `until_us` or from before the latest clock change."""
        end_us = last * STEP_US if until_us is None else min(until_us, last * STEP_US)
        jumps_us = self.events.get("clock_jump", NO_EVENTS).time_us
        jumps = mark_of(jumps_us[jumps_us <= end_us])
        since_us = (int(jumps[-1]) - 1) * STEP_US if jumps.size else np.iinfo(np.int64).min
        return Grid(self, first, last - first + 1, since_us, end_us)


_records: WeakKeyDictionary[Cohort, dict[str, Record]] = WeakKeyDictionary()


def record_of(cohort: Cohort, subject: str) -> Record:
    """A person's Record, made once for each cohort."""
    made = _records.setdefault(cohort, {})
    if subject not in made:
        static = cohort.subjects.filter(pl.col("subject") == subject).drop("subject")
        if subject not in cohort.subjects["subject"]:
            raise unknown("subject", subject, cohort.ids)
        readings = _rows(cohort.readings, subject).filter(~pl.col("excluded"))
        events = {}
        for (kind,), rows in _rows(cohort.events, subject).partition_by("kind", as_dict=True).items():
            events[str(kind)] = _events(rows)
            for (tag,), tagged in rows.drop_nulls("tag").partition_by("tag", as_dict=True).items():
                events[f"{kind}.{tag}"] = _events(tagged)
        made[subject] = Record(
            subject,
            readings["time"].to_physical().to_numpy(),
            readings["glucose"].to_numpy(),
            readings["fingerstick"].to_numpy(),
            events,
            {column.name: column[0] for column in static},
        )
    return made[subject]


def _rows(table: pl.DataFrame, subject: str) -> pl.DataFrame:
    subjects = table["subject"]
    return table[subjects.search_sorted(subject, "left") : subjects.search_sorted(subject, "right")]


def _events(rows: pl.DataFrame) -> Events:
    return Events(*(rows[name].to_physical().to_numpy() for name in ("time", "amount", "duration_min", "wizard_carbs")))


@dataclass
class Grid:
    """A stretch of one person's record on the grid. Every array but `filled` knows only its own past."""

    record: Record
    first: int
    length: int
    since_us: int
    until_us: int
    _series: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def last(self) -> int:
        """The last mark. In a grid made for a forecast, it is the present."""
        return self.first + self.length - 1

    @property
    def _start_us(self) -> int:
        return (self.first - 1) * STEP_US

    @cached_property
    def glucose(self) -> np.ndarray:
        """mg/dL, NaN without a reading. The latest reading of a mark counts, and a finger stick before any other."""
        record = self.record
        rows = slice(*np.searchsorted(record.time_us, (max(self._start_us, self.since_us), self.until_us), "right"))
        places = mark_of(record.time_us[rows]) - self.first
        values = record.glucose[rows]
        stick = record.fingerstick[rows]
        glucose = np.full(self.length, np.nan)
        glucose[places] = values
        glucose[places[stick]] = values[stick]
        return glucose

    @cached_property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.glucose)

    @cached_property
    def filled(self) -> np.ndarray:
        """Glucose with gaps of up to 3 hours bridged by a line, and longer ones by the reading that ends them.

        A gap is filled from the next reading, so only a window that ends on a real reading may use this.
        """
        return self.bridged(_LONGEST_BRIDGE, otherwise_next=True)

    def bridged(self, longest: int, otherwise_next: bool = False) -> np.ndarray:
        """Glucose with a line drawn between readings at most `longest` marks apart."""
        places = np.flatnonzero(self.observed)
        if not places.size:
            return self.glucose
        marks = np.arange(self.length)
        following = np.minimum(np.cumsum(self.observed) - self.observed, places.size - 1)
        near = (np.diff(places, prepend=places[0] - longest - 1)[following] <= longest) & (marks <= places[-1])
        otherwise = self.glucose[places[following]] if otherwise_next else self.glucose
        return np.where(near, np.interp(marks, places, self.glucose[places]), otherwise)

    def events(self, name: str, before: int = 0) -> Events:
        """The events on this grid, and those of `before` marks ahead of it."""
        after_us = max(self._start_us - before * STEP_US, self.since_us)
        return self.record.events.get(name, NO_EVENTS).between(after_us, self.until_us)

    def count(self, name: str, unsized: bool = False) -> np.ndarray:
        """How many events, or events of unknown size, each mark has."""
        events = self.events(name)
        times = events.time_us[np.isnan(events.amount)] if unsized else events.time_us
        return np.bincount(mark_of(times) - self.first, minlength=self.length).astype(float)

    def series(self, name: str) -> np.ndarray:
        """Events of a "kind" or "kind.tag" by mark: amounts add up, states hold, samples are averaged."""
        if name not in self._series:
            flow = KINDS[name.split(".")[0]]
            place = {Flow.AMOUNT: self._amounts, Flow.STATE: self._states}.get(flow, self._samples)
            self._series[name] = place(name)
        return self._series[name]

    def forget_series(self) -> None:
        """Free the arrays that only windows are made from. They are worked out again if they are asked for."""
        self._series.clear()
        vars(self).pop("filled", None)

    def _amounts(self, name: str) -> np.ndarray:
        events = self.events(name, before=_LONGEST_EVENT_US // STEP_US)
        starts = mark_of(events.time_us) - self.first
        spans = np.maximum(np.ceil(events.duration_min / STEP_MIN), 1).astype(np.int64)
        offsets = np.arange(spans.sum()) - np.repeat(np.cumsum(spans) - spans, spans)
        places = np.repeat(starts, spans) + offsets
        amounts = np.repeat(np.nan_to_num(events.amount) / spans, spans)
        inside = (places >= 0) & (places < self.length)
        return np.bincount(places[inside], amounts[inside], minlength=self.length).astype(float)

    def _states(self, name: str) -> np.ndarray:
        # A rate holds through a change of clock, so the search is not cut at one.
        events = self.record.events.get(name, NO_EVENTS)
        if not events.time_us.size:
            return np.full(self.length, np.nan)
        moments = np.minimum((self.first + np.arange(self.length)) * STEP_US, self.until_us)
        latest = np.searchsorted(events.time_us, moments, side="right") - 1
        return np.where(latest >= 0, events.amount[latest], np.nan)

    def _samples(self, name: str) -> np.ndarray:
        events = self.events(name)
        known = ~np.isnan(events.amount)
        places = mark_of(events.time_us[known]) - self.first
        counts = np.bincount(places, minlength=self.length)
        return np.bincount(places, events.amount[known], minlength=self.length) / np.where(counts, counts, np.nan)


def trailing_sum(values: np.ndarray, marks: int) -> np.ndarray:
    """At each mark, the sum over it and the `marks` − 1 before it."""
    total = values.astype(float, copy=False).cumsum()
    total[marks:] -= total[:-marks].copy()
    return total


def trailing_mean(values: np.ndarray, marks: int) -> np.ndarray:
    """The mean of the values that are not NaN; NaN where there are none."""
    known = ~np.isnan(values)
    counts = trailing_sum(known, marks)
    return trailing_sum(np.where(known, values, 0.0), marks) / np.where(counts, counts, np.nan)


def can_forecast(grid: Grid) -> np.ndarray:
    """Marks with a real reading and at least two thirds of the last hour's expected readings.

    How many are expected follows from the commonest spacing (5, 10 or 15 minutes) in the last 6 hours.
    """
    places = np.flatnonzero(grid.observed)
    spacing = np.zeros(grid.length)
    spacing[places[1:]] = np.diff(places)
    votes = [trailing_sum(spacing == marks, 6 * HOUR) for marks in (1, 2, 3)]
    expected = HOUR / (1 + np.argmax(votes, axis=0))
    return grid.observed & (3 * trailing_sum(grid.observed, HOUR) >= 2 * expected)
