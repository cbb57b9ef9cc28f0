"""Hypoglycaemic events by the 2023 consensus: 15 minutes below the limit, ended by 15 minutes at or above it."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy

from bgforecast.errors import InputError
from bgforecast.units import LOW_MGDL

_CONSECUTIVE_S = 15 * 60
_JITTER_S = 60
# An event outlasts a gap up to this long, so that a dropout does not make two lows of one.
_EVENT_GAP_S = 60 * 60
_BETWEEN_PEOPLE_S = 2**36


@dataclass(frozen=True)
class Timeline:
    """Everyone's readings on one rising axis of seconds, with people centuries apart. Arrays are (readings,)."""

    rows: pl.DataFrame  # the readings in this order; `row` is each one's place in the given table
    seconds: np.ndarray
    glucose: np.ndarray
    span_s: np.ndarray  # the time that a reading stands for
    before_gap: np.ndarray  # whether the record breaks off after this reading

    @classmethod
    def of(cls, table: pl.DataFrame, *extra: str) -> "Timeline":
        """From a table of subject, time, glucose and the `extra` numeric columns. Rows without glucose are gaps."""
        columns = ("subject", "time", "glucose", *extra)
        for column in columns:
            if column not in table.columns:
                raise InputError(f"The table has no '{column}' column. It needs: {', '.join(columns)}.")
        rows = (
            table.select("subject", "time", pl.col(columns[2:]).cast(pl.Float64))
            .with_row_index("row")
            .filter(pl.col("glucose").is_not_nan())
            .sort("subject", "time", maintain_order=True)
        )
        person = rows["subject"].rle_id().cast(pl.Int64)
        seconds = (person * _BETWEEN_PEOPLE_S + rows["time"].dt.epoch("s")).to_numpy()
        to_next = np.diff(seconds, append=seconds[-1:] + _BETWEEN_PEOPLE_S)
        # The sensor's interval is judged locally, since people change sensors.
        interval = np.minimum(scipy.ndimage.median_filter(to_next, size=9, mode="mirror"), _CONSECUTIVE_S)
        before_gap = to_next > np.maximum(_CONSECUTIVE_S, 1.5 * interval) + _JITTER_S
        return cls(rows, seconds, rows["glucose"].to_numpy(), np.minimum(to_next, interval), before_gap)

    def events(self, below_mgdl: float = LOW_MGDL) -> tuple[np.ndarray, np.ndarray]:
        """The indices of each event's first and last low reading."""
        low = self.glucose < below_mgdl
        lasts = np.flatnonzero(self.before_gap | (low != np.roll(low, -1)))
        firsts = np.r_[0, lasts + 1][:-1]
        sustained = self.seconds[lasts] + self.span_s[lasts] - self.seconds[firsts] >= _CONSECUTIVE_S - _JITTER_S
        events: list[list[int]] = []
        ongoing = False
        for first, last, long_enough in zip(firsts.tolist(), lasts.tolist(), sustained, strict=True):
            ongoing = ongoing and self.seconds[first] - self.seconds[first - 1] <= _EVENT_GAP_S
            if not low[first]:
                ongoing = ongoing and not long_enough
            elif ongoing:
                events[-1][1] = last
            elif long_enough:
                events.append([first, last])
                ongoing = True
        found = np.array(events, dtype=np.int64).reshape(-1, 2)
        return found[:, 0], found[:, 1]


def find_events(readings: pl.DataFrame, below_mgdl: float = LOW_MGDL) -> pl.DataFrame:
    """One row an event: subject, start, end, duration_min, nadir_mgdl. Level 2 is `below_mgdl=54`.

    `readings` has subject, time and glucose, in any order. An event ends when its last low reading's interval does.
    """
    timeline = Timeline.of(readings)
    firsts, lasts = timeline.events(below_mgdl)
    duration_s = pl.Series(timeline.seconds[lasts] + timeline.span_s[lasts] - timeline.seconds[firsts])
    nadirs = [timeline.glucose[first : last + 1].min() for first, last in zip(firsts, lasts, strict=True)]
    return timeline.rows[firsts].select(
        "subject",
        start="time",
        end=pl.col("time") + pl.duration(seconds=pl.lit(duration_s)),
        duration_min=duration_s / 60,
        nadir_mgdl=pl.Series(nadirs, dtype=pl.Float64),
    )
