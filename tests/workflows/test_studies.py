import json
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from typer.testing import CliRunner

from bgforecast import InputError, configure, simulate, study, train
from bgforecast.cli import app
from bgforecast.config.study import load_study
from bgforecast.tasks import requests
from bgforecast.workflows.identity import identity
from bgforecast.workflows.studies import run
from bgforecast.workflows.studies.plan import plan_tables
from bgforecast.workflows.studies.scores import best_seeds, on_same_points, person_scores, pooled_score

TINY = {"simulation.subjects": 3, "simulation.days": 4, "tracking.enabled": False, "inputs.horizons_min": [30, 60]}
NETWORK = {"model": "rnn", "network.hidden": 4, "training.epochs": 1, "finetune.epochs": 1, "inputs.context": []}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr(run, "write_study_report", lambda *_: None)


def written(settings=None, **design):
    Path("design.yaml").write_text(yaml.safe_dump({"settings": TINY | (settings or {}), **design}, sort_keys=False))
    return "design.yaml"


def entries(metrics, table=0, column=0):
    return metrics["tables"][table]["columns"][column]["entries"]


def rows(subject, misses):
    times = [datetime(2024, 1, 1) + timedelta(minutes=5 * step) for step in range(len(misses))]
    observed = 100.0 + 100 * np.arange(len(misses))
    columns = {"time": times, "horizon_min": 30, "observed": observed, "predicted": observed + misses}
    return pl.DataFrame({"subject": subject, **columns})


def test_scores_worked_by_hand():
    table = pl.concat([rows("a", [1, -7]), rows("b", [2, 2])])
    expected = {"rmse": [5, 2], "mae": [4, 2], "mape": [2.25, 1.5], "r2": [1 - 25 / 2500, 1 - 4 / 2500]}
    for metric, values in expected.items():
        assert person_scores(table, metric)["value"].to_list() == pytest.approx(values)
    assert pooled_score(table, "rmse") == pytest.approx(14.5**0.5)


def test_only_shared_points_are_kept():
    first, second = on_same_points([rows("a", [1, 2, 3]).head(2), rows("a", [4, 5, 6]).tail(2)])
    assert (first["predicted"].to_list(), second["predicted"].to_list()) == ([202], [205])


def test_each_person_gets_their_best_seed():
    seeds = [pl.concat([rows("a", [1]), rows("b", [9])]), pl.concat([rows("a", [2]), rows("b", [3])])]
    assert best_seeds(seeds, ["a", "b", "stranger"]) == {"a": 0, "b": 1, "stranger": 1}


def test_a_study_scores_as_train_does_and_skips_what_is_finished(no_page, caplog):
    caplog.set_level("INFO", "bgforecast")
    file = written(matrix={"model": ["linear"], "inputs.history_min": [30, 60]})
    metrics = study(file)
    alone = train(configure(None, TINY, "model=linear")).metrics["horizons"]["60"]
    found = entries(metrics, column=1)
    assert found["linear, history_min=60"]["mean"] == pytest.approx(alone["rmse"], rel=1e-5)
    assert found["linear, history_min=60"]["pooled"] == pytest.approx(alone["rmse_pooled"], rel=1e-5)
    assert found["persistence"]["mean"] == pytest.approx(alone["persistence_rmse"])

    def to_run(*overrides):
        caplog.clear()
        again = study(file, *overrides)
        return sum(line.startswith("[") for line in caplog.messages), again

    assert to_run() == (0, metrics)
    cell = next(Path("out/studies/design/.bgforecast/cells").glob("*.parquet"))
    cell.write_bytes(cell.read_bytes()[:-20])
    assert to_run() == (1, metrics)
    assert [to_run(change)[0] for change in ("unit=mmol/L", "seeds=2", "simulation.seed=1")] == [0, 2, 2]


def test_rows_meet_on_the_same_points_and_a_leak_is_labelled_everywhere():
    cohort = simulate(3, 4, sensor_min=15)
    names = {"1": "<script>", "2": "2", "3": "3"}
    cohort.readings.select(pl.col("subject").replace(names), "time", "glucose").write_csv("Jane Doe.csv")
    table = {"title": "Sensors", "rows": {"sensor": "all"}, "against": ["real"], "by_person": True, "parkes": ["drawn"]}
    levels = {"real": {}, "drawn": {"split.interpolate": True}}
    file = written({"model": "linear", "score.horizon_min": 30}, matrix={"sensor": levels}, tables=[table])
    result = CliRunner().invoke(app, ["study", file, "--data", "Jane Doe.csv", "--out", "o", "--unit", "mmol/L"])
    found = entries(json.loads(Path("o/metrics.json").read_text()))
    assert 0 < found["drawn"]["points"] == found["real"]["points"] <= cohort.readings.height / 5
    assert f"{found['real']['mean'] / 18.016:.3f} ±" in result.stdout
    assert "LEAKY" in next(line for line in result.stdout.splitlines() if line.strip().startswith("drawn"))
    page = Path("o/report.html").read_text()
    assert all("LEAKY" in part.partition("</table>")[0] for part in page.split("<table>")[1:-1])
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "Jane" not in page + Path("o/metrics.json").read_text()


def test_the_best_level_is_chosen_on_validation_data(no_page):
    table = {"title": "Ridge", "rows": {"network.penalty": "best", "label": "ridge"}}
    metrics = study(written({"model": "linear"}, matrix={"network.penalty": [1e9, 10.0]}, tables=[table]))
    assert entries(metrics)["ridge"]["chosen"] == "penalty=10.0"


def test_the_best_seed_is_each_persons_best_on_validation_data(no_page):
    table = {
        "title": "Seeds",
        "where": {"model": "rnn", "score.metric": "mae"},
        "rows": {"score.seeds": ["mean", "best"]},
    }
    table["columns"] = {"score.part": ["validation", "test"]}
    metrics = study(written(NETWORK, seeds=3, matrix={"model": ["rnn"]}, tables=[table]))
    validation, test = entries(metrics, column=0), entries(metrics, column=1)
    for subject, errors in validation["mean"]["people"].items():
        assert test["best"]["people"][subject] == pytest.approx([test["mean"]["people"][subject][np.argmin(errors)]])


def test_fine_tuning_cells_share_one_population_fit(no_page, monkeypatch):
    epochs = []
    real = requests.fit_alone

    def watched(request):
        request.hooks.on_epoch = lambda name, *_: epochs.append(name)
        real(request)

    monkeypatch.setattr(requests, "fit_alone", watched)
    tuned = {f"{days} d": {"training.mode": "finetune", "training.last_days": days} for days in (1, 2)}
    together = study(written(NETWORK, matrix={"mode": {"population": {}, **tuned}}))
    assert (epochs.count(""), epochs.count("own0")) == (1, 2)
    alone = study(written(NETWORK, matrix={"mode": {"2 d": tuned["2 d"]}}), "out=alone")
    assert entries(alone)["2 d"] == entries(together)["2 d"]


def test_a_person_with_too_little_data_is_skipped_and_the_others_are_fitted_alone(no_page):
    readings = simulate(2, 4).readings.select("subject", "time", "glucose")
    pl.concat([readings, readings.head(3).with_columns(subject=pl.lit("brief"))]).write_csv("data.csv")
    file = written({"data": "data.csv"}, matrix={"model": ["linear"]}, people="each")
    metrics, alone = study(file), study(file, "subjects=[2]", "people=together")
    assert ([each["cell"] for each in metrics["skipped"]], metrics["failures"]) == (
        ["linear, seed 0, person brief"],
        [],
    )
    assert entries(metrics)["linear"]["incomplete"]
    assert entries(metrics)["linear"]["people"]["2"] == entries(alone)["linear"]["people"]["2"]


def test_only_runs_a_part():
    tables = plan_tables(load_study("martinez", "only.split=split in time"))
    assert [(table.columns, len(table.rows)) for table in tables] == [(["split in time"], 7), (["split in time"], 2)]


def test_a_dotted_factor_does_not_hide_a_plain_one():
    design = load_study("marx", "only.network=[RNN]", "only.network.heads=[heads=4]")
    assert design.only == {"network": ["RNN"], "network.heads": ["heads=4"]}


def test_tables_are_chosen_by_name_or_group_and_combine_with_only():
    tables = [
        {"name": "main.day", "title": "Day", "rows": {"model": ["linear", "persistence"]}},
        {"name": "main.night", "title": "Night", "rows": {"model": "linear"}},
        {"title": "The LSTM (table 2)", "rows": {"model": "lstm"}},
        {"title": "The LSTM (table 2)", "rows": {"model": "lstm"}},
    ]
    file = written({"network.hidden": 4}, matrix={"model": ["linear", "persistence", "lstm"]}, tables=tables)

    def planned(*overrides):
        return {each.table.name: each.rows for each in plan_tables(load_study(file, *overrides))}

    assert list(planned()) == ["main.day", "main.night", "the-lstm-table-2", "the-lstm-table-2-2"]
    assert planned("tables=main", "only.model=linear") == {"main.day": ["linear"], "main.night": ["linear"]}
    assert list(planned("tables=[main.night,the-lstm-table-2]")) == ["main.night", "the-lstm-table-2"]
    with pytest.raises(InputError, match="Did you mean 'main'"):
        planned("tables=mai")
    with pytest.raises(InputError, match=r"Did you mean 'network\.hidden'"):
        planned("tables=main", "network.hiden=3")


def test_a_failed_cell_is_reported_and_the_rest_are_scored():
    file = written({"model": "linear", "score.horizon_min": 30}, matrix={"network.penalty": [1.0, -1.0]})
    result = CliRunner().invoke(app, ["study", file, "--out", "o"])
    assert result.exit_code == 1
    found = entries(json.loads(Path("o/metrics.json").read_text()))
    assert found["penalty=1.0"]["mean"] < found["persistence"]["mean"]
    assert found["penalty=-1.0"]["mean"] is None
    assert "network.penalty must be above 0" in Path("o/report.html").read_text()


@pytest.mark.parametrize(
    ("design", "override", "message"),
    [
        ({"matrix": {"model": ["lstn"]}}, "seeds=1", "Did you mean 'lstm'"),
        ({"matrix": {"model": []}}, "seeds=1", "needs a list of values"),
        ({"matrix": {"model": ["lstm"]}, "sedes": 2}, "seeds=1", "Did you mean 'seeds'"),
        ({"matrix": {"model": ["lstm", "linear"]}}, "network.hiden=3", "Did you mean 'network.hidden'"),
        ({"matrix": {"model": ["lstm"]}}, "training.epoch=3", "Did you mean 'training.epochs'"),
        ({"matrix": {"model": ["lstm"]}}, "score.horizon_min=45", "does not forecast 45 minutes"),
        ({"matrix": {"simulation.seed": [1, 2]}}, "seeds=1", "cannot vary"),
        ({"matrix": {"model": ["lstm"]}, "tables": [{"title": "t", "rows": {"model": "gru"}}]}, "seeds=1", "level"),
        ({"matrix": {"inputs.past": [["bolos"]]}}, "seeds=1", "Did you mean 'bolus'"),
        ({"matrix": {"seed": [1]}, "model": "lstm"}, "seeds=1", "under `settings`"),
        ({"matrix": {"model": ["lstm"]}}, "quick=true", "no `quick` setting"),
        ({"model": "lstm"}, "seeds=1", "is not a study"),
    ],
)
def test_mistakes_are_refused_before_any_work(design, override, message):
    with pytest.raises(InputError, match=message):
        study(written(**design), override)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "fits"),
    [
        ("mohebbi", 1 + 3 * 3),
        # Tables 11, 5, 6, 7, 8 and 12. Ten seeds.
        ("beauchamp", 10 * (4 * 2 * 2 + 2 + 1 + 4 + 2 + 3 * 5)),
        ("martinez", 8 * 2 * 10),
        # Figure 4's networks; the deep heads; table 3's others (8 recurrent, 2 TFTs, linear and ridge); the
        # interpolated ones. Three seeds.
        ("marx", 3 * (6 * 7 * 4 + 4 * 4 + 5 * 8 * 4 + 6 * (2 * 16 + 2) + 4 + 1)),
    ],
)
def test_the_full_studies_have_the_papers_size(name, fits):
    planned = [entry for table in plan_tables(load_study(name)) for entry in table.entries.values()]
    assert len({c.model_dump_json() for e in planned for seeds in e.candidates.values() for c in seeds}) == fits


SHRUNK = {"training.epochs": 1, "finetune.epochs": 1, "network.hidden": 2, "tracking.enabled": False, "quick": True}


def test_tiny_mohebbi():
    small = {"simulation.subjects": 3, "simulation.days": 4, "split.test_days": 1, "network.max_p": 2}
    metrics = study("experiments/mohebbi.yaml", SHRUNK, small, "network.max_q=1")
    found = entries(metrics, column=1)
    assert not metrics["failures"]
    assert len({entry["points"] for entry in found.values()}) == 1
    assert found["ARIMA"]["mean"] < found["persistence"]["mean"]
    assert found["ARIMA"]["published"] == pytest.approx(1.2158 * 18.016)
    assert "(1.216)" in Path("out/studies/mohebbi/report.html").read_text()


def test_tiny_marx(no_page):
    metrics = study("marx", SHRUNK, {"simulation.subjects": 2, "simulation.days": 4, "inputs.history_min": 20})
    assert (metrics["data"]["format"], metrics["simulated"], metrics["failures"]) == ("camp", True, [])
    day = entries(metrics, 2)
    night = entries(metrics, 3)
    assert day["ridge"]["mean"] < day["persistence"]["mean"]
    assert night["TFT+"]["points"] / day["TFT+"]["points"] == pytest.approx(0.5, abs=0.1)
    assert sum(entries(metrics, 7)["RNN+"]["parkes"].values()) == pytest.approx(1)


def test_tiny_martinez(no_page):
    metrics = study("martinez", SHRUNK, {"simulation.subjects": 2, "simulation.days": 2, "inputs.history_min": 20})
    random, in_time = metrics["tables"][0]["columns"]
    assert (len(metrics["cells"]), metrics["failures"]) == (8 * 2 * 2, [])
    assert [{entry["leaky"] for entry in each["entries"].values()} for each in (random, in_time)] == [{True}, {False}]
    assert random["tests"]["anova"]["df"] == [6, 7]


def test_tiny_beauchamp(no_page):
    small = {"simulation.subjects": 2, "simulation.days": 10, "network.state": 2, "training.mode": "population"}
    metrics = study("beauchamp", SHRUNK, small, "recommend.min_events=1", "only.horizon=[30 min,90 min]")
    assert (metrics["data"]["format"], metrics["failures"]) == ("ohio", [])
    tables = {table["title"]: table for table in metrics["tables"]}
    bolus = tables["Bolus given carbs (table 11)"]["columns"][0]
    assert bolus["quantity"] == "U"
    assert bolus["entries"]["carb ratio"]["mean"] < bolus["entries"]["global average"]["mean"]
    assert bolus["entries"]["recent ratio"]["mean"] < bolus["entries"]["global average"]["mean"]
    assert "recent ratio" in {pair["against"] for pair in bolus["differences"]}
    assert bolus["entries"]["global average"]["published"] == 3.00
    assert tables["Meal anchoring, carbs (table 5)"]["columns"][0]["part"] == "validation"
    *horizons, average = (column["entries"]["all horizons, mean"] for column in metrics["tables"][-1]["columns"])
    assert average["mean"] == pytest.approx(np.mean([entry["mean"] for entry in horizons]))


def test_the_night_runs_from_19_00_to_06_55(no_page):
    # Glucose is flat but for two steps a day, which the forecasts made at 07:00 and at 18:55 miss.
    times = pl.datetime_range(datetime(2024, 1, 1), datetime(2024, 1, 6), "5m", closed="left", eager=True)
    raised = ~times.dt.time().is_between(time(7, 5), time(18, 55))
    pl.DataFrame({"time": times, "glucose": 100 + 50 * raised.cast(int)}).write_csv("data.csv")
    settings = {"data": "data.csv", "model": "persistence", "inputs.horizons_min": [5], "score.horizon_min": 5}
    metrics = study(written(settings, matrix={"score.night": [False, True]}))
    whole, night = (entries(metrics, column=column)["persistence"] for column in (0, 1))
    assert (whole["points"], night["points"]) == (287, 143)
    assert (whole["mean"], night["mean"]) == (pytest.approx((2 * 50**2 / 287) ** 0.5), 0)


def test_a_persons_cell_outlasts_a_change_to_someone_elses_data(no_page, caplog):
    caplog.set_level("INFO", "bgforecast")
    readings = simulate(2, 3).readings.select("subject", "time", "glucose")
    readings.write_csv("data.csv")
    file = written({"data": "data.csv"}, matrix={"model": ["linear"]}, people="each")
    before = entries(study(file))["linear"]["people"]
    first, second = before
    readings.with_columns(pl.col("glucose") * pl.when(subject=second).then(1.1).otherwise(1)).write_csv("data.csv")
    after = entries(study(file))["linear"]["people"]
    assert "2 cells: 1 are finished, 1 to run." in caplog.messages
    assert after[first] == before[first]
    assert after[second] != before[second]


def test_a_persons_cell_is_found_under_the_key_of_the_whole_cohort(no_page, caplog, monkeypatch):
    caplog.set_level("INFO", "bgforecast")
    file = written(matrix={"model": ["linear"]}, people="each")
    whole = simulate(3, 4)
    with monkeypatch.context() as patch:
        patch.setattr("bgforecast.workflows.studies.matrix.identity", lambda config, _: identity(config, whole))
        before = study(file)
    after = study(file)
    assert "3 cells: 3 are finished, 0 to run." in caplog.messages
    assert before["cells"].keys().isdisjoint(after["cells"])
    assert after["tables"] == before["tables"]
