"""Box plots after Tukey, with the mean and the outliers, for errors, whose mean lies well above their median."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats

from bgforecast.reports.figures import GREY, INK, VERMILION, short

HOW_TO_READ = (
    "Boxes span the quartiles, whiskers reach the last value within 1.5 box lengths, a diamond marks the mean, and "
    "circles are outliers. An arrowhead at the edge stands for those beyond it."
)
MOST_BOXES = 60
# The axis ends at so many times the longest whisker, lest one outlier flatten every box.
_ROOM_FOR_OUTLIERS = 2.0
# Outliers closer than this share of the axis are drawn once, which keeps the page small.
_RESOLUTION = 1 / 300
_NAMES = {"low": "whislo", "q1": "q1", "median": "med", "q3": "q3", "high": "whishi", "mean": "mean"}


def box_summary(values: np.ndarray) -> dict[str, float]:
    """The numbers of one box. `low` and `high` are the ends of its whiskers."""
    (box,) = boxplot_stats(values)
    summary = {name: float(box[key]) for name, key in _NAMES.items()}
    return summary | {"outliers": len(box["fliers"]), "points": len(values)}


def worst_people(errors: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """As many as a figure holds, by their RMSE, in the order given."""
    worst = set(sorted(errors, key=lambda subject: -np.mean(errors[subject] ** 2))[:MOST_BOXES])
    return {subject: own for subject, own in errors.items() if subject in worst}


def error_boxes(axes: Axes, errors: Mapping[str, np.ndarray], label: str) -> None:
    """A lying box of each person's absolute errors, the first on top."""
    boxes = [boxplot_stats(own)[0] for own in errors.values()]
    largest = max(float(own.max()) for own in errors.values())
    longest = max(max(box["whishi"], box["mean"]) for box in boxes)
    edge = min(largest, _ROOM_FOR_OUTLIERS * longest) or 1.0
    step = edge * _RESOLUTION
    for place, box in enumerate(boxes):
        axes.hlines(place, box["whislo"], box["whishi"], color=INK, linewidth=1, zorder=1)
        axes.barh(place, box["iqr"], 0.6, box["q1"], color="#cfe6f5", edgecolor=INK, linewidth=1)
        axes.vlines(box["med"], place - 0.3, place + 0.3, color=INK, linewidth=2)
        axes.plot(box["mean"], place, "D", color=VERMILION, markersize=4)
        inside = box["fliers"][box["fliers"] <= edge]
        drawn = np.unique(np.round(inside / step)) * step
        axes.plot(drawn, np.full(drawn.size, place), "o", color=GREY, markersize=2.5, fillstyle="none", mew=0.5)
        if inside.size < box["fliers"].size:
            axes.plot(edge, place, ">", color=INK, markersize=4)
    axes.set_yticks(range(len(errors)), [short(subject) for subject in errors])
    axes.set(xlabel=label, ylabel="subject", xlim=(0, edge * 1.02), ylim=(len(errors) - 0.4, -0.6))
    axes.yaxis.grid(False)
