"""The tables and figures that a study makes from its stored cells and its cohort."""

import json
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import yaml

from bgforecast import InputError, study
from bgforecast.reports import page
from bgforecast.reports.boxes import box_summary, error_boxes
from bgforecast.reports.figures import new_figure
from bgforecast.reports.study_tables import difference_tables, seed_lines
from bgforecast.workflows.studies import run
from bgforecast.workflows.studies.spread import difference_over_seeds, extremes, over_seeds

START = datetime(2024, 1, 1)
MARKS = 576
# Glucose rises by this many mg/dL at every mark, so persistence misses by six times that at 30 minutes.
SLOPES = {"slow": 0.1, "middle": 0.2, "fast": 0.4, "fastest": 0.5}


def test_the_spread_over_seeds_is_of_the_people_who_have_every_seed():
    people = {"a": [1, 2, 6], "b": [3, 6, 6], "lacks a seed": [90, 90]}
    assert over_seeds(people, 3) == {"by_seed": [2, 4, 6], "sd_over_seeds": 2}
    assert over_seeds({"a": [5]}, 1) == {"by_seed": [5], "sd_over_seeds": None}
    assert over_seeds({"a": [5]}, 3) == {"by_seed": [], "sd_over_seeds": None}


def test_differences_are_paired_by_seed():
    people = {"a": [1, 2, 6], "b": [3, 6, 6], "alone": [9, 9, 9]}
    others = {"a": [5, 5, 5], "b": [5, 5, 5]}
    assert difference_over_seeds(people, others, 3, True) == {
        "by_seed": [-3, -1, 1],
        "sd_over_seeds": 2,
        "better_seeds": 2,
    }
    assert difference_over_seeds(people, others, 3, False)["better_seeds"] == 1


def test_extremes_are_taken_for_each_person_first():
    assert extremes({"a": [1, 2, 6], "b": [5, 3, 10]}) == {"mean_of_min": 2, "min": 1, "mean_of_max": 8, "max": 10}


def test_the_spread_is_shown_in_the_readers_unit():
    entries = {
        "net": {"by_seed": [18.016, 36.032, 54.048], "sd_over_seeds": 18.016, "leaky": False},
        "fixed": {"by_seed": [40.0] * 3, "sd_over_seeds": 0.0, "leaky": False},
    }
    pair = {"row": "net", "against": "fixed", "mean": -4, "low": -5, "high": -3, "by_seed": [0] * 3, "better_seeds": 2}
    column = {"label": "", "metric": "rmse", "quantity": "mg/dL", "entries": entries, "differences": [pair]}
    assert seed_lines(list(entries), [column], "mmol/L")[1:] == [["net", "1.000 (1.000 to 3.000)"]]
    assert next(difference_tables([column], "mg/dL", False)).rows == [["net − fixed", "−4.00 [−5.00, −3.00]*, 2/3"]]


def test_a_box_has_its_mean_and_outliers_and_a_far_one_stands_at_the_edge():
    errors = np.array([1, 2, 3, 4, 5, 6, 7, 14, 48.0])
    expected = {"low": 1, "q1": 3, "median": 5, "q3": 7, "high": 7, "mean": 10, "outliers": 2, "points": 9}
    assert box_summary(errors) == expected
    _, (axes,) = new_figure()
    error_boxes(axes, {"a": errors}, "g")
    marks = {line.get_marker(): line.get_xdata()[0] for line in axes.lines}
    assert marks == pytest.approx({"D": 10, "o": 14, ">": 20})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ramps")
    (folder / "data").mkdir()
    marks = np.arange(MARKS)
    times = [START + timedelta(minutes=5 * int(mark)) for mark in marks]
    ramps = [
        pl.DataFrame({"subject": subject, "time": times, "glucose": 60 + slope * marks, "bolus": 2.0 * (marks == 12)})
        for subject, slope in SLOPES.items()
    ]
    pl.concat(ramps).with_columns(pl.col("bolus").replace(0, None)).write_csv(folder / "data/glucose.csv")
    people = {"subject": list(SLOPES), "age": [10, 12, 14, None], "sex": ["f", "m", "m", "m"]}
    pl.DataFrame(people).write_csv(folder / "data/subjects.csv")
    return folder


def run_study(folder, table, **design):
    """Its metrics, the points of its table, its signals, and its page. Cells are shared between calls."""
    settings = {
        "data": str(folder / "data"),
        "out": str(folder / "out"),
        "tracking.enabled": False,
        "inputs": {"horizons_min": [30, 60], "past": ["bolus", "bolus:exp-fast", "calories:food"], "context": []},
        "network.hidden": 2,
        "training.epochs": 1,
    }
    table = {"title": "Ramps", "rows": {"model": "all"}, "columns": {"score.horizon_min": [30, 60]}} | table
    content = {"settings": settings, "seeds": 2, "matrix": {"model": ["rnn"]}, "tables": [table]} | design
    (folder / "study.yaml").write_text(yaml.safe_dump(content))
    given = []
    write = run.write_study_report
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "write_study_report", lambda *arguments: given.extend(arguments) or write(*arguments))
        # Figures are built but not laid out, which takes most of a page's time.
        patch.setattr(page, "render", lambda *_: b"")
        metrics = study(folder / "study.yaml")
    return metrics, given[2][0], given[3], (folder / "out/report.html").read_text()


@pytest.fixture(scope="module")
def everything(folder):
    table = {
        "against": ["persistence"],
        "average": True,
        "trace": "moment",
        "costs": True,
        "seed_boxes": True,
        "error_boxes": ["persistence"],
        "published_extremes": {"30 min": {"rnn": [1, 2, 3, 4]}},
    }
    paper = {"citation": "A paper", "data": "others", "unit": "mmol/L"}
    return run_study(folder, table, paper=paper, describe=["cohort", "examples", "curves", "signals"])


def test_entries_have_their_seeds_costs_and_boxes(everything):
    metrics, *_ = everything
    at_30, at_60, average = metrics["tables"][0]["columns"]
    rnn = at_30["entries"]["rnn"]
    persistence = at_30["entries"]["persistence"]
    assert persistence["by_seed"] == pytest.approx([1.8, 1.8], abs=1e-3)
    assert persistence["extremes"] == pytest.approx(
        {"mean_of_min": 1.8, "min": 0.6, "mean_of_max": 1.8, "max": 3}, abs=1e-3
    )
    assert persistence["absolute_errors"]["fast"]["median"] == pytest.approx(2.4, abs=1e-3)
    assert rnn["sd_over_seeds"] == pytest.approx(rnn["error_over_seeds"] * 2**0.5)
    assert at_30["differences"][0]["by_seed"] == pytest.approx(np.subtract(rnn["by_seed"], 1.8), abs=1e-3)
    both = [rnn["by_seed"], at_60["entries"]["rnn"]["by_seed"]]
    assert average["entries"]["rnn"]["by_seed"] == pytest.approx(np.mean(both, axis=0))
    assert rnn["published_extremes"]["mean_of_max"] == pytest.approx(3 * 18.016)
    assert rnn["weights"] > 0 < rnn["training_s"]
    assert "weights" not in persistence


def test_a_moment_is_at_the_upper_quartile_of_movement_and_its_forecasts_are_the_stored_ones(everything, folder):
    (trace,) = everything[1].traces
    assert trace.subject == "fastest"
    present = trace.observed.mgdl[trace.observed.minutes == 0].item()
    assert trace.observed.minutes[[0, -1]].tolist() == [-120, 60]
    assert trace.observed.mgdl == pytest.approx(present + trace.observed.minutes / 5 * 0.5)
    assert trace.forecasts["persistence"].mgdl == pytest.approx([present] * 3)
    (first_seed,) = (key for key, name in everything[0]["cells"].items() if name.endswith("seed 0"))
    stored = pl.read_parquet(folder / f"out/.bgforecast/cells/{first_seed}.parquet")
    stored = stored.filter(subject="fastest", persistence=present).sort("horizon_min")
    assert trace.forecasts["rnn"].minutes.tolist() == [0, 30, 60]
    assert trace.forecasts["rnn"].mgdl[1:].tolist() == stored["predicted"].to_list()


def test_the_data_is_described(everything):
    metrics, _, signals, html = everything
    description = metrics["description"]
    assert description["cohort"]["features"]["age"] == {"people": 3, "mean": 12, "sd": 2, "min": 10, "max": 14}
    assert description["cohort"]["records"]["slow"] == {"hours": pytest.approx(575 / 12), "readings": MARKS, "bolus": 1}
    assert "Female: 1 of the 4" in html
    tested = sum(own["test"] for own in description["windows"][0]["people"].values())
    assert tested == metrics["tables"][0]["columns"][0]["entries"]["rnn"]["points"]
    times = [(curve["onset_min"], curve["peak_min"], curve["duration_min"]) for curve in description["curves"]]
    assert times == [(15, 120, 300), (0, 15, 240), (0, 30, 240), (0, 60, 240)]
    # The dose of 2 U at 01:00 peaks two hours later.
    curve = signals.channels["bolus:exp-fast"]
    assert (signals.minutes[np.nanargmax(curve)], np.nanmax(curve)) == (180, pytest.approx(2))
    assert signals.absent == ["calories:food"]
    assert "2024" not in html


def test_a_day_is_of_the_median_person_and_cells_without_costs_still_open(everything, folder):
    for path in list((folder / "out/.bgforecast/cells").glob("*.parquet")):
        facts = json.loads(pl.read_parquet_metadata(path)["bgforecast"])
        older = {name: value for name, value in facts.items() if name not in ("weights", "training_s")}
        pl.read_parquet(path.read_bytes()).write_parquet(path, metadata={"bgforecast": json.dumps(older)})
    metrics, points, _, _ = run_study(folder, {"trace": "day", "costs": True})
    rnn = metrics["tables"][0]["columns"][0]["entries"]["rnn"]
    assert (rnn["weights"], rnn["training_s"]) == (None, None)
    assert [trace.subject for trace in points.traces] == ["fast", "fast"]
    at_60 = points.traces[1]
    # The test part lies on the second day, and forecasts stand at the time they are for.
    assert at_60.observed.mgdl == pytest.approx(60 + 0.4 * (288 + at_60.observed.minutes / 5), abs=1e-3)
    assert at_60.forecasts["persistence"].mgdl == pytest.approx(at_60.observed.mgdl - 4.8, abs=1e-3)


@pytest.mark.parametrize("trace", ["moment", "day"])
def test_a_row_whose_fit_failed_is_left_out_of_the_figures(folder, trace):
    levels = {"good": {"model": "linear"}, "bad": {"model": "linear", "network.penalty": -1.0}}
    keys = {"costs": True, "extremes": True, "seed_boxes": True, "error_boxes": ["bad", "good"], "against": ["good"]}
    table = {"rows": {"model": ["bad", "good"]}, "columns": {"score.horizon_min": 30}, "trace": trace} | keys
    settings = {"data": str(folder / "data"), "out": str(folder / "out"), "tracking.enabled": False}
    metrics, points, _, _ = run_study(folder, table, matrix={"model": levels}, settings=settings, seeds=1)
    bad = metrics["tables"][0]["columns"][0]["entries"]["bad"]
    assert (bad["by_seed"], bad["extremes"]) == ([], None)
    assert list(points.traces[0].forecasts) == ["good", "persistence"]
    assert list(points.errors) == [("good", "30 min")]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"error_boxes": ["rnm"]}, "Did you mean 'rnn'"),
        ({"published_extremes": {"30min": {"rnn": [1, 2, 3, 4]}}}, "Did you mean '30 min'"),
        ({"published_extremes": {"30 min": {"rnn": [1, 2]}}}, "published_extremes"),
        ({"trace": "week"}, "'moment' or 'day'"),
    ],
)
def test_mistakes_in_the_keys_are_refused(folder, table, message):
    with pytest.raises(InputError, match=message):
        run_study(folder, table)


def test_a_recommender_has_no_trace(folder):
    design = {"settings": {"scenario": "carbs"}, "matrix": {"model": ["lstm"]}}
    with pytest.raises(InputError, match="`trace` is for forecasters"):
        run_study(folder, {"trace": "day"}, **design)
