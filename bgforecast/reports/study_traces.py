"""A study's figures over time: all models on one trace, and a person's input signals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MultipleLocator

from bgforecast.reports.figures import BLUE, GREY, INK, REFERENCE, legend, new_figure, series, short
from bgforecast.reports.numbers import in_unit
from bgforecast.reports.page import Chart
from bgforecast.reports.study_points import Curve, Signals, Trace

_LONGEST_JOIN_MIN = 30
_MOMENT = (
    "Every row's forecasts from one moment, with the first seed. The moment is chosen without regard to any model: "
    "three quarters of all moments were followed by less change in glucose. One example shows nothing about "
    "which model is better."
)
_DAY = (
    "Every row's forecasts with the first seed, each drawn at the time it is for, over the 24 hours with the most "
    "scored points. The person is the median by the error of persistence in the first column."
)
_UNITS = {"bolus": "U", "long_acting": "U", "basal": "U/h", "carbs": "g", "calories": "kcal"}


def trace_chart(trace: Trace, unit: str) -> Chart:
    legend_lines = len(trace.forecasts) // 3 + 1
    figure, (axes,) = new_figure(height_in=3.2 + 0.25 * legend_lines)
    # Rings, since one of the forecasts may be drawn in black too.
    rings: dict[str, Any] = {"color": INK, "markersize": 4.5, "fillstyle": "none", "markeredgewidth": 0.8, "zorder": 3}
    axes.plot(trace.observed.minutes, in_unit(trace.observed.mgdl, unit), "o", label="observed", **rings)
    for place, (row, curve) in enumerate(trace.forecasts.items()):
        style = REFERENCE if row == "persistence" else series(place)
        if trace.kind == "day":
            curve = _broken_at_gaps(curve)
            style = style | {"markersize": 2, "linewidth": 0.9}
        # Matplotlib leaves a label that starts with an underscore out of the legend.
        axes.plot(curve.minutes, in_unit(curve.mgdl, unit), label=f" {short(row, 36)}", **style)
    if trace.kind == "day":
        _clock(axes, trace.observed.minutes)
    else:
        axes.axvline(0, color=GREY, linewidth=1)
        axes.xaxis.set_major_locator(MultipleLocator(30 if np.ptp(trace.observed.minutes) <= 360 else 120))
        axes.set(xlabel="minutes from the present")
    title = ", ".join(filter(None, (f"Subject {short(trace.subject)}", short(trace.title, 60))))
    axes.set_title(f"LEAKY: {title}" if trace.leaky else title, loc="left", fontsize=10)
    axes.set(ylabel=f"glucose ({unit})")
    legend(figure, columns=3)
    return Chart(figure, _DAY if trace.kind == "day" else _MOMENT)


def signals_chart(signals: Signals, unit: str) -> Chart:
    panels_count = len(signals.channels) + 1
    figure, panels = new_figure(rows=panels_count, height_in=1.0 + 0.9 * panels_count, sharex=True)
    panels[0].plot(signals.minutes, in_unit(signals.glucose_mgdl, unit), ".", color=INK, markersize=2)
    panels[0].set_title(f"glucose ({unit})", loc="left", fontsize=9, pad=2)
    for axes, (name, values) in zip(panels[1:], signals.channels.items(), strict=True):
        axes.plot(signals.minutes, values, color=BLUE, linewidth=1)
        raw_unit = None if ":" in name else _UNITS.get(name.partition(".")[0])
        axes.set_title(f"{name} ({raw_unit})" if raw_unit else name, loc="left", fontsize=9, pad=2)
    _clock(panels[-1], signals.minutes)
    caption = (
        f"The first days of subject {signals.subject}: glucose, and each series that the study names in inputs.past, "
        "before scaling. A colon is followed by the absorption curve. A gap in a line means unknown."
    )
    if signals.absent:
        caption += f" This person's data has nothing for {', '.join(signals.absent)}."
    return Chart(figure, caption)


def _broken_at_gaps(curve: Curve) -> Curve:
    gaps = np.flatnonzero(np.diff(curve.minutes) > _LONGEST_JOIN_MIN) + 1
    return Curve(*(np.insert(values.astype(float), gaps, np.nan) for values in curve))


def _clock(axes: Axes, minutes: np.ndarray) -> None:
    step_hours = next((hours for hours in (1, 3, 6) if np.ptp(minutes) <= 9 * 60 * hours), 12)
    axes.xaxis.set_major_locator(MultipleLocator(60 * step_hours))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda minute, _: f"{round(minute / 60) % 24:02d}:00"))
    axes.set(xlabel="time of day")
