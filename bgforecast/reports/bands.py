"""The sections of a forecaster's page on its uncertainty: the 90% band, and alerts for lows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from bgforecast.reports.figures import GREY, INK, REFERENCE, legend, new_figure, series
from bgforecast.reports.horizons import Horizons, horizon_axis
from bgforecast.reports.numbers import MISSING, count, glucose, in_unit, number, percent
from bgforecast.reports.page import Block, Chart, Section, Table

_FEW_EVENTS = 20
_SHOWN_FALSE_ALERTS_PER_DAY = 6.0


def calibration(horizons: Horizons, unit: str) -> Section:
    if horizons.scores[horizons.main].get("coverage") is None:
        return Section("Calibration")
    starts = {"low": f"start below {glucose(90, unit, 0)}", "high": f"start above {glucose(250, unit, 0)}"}
    covered = ", ".join(f"{percent(horizons.scores[at]['coverage'])} at {at} minutes" for at in horizons.key)
    blocks: list[Block] = [f"The band, calibrated on validation data, should hold 90% of readings. It holds {covered}."]
    if len(horizons.drawn) > 1:
        figure, (coverage, width, pinball) = new_figure(3, height_in=3.0)
        coverage.plot(horizons.drawn, horizons.curve("coverage"), label="all points", zorder=3, **series(0))
        for index, (key, name) in enumerate(starts.items(), 1):
            if np.isfinite(curve := horizons.curve(f"coverage_start_{key}")).any():
                coverage.plot(horizons.drawn, curve, label=name, **series(index))
        coverage.axhline(0.9, color=INK, linewidth=1, label="aim")
        coverage.set(ylabel="coverage", ylim=(min(coverage.get_ylim()[0], 0.8), 1.01))
        coverage.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        coverage.locator_params(axis="y", nbins=5, steps=[1, 2, 5, 10])
        for axes, key, name in ((width, "width", "mean width"), (pinball, "pinball", "pinball loss")):
            axes.plot(horizons.drawn, in_unit(horizons.curve(key), unit), **series(0))
            axes.set(ylabel=f"{name} ({unit})", ylim=(0, None))
        for axes in (coverage, width, pinball):
            horizon_axis(axes, horizons.drawn[-1])
        legend(figure)
        blocks.append(Chart(figure, "Coverage, width and pinball loss of the 90% band. The start is the last reading."))
    rows = []
    for minutes in horizons.key:
        each = horizons.scores[minutes]
        shares = (percent(each[name]) for name in ("coverage", "below_band", "above_band"))
        by_start = (f"{percent(each[f'coverage_start_{key}'])} ({each[f'n_start_{key}']:,})" for key in starts)
        sizes = glucose(each["width"], unit), glucose(each["pinball"], unit, 2)
        rows.append([f"{minutes} min", *shares, *by_start, *sizes])
    header = ["horizon", "coverage", "below band", "above band", *starts.values(), "width", "pinball"]
    caption = f"Width and pinball loss in {unit}. Coverage by start has its number of points in brackets."
    return Section("Calibration", [*blocks, Table(header, rows, caption)])


def alerts(periods: dict[str, dict[str, Any]], model: str, unit: str) -> Section:
    """`periods` maps the minutes of warning to a comparison with the trend alert."""
    if not periods:
        return Section("Alerts for lows")
    events = max(each["model"]["events"] for each in periods.values())
    days = max(each["model"]["days"] for each in periods.values())
    text = (
        f"The test part has {count(events, 'low')} in {number(days, 1)} days. A low is at least 15 minutes below "
        f"{glucose(70, unit, 0)} {unit}, and is caught if the alert is on in the warning period before it. The trend "
        "alert extends the slope of the last 15 minutes."
    )
    blocks: list[Block] = [text + " So few lows cannot rank the two." * (0 < events < _FEW_EVENTS)]
    if events:
        figure, panels = new_figure(len(periods), width_in=4.5 * len(periods), sharey=True)
        for axes, (within, each) in zip(panels, periods.items(), strict=True):
            _trade_off(axes, each)
            axes.set(title=f"warning period of {within} min")
        panels[0].set(ylabel="lows caught")
        legend(figure)
        blocks.append(Chart(figure, "Lows caught against false alerts as the threshold falls. Up and left is better."))
    rows = [
        [
            f"{within} min",
            name,
            f"{scores['caught']} of {scores['events']}",
            percent(scores["share_caught"], 0),
            number(scores["false_alerts_per_day"]),
            MISSING if scores["lead_time_min"] is None else f"{scores['lead_time_min']:g} min",
            scores["events_without_forecast"],
        ]
        for within, each in periods.items()
        for name, scores in ((model, each["model"]), ("trend", each["trend"]))
    ]
    header = ["period", "alert", "lows caught", "share", "false alerts a day", "median lead", "lows with no forecast"]
    caption = (
        "What a user would get: the model's threshold was chosen on validation data. The trend alert has, in "
        "hindsight, its best threshold with no more false alerts."
    )
    blocks.append(Table(header, rows, caption, text_columns=2))
    if events:
        blocks.append(_at_equal_rates(periods, model))
    return Section("Alerts for lows", blocks)


def _trade_off(axes: Axes, comparison: dict[str, Any]) -> None:
    for key, name, style in (("model", "model", series(0)), ("trend", "trend alert", REFERENCE)):
        curve = comparison["curves"][key]
        rates, shares = (np.array(curve[column], float) for column in ("false_alerts_per_day", "share_caught"))
        axes.plot(rates, shares, label=name, **style)
    chosen = comparison["model"]
    rate, share = np.array([chosen["false_alerts_per_day"], chosen["share_caught"]], float)
    axes.plot(rate, share, "*", color=INK, markeredgecolor=GREY, markersize=12, label="threshold chosen on validation")
    right = np.fmax(_SHOWN_FALSE_ALERTS_PER_DAY, 1.2 * rate)
    axes.set(xlabel="false alerts a day", xlim=(-0.02 * right, right), ylim=(-0.03, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _at_equal_rates(periods: dict[str, dict[str, Any]], model: str) -> Table:
    rates = [f"{point['false_alerts_per_day']:g} a day" for point in next(iter(periods.values()))["equal_false_alerts"]]
    rows = [
        [f"{within} min", name, *(percent(point[key], 0) for point in each["equal_false_alerts"])]
        for within, each in periods.items()
        for key, name in (("model", model), ("trend", "trend"))
    ]
    caption = "Lows caught at equal false alerts, with both thresholds set in hindsight."
    return Table(["period", "alert", *rates], rows, caption, text_columns=2)
