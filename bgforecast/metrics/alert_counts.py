"""Counting the lows that an alert catches, and its false alerts. docs/metrics.md has the rules."""

import math
from bisect import bisect_left
from typing import Any

import numpy as np
import polars as pl

from bgforecast.errors import InputError
from bgforecast.metrics.hypo_events import Timeline
from bgforecast.units import LOW_MGDL

# Fast carbs take about this long to raise glucose, so a later warning no longer prevents the low.
EARLY_MIN = 15

_DAY_S = 86_400
_SEARCH_GROWTH = 4
_CURVE = {
    "threshold": pl.Float64,
    "caught": pl.Int64,
    "share_caught": pl.Float64,
    "false_alerts": pl.Int64,
    "false_alerts_per_day": pl.Float64,
    "lead_time_min": pl.Float64,
    "share_caught_early": pl.Float64,
}


class AlertMarks:
    """The rows that have a score, sorted once into those where an alert would be right and where it would be false.

    Any number of alerts can then be scored on the very same marks.
    """

    def __init__(self, table: pl.DataFrame, within_min: float) -> None:
        if not within_min > 0:
            raise InputError(f"within_min is {within_min}. Give a positive number of minutes.")
        self.within_s = 60 * within_min
        timeline = Timeline.of(table, "score")
        seconds = timeline.seconds
        marks = np.arange(len(seconds))
        firsts, lasts = timeline.events()

        # Inside an event this is the event itself, so the lead is not positive.
        next_event = np.searchsorted(lasts, marks)
        lead_s = np.r_[seconds[firsts], np.inf][next_event] - seconds
        low_is_near = lead_s <= self.within_s
        breaks = np.flatnonzero(timeline.before_gap)
        next_break = breaks[np.searchsorted(breaks, marks)]
        followed = seconds[next_break] - seconds >= self.within_s
        has_score = np.isfinite(timeline.rows["score"].to_numpy())
        outcome_known = has_score & (followed | low_is_near)
        not_yet_low = outcome_known & (timeline.glucose >= LOW_MGDL) & (lead_s > 0)
        right = not_yet_low & low_is_near
        false = not_yet_low & ~low_is_near

        rows = timeline.rows["row"].to_numpy()
        self.events = len(firsts)
        self.event_subject = timeline.rows["subject"].gather(firsts)
        self.days = float(timeline.span_s[outcome_known].sum() / _DAY_S)
        self.right_rows = rows[right]
        self.right_event = next_event[right]
        self.right_lead_s = lead_s[right]
        self.false_rows = rows[false]
        self.false_seconds = seconds[false]


class Alert:
    """A score for each row of the table behind `marks`. The alert is on where it reaches a threshold."""

    def __init__(self, marks: AlertMarks, score: np.ndarray) -> None:
        self.marks = marks
        self._right_score = score[marks.right_rows].astype(float)
        self._false_score = score[marks.false_rows].astype(float)
        self._thresholds = np.unique(np.r_[self._right_score, self._false_score])

    @classmethod
    def of(cls, table: pl.DataFrame, within_min: float) -> "Alert":
        """The alert of a table's own `score` column."""
        marks = AlertMarks(table, within_min)
        return cls(marks, table["score"].cast(pl.Float64).to_numpy())

    def false_alerts(self, threshold: float | None) -> int:
        """A false alert covers the warning period; if it is on after that, it is another."""
        seconds = self.marks.false_seconds[self._false_score >= _level(threshold)]
        first_uncovered = np.searchsorted(seconds, seconds + self.marks.within_s).tolist()
        count = 0
        mark = 0
        while mark < len(first_uncovered):
            count += 1
            mark = first_uncovered[mark]
        return count

    def threshold_for_count(self, false_alerts: float) -> float | None:
        """The most sensitive threshold with no more false alerts than this; None if there is no mark."""
        if not len(self._thresholds):
            return None
        never_on = math.nextafter(self._thresholds[-1], math.inf)
        candidates = np.append(self._thresholds, never_on)

        def keeps_to_count(threshold: float) -> bool:
            return self.false_alerts(threshold) <= false_alerts

        # The count never rises with the threshold, so it can be bisected. Counting is slow where the alert is mostly
        # on, so the search is first narrowed from the top.
        span = 1
        while span < len(candidates) and keeps_to_count(candidates[-span]):
            span *= _SEARCH_GROWTH
        top = candidates[-span:].tolist()
        return top[bisect_left(top, True, key=keeps_to_count)]

    def threshold_for_rate(self, false_alerts_per_day: float) -> float | None:
        """The most sensitive threshold that keeps to this rate."""
        return self.threshold_for_count(false_alerts_per_day * self.marks.days)

    def lead_min(self, threshold: float | None) -> np.ndarray:
        """(events,) minutes from the first right alert to the start of each low; NaN for one that is missed."""
        on = self._right_score >= _level(threshold)
        lead_s = np.full(self.marks.events, np.nan)
        np.fmax.at(lead_s, self.marks.right_event[on], self.marks.right_lead_s[on])
        return lead_s / 60

    def caught(self, threshold: float | None) -> np.ndarray:
        """(events,) whether each low is caught."""
        return np.isfinite(self.lead_min(threshold))

    def caught_early(self, threshold: float | None) -> np.ndarray:
        """(events,) whether each low is caught `EARLY_MIN` ahead, to the nearest minute since sensor clocks jitter."""
        return self.lead_min(threshold).round() >= EARLY_MIN

    def at(self, threshold: float | None) -> dict[str, Any]:
        """The scores at one threshold; with None the alert is never on."""
        events = self.marks.events
        days = self.marks.days
        caught = int(self.caught(threshold).sum())
        caught_early = int(self.caught_early(threshold).sum())
        false_alerts = self.false_alerts(threshold)
        return {
            "threshold": None if threshold is None else float(threshold),
            "days": days,
            "events": events,
            "events_without_forecast": events - len(np.unique(self.marks.right_event)),
            "caught": caught,
            "share_caught": caught / events if events else None,
            "caught_early": caught_early,
            "share_caught_early": caught_early / events if events else None,
            "false_alerts": false_alerts,
            "false_alerts_per_day": false_alerts / days if days else None,
            "lead_time_min": float(np.nanmedian(self.lead_min(threshold))) if caught else None,
        }

    def curve(self, points: int) -> pl.DataFrame:
        """The scores at up to `points` falling thresholds."""
        falling = self._thresholds[::-1]
        if len(falling) > points:
            # Useful alerts are rare, so thresholds crowd towards the top.
            places = np.linspace(0, 1, points) ** 3 * (len(falling) - 1)
            falling = falling[np.unique(places.astype(int))]
        return pl.DataFrame([self.at(threshold) for threshold in falling], schema=_CURVE)


def _level(threshold: float | None) -> float:
    return math.inf if threshold is None else threshold
