"""train, evaluate and predict as a user runs them."""

import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bgforecast
from bgforecast.models.registry import FORECASTERS
from bgforecast.simulation.layouts import LAYOUTS, write_layout

UNTRACKED = "tracking.enabled=false"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A folder with data/ and the out/ of a hybrid trained on it."""
    folder = tmp_path_factory.mktemp("run")
    write_layout(folder / "data", subjects=2, days=4)
    places = {"data": str(folder / "data"), "out": str(folder / "out")}
    bgforecast.train(bgforecast.configure(None, places, "training.epochs=1", UNTRACKED))
    return folder


@pytest.fixture
def predict(command, run):
    subject = bgforecast.read(run / "data").ids[0]
    return lambda *more: command("predict", run / "out/model", "--data", run / "data", "--subject", subject, *more)


def rows_of(out):
    return pl.read_parquet(f"{out}/predictions.parquet")


def scores_of(out, horizon_min=30):
    """RMSE for each person and then its mean, of the model and of persistence."""
    errors = (pl.col("predicted", "persistence") - pl.col("observed")).pow(2).mean().sqrt()
    return rows_of(out).filter(horizon_min=horizon_min).group_by("subject").agg(errors).drop("subject").mean().row(0)


def test_the_scores_are_those_of_the_predictions(run):
    scores = json.loads((run / "out/metrics.json").read_text())["horizons"]["30"]
    assert (scores["rmse"], scores["persistence_rmse"]) == pytest.approx(scores_of(run / "out"), abs=0.01)


def test_the_written_settings_rerun_it(command, run):
    done = command("train", run / "out/config.yaml", "--out", "again", "--unit", "mmol/L")
    assert done.status == 0, done.err
    assert_frame_equal(rows_of("again"), rows_of(run / "out"))
    assert "mmol/L" in done.out
    assert "simulated" in done.out.lower()
    row = next(line.split() for line in done.out.splitlines() if line.split()[:1] == ["30"])
    assert [18.016 * float(shown) for shown in row[1:3]] == pytest.approx(scores_of("again"), abs=0.05)


def test_evaluate_repeats_the_test(command, run):
    assert command("evaluate", run / "out/model", "--data", run / "data", "--out", "again", UNTRACKED).status == 0
    assert_frame_equal(rows_of("again"), rows_of(run / "out"))


def test_json_stays_in_mgdl_while_text_follows_the_unit(predict):
    document = json.loads(predict("--json").out)
    assert json.loads(predict("--json", "--unit", "mmol/L").out) == document
    assert [row["horizon_min"] for row in document["forecast"]] == list(range(5, 125, 5))
    last = next(line.split() for line in predict("--unit", "mmol/L").out.splitlines() if line.split()[:1] == ["120"])
    assert float(last[1]) == pytest.approx(document["forecast"][-1]["predicted"] / 18, abs=0.07)


def test_a_plan_is_shown_beside_the_forecast_without_it(predict):
    planned = json.loads(predict("--bolus", "1@10", "--json").out)
    assert planned["without_plan"]["forecast"] == json.loads(predict("--json").out)["forecast"]
    assert planned["forecast"][-1]["predicted"] < planned["without_plan"]["forecast"][-1]["predicted"]
    assert "not a medical device" in predict("--bolus", "1@10").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--at noon", "not a time"),
        ("--at 1990-01-01", "no reading"),
        ("--at 2090-01-01", "stale"),
        ("--subject nobody", "nobody"),
        ("--bolus two@10", "amount@minutes"),
        ("--carbs 20@-5", "0 or more"),
        ("--bolus 1@0 --sensitivity -3", "sensitivity"),
        ("--unit stones", "mmol/L"),
        ("seed=1", "not a setting"),
    ],
)
def test_a_bad_question_ends_with_status_2(predict, arguments, cause):
    done = predict(*arguments.split())
    assert (done.status, done.out) == (2, "")
    assert cause in done.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"train --data nowhere {UNTRACKED}", "nowhere"),
        (f"train --data short.csv {UNTRACKED}", "No usable windows"),
        (f"train --out short.csv {UNTRACKED}", "another OUT"),
        (f"train --data DATA trainer.accelerator=abacus {UNTRACKED}", "trainer"),
        (f"train --data DATA inputs.past=[bolos] {UNTRACKED}", "bolus"),
        ("train --model lsmt", "lstm"),
        ("evaluate nowhere --data DATA --out again", "not a saved model"),
        ("evaluate MODEL --data DATA --out again seed=1", "cannot change"),
        (f"evaluate MODEL --data short.csv --out again {UNTRACKED}", "No usable windows"),
        ("predict MODEL --data DATA", "--subject"),
        ("predict MODEL --data short.csv", "Too little history"),
    ],
)
def test_bad_input_ends_with_status_2(command, run, tmp_path, arguments, cause):
    (tmp_path / "short.csv").write_text("time,glucose\n2024-03-01 10:00,100\n2024-03-01 10:05,104\n")
    places = {"DATA": run / "data", "MODEL": run / "out/model"}
    done = command(*(places.get(word, word) for word in arguments.split()))
    assert (done.status, done.out) == (2, "")
    assert cause in done.err


@pytest.fixture(scope="module")
def layouts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")
    for layout in LAYOUTS:
        write_layout(folder / layout, layout, subjects=2, days=3)
    write_layout(folder / "longer", "ohio", subjects=4, days=8)
    return folder


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the report takes longer than these fits, and has tests of its own."""
    monkeypatch.setattr("bgforecast.workflows.train.write_report", lambda path, *_: path.touch())


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", FORECASTERS)
def test_every_model_trains_and_predicts_on_every_layout(command, layouts, model, layout):
    done = command("train", "--data", layouts / layout, "--model", model, "training.epochs=1", UNTRACKED)
    assert done.status == 0, done.err
    row = rows_of("out").row(-1, named=True)
    asked = ("--subject", row["subject"], "--at", row["time"], "--json")
    forecast = json.loads(command("predict", "out/model", "--data", layouts / layout, *asked).out)["forecast"]
    assert forecast[row["horizon_min"] // 5 - 1]["predicted"] == pytest.approx(row["predicted"], abs=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("model", [name for name in FORECASTERS if name != "persistence"])
def test_every_model_beats_persistence_at_its_defaults(command, layouts, model):
    assert command("train", "--data", layouts / "longer", "--model", model, UNTRACKED).status == 0
    rmse, persistence = scores_of("out")
    assert rmse < persistence


@pytest.mark.real_data
@pytest.mark.usefixtures("no_report")
def test_persistence_on_azt1d_has_its_known_errors(command, real_data):
    assert command("train", "--data", real_data / "azt1d", "--model", "persistence", UNTRACKED).status == 0
    assert [scores_of("out", minutes)[0] for minutes in (30, 60, 120)] == pytest.approx([23.25, 36.88, 52.33], abs=0.05)


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["d1namo", "adolescents"])
def test_linear_runs_on_the_small_cohorts(command, real_data, name):
    assert command("train", "--data", real_data / name, "--model", "linear", UNTRACKED).status == 0
    rmse, persistence = scores_of("out")
    assert rmse < persistence
