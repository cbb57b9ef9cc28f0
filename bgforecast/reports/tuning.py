"""A search as a page, two plots and a few lines of text, from tuning.json."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bgforecast.files import write_atomically
from bgforecast.reports.figures import BLUE, GREY, VERMILION, legend, new_figure, render
from bgforecast.reports.numbers import count, number
from bgforecast.reports.page import Block, Bullets, Chart, Lead, Section, Table, banners, write_page
from bgforecast.units import mgdl_per

TUNING_FILES = ("tuning.html", "history.png", "importance.png")


def write_tuning_report(folder: Path, search: dict[str, Any], unit: str) -> list[Section]:
    """Write TUNING_FILES, and return the page's sections."""
    history = _history(search, unit)
    importance = _importance(search)
    write_atomically(folder / "history.png", render(history, "png"))
    write_atomically(folder / "importance.png", render(importance, "png"))
    unit, factor = _unit(search, unit)
    keys = list(search["best"]["settings"])
    trials = search["trials"]
    rows = [
        [
            trial["number"],
            "best" if trial["number"] == search["best"]["number"] else trial["state"],
            number(None if trial["error"] is None else trial["error"] / factor, 3),
            *(_value(trial["settings"][key]) for key in keys),
        ]
        for trial in trials
    ]
    failures = [f"Trial {trial['number']}: {trial['failure']}" for trial in trials if trial["failure"]]
    complete = sum(trial["error"] is not None for trial in trials)
    rough = ", which is too few to rely on" if complete < 20 else ""
    result: list[Block] = [
        Lead(_finding(search, unit, factor)),
        f"Protocol: {search['protocol']}. Only the best trial met the test part; report.html has its scores, and "
        "config.yaml its settings. The best of many validation errors is itself a little too good.",
        Chart(history, "Validation error of each complete trial, and the best so far."),
        Chart(
            importance, f"How much each setting matters, by Optuna's estimate from {count(complete, 'trial')}{rough}."
        ),
    ]
    header = ["trial", "state", f"error ({unit})", *(key.replace("_", " ").replace(".", " ") for key in keys)]
    sections = [
        Section("Result", result),
        Section("Trials", [Table(header, rows, f"The Optuna study {search['study']}.", text_columns=2)]),
        Section("Failed trials", [Bullets(failures)] if failures else []),
    ]
    write_page(folder / "tuning.html", f"Tuning {search['model']}", banners(search), sections)
    return sections


def tuning_text(search: dict[str, Any], unit: str) -> str:
    settings = [f"  {key}: {_value(value)}" for key, value in search["best"]["settings"].items()]
    return "\n".join([_finding(search, *_unit(search, unit)), *settings])


def _finding(search: dict[str, Any], unit: str, factor: float) -> str:
    best = search["best"]
    trials = search["trials"]
    states = [trial["state"] for trial in trials]
    ended = ", ".join(f"{states.count(state)} {state}" for state in ("pruned", "failed") if state in states)
    tried = count(len(trials), "trial")
    if ended:
        tried += f" ({ended})"
    text = f"The best of {tried} is trial {best['number']}"
    error = f"with a validation RMSE of {best['error'] / factor:.3f} {unit}"
    if best["number"] == 0:
        return f"{text}, the defaults, {error}."
    first = trials[0]["error"]
    if first is None:
        return f"{text}, {error}."
    return f"{text}, {error}; the defaults have {first / factor:.3f}. {_against_noise(search, factor)}"


def _against_noise(search: dict[str, Any], factor: float) -> str:
    noise = search.get("seed_noise")
    if noise is None:
        return "Another seed might gain as much: the same command with tune.seeds=3 checks that."
    errors = noise["default_errors"]
    spread = f"{np.mean(errors) / factor:.3f} ± {noise['sd'] / factor:.3f}"
    verdict = "within seed noise: the defaults may be as good" if noise["within_noise"] else "more than seed noise"
    return f"Over {len(errors)} seeds they have {spread} (mean ± standard deviation), so the gain is {verdict}."


def _unit(search: dict[str, Any], unit: str) -> tuple[str, float]:
    if search["task"] == "forecast":
        return unit, mgdl_per(unit)
    return ("g" if search["scenario"].startswith("carbs") else "U"), 1.0


def _value(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else "auto" if value is None else str(value)


def _history(search: dict[str, Any], unit: str) -> Figure:
    unit, factor = _unit(search, unit)
    trials = search["trials"]
    numbers = np.array([trial["number"] for trial in trials])
    errors = np.array([trial["error"] for trial in trials], float) / factor
    figure, (axes,) = new_figure()
    axes.plot(numbers, errors, "o", color=BLUE, label="complete", zorder=3)
    axes.step(numbers, np.fmin.accumulate(errors), where="post", color=VERMILION, label="best so far")
    if np.isfinite(errors[0]):
        axes.axhline(errors[0], label="defaults", color=GREY, linestyle="--")
    if noise := search.get("seed_noise"):
        by_seed = np.array(noise["default_errors"]) / factor
        axes.axhspan(by_seed.min(), by_seed.max(), color=GREY, alpha=0.2, linewidth=0, label="their seeds")
    for state, marker in (("pruned", "v"), ("failed", "x")):
        if ended := [trial["number"] for trial in trials if trial["state"] == state]:
            top = axes.get_xaxis_transform()
            axes.plot(ended, [1] * len(ended), marker, color="black", transform=top, clip_on=False, label=state)
    axes.margins(y=0.15)
    axes.set(xlabel="trial", ylabel=f"validation RMSE ({unit})", xlim=(-0.5, numbers[-1] + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(figure, 6)
    return figure


def _importance(search: dict[str, Any]) -> Figure:
    shares = search["importance"]
    figure, (axes,) = new_figure(height_in=1.0 + 0.3 * max(len(shares), 1))
    if shares:
        axes.barh(list(shares), list(shares.values()), color=BLUE)
        axes.set(xlabel="share of importance", xlim=(0, 1), ylim=(len(shares) - 0.4, -0.6))
        axes.yaxis.grid(False)
    else:
        axes.text(0.5, 0.5, "Too few complete trials with different errors to tell.", ha="center", va="center")
        axes.set_axis_off()
    return figure
