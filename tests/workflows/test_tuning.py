import json
from contextlib import contextmanager
from pathlib import Path

import optuna
import pytest
from mlflow import MlflowClient
from typer.testing import CliRunner

from bgforecast import InputError, configure, train, tune
from bgforecast.cli import app
from bgforecast.config.resolve import EXPERIMENTS, model_names
from bgforecast.reports.tuning import tuning_text
from bgforecast.tasks.trainer import Fit
from bgforecast.workflows.jobs import forecast, job_for
from bgforecast.workflows.tuning import run
from bgforecast.workflows.tuning.noise import judge_gain
from bgforecast.workflows.tuning.space import Dimensions, first_changes_of, space_of, with_settings
from bgforecast.workflows.tuning.trial import Tried

TINY = {"simulation.subjects": 2, "simulation.days": 4, "tracking.enabled": False}
PENALTY = {"model": "linear", "tune.space": {"network.penalty": {"low": 0.1, "high": 1e5, "log": True}}}
QUICK_RNN = {"model": "rnn", "network.hidden": 4, "training.epochs": 1, "inputs.horizons_min": [30]}
MODELS = [(task, model) for task in ("forecast", "recommend") for model in model_names(task)]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


@pytest.fixture
def search(monkeypatch):
    """`tune` without the winner's training and the plots, which take most of a tiny search's time."""
    monkeypatch.setattr(run, "train_into", lambda *_: run.Result(None, {}))
    monkeypatch.setattr(run, "write_tuning_report", lambda *_: None)
    return lambda *settings, file=None: tune(configure(file, TINY, *settings)).metrics["tuning"]


@contextmanager
def counting(name, interrupt_at=None):
    calls, real = [], getattr(forecast, name)

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == interrupt_at:
            raise KeyboardInterrupt
        return real(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forecast, name, counted)
        yield calls


@pytest.fixture
def fits(monkeypatch):
    """The name and seed of each network that is trained from now on."""
    started = []
    real = Fit.run

    def counted(fit, *arguments):
        started.append((fit.name, fit.seed))
        return real(fit, *arguments)

    monkeypatch.setattr(Fit, "run", counted)
    return started


def outline(found):
    return [(trial["number"], trial["state"], trial["settings"], trial["error"]) for trial in found["trials"]]


def test_a_search_from_the_command_line():
    arguments = ["tune", "--model", "linear", "--trials", "3", "simulation.subjects=2", "simulation.days=4"]
    arguments += ["tune.space.network.penalty=[1.0,1.0e+9,-1.0]", "tune.sampler=grid", "inputs.horizons_min=[30]"]
    arguments += ["tune.storage=sqlite:///Jane Doe.db"]
    with counting("prepare") as prepared, counting("test") as tested:
        assert CliRunner().invoke(app, [*arguments[:4], "2", *arguments[5:]]).exit_code == 0
        assert (len(prepared), len(tested)) == (1, 1)
    result = CliRunner().invoke(app, [*arguments[:4], "9", *arguments[5:]])
    assert "The best of 4 trials (1 failed)" in result.stdout

    out = Path("out/tune")
    found = json.loads((out / "tuning.json").read_text())
    assert [trial["settings"]["network.penalty"] for trial in found["trials"]] == [None, 1, 1e9, -1]
    assert found["best"]["error"] == min(trial["error"] for trial in found["trials"][:3])
    assert "network.penalty must be above 0" in found["trials"][3]["failure"]
    again = train(configure(out / "config.yaml", "out=again", "tracking.enabled=false"))
    assert again.metrics["horizons"] == json.loads((out / "metrics.json").read_text())["horizons"]

    client = MlflowClient(f"sqlite:///{Path('mlruns/mlflow.db').resolve()}")
    runs = client.search_runs([client.get_experiment_by_name("bgforecast").experiment_id])
    parent = next(each for each in runs if each.info.run_name.startswith("tune linear on simulated"))
    children = [each for each in runs if "trial" in each.data.tags]
    assert {each.data.tags["mlflow.parentRunId"] for each in children} == {parent.info.run_id}
    statuses = sorted((each.data.tags["trial"], each.info.status) for each in children)
    assert statuses == [("0", "FINISHED"), ("1", "FINISHED"), ("2", "FINISHED"), ("3", "FAILED")]
    assert not any(name.startswith("test") for each in children for name in each.data.metrics)
    logged = {each.path for each in client.list_artifacts(parent.info.run_id)}
    assert {"history.png", "importance.png", "config.yaml"} <= logged
    assert "Jane" not in str([each.data for each in runs]) + (out / "tuning.html").read_text()


def test_an_interrupted_search_ends_as_an_unbroken_one_does(search):
    whole = search(PENALTY, "tune.trials=8", "tune.storage=sqlite:///other.db")
    assert len({trial["error"] for trial in whole["trials"]}) == 8
    for at in (1, 7):
        with counting("fit", interrupt_at=at), pytest.raises(KeyboardInterrupt):
            search(PENALTY, "tune.trials=8")
    with counting("fit") as fits:
        assert outline(search(PENALTY, "tune.trials=8")) == outline(whole)
        assert outline(search(PENALTY, "tune.trials=8", "unit=mmol/L")) == outline(whole)
    assert len(fits) == 2


def test_other_data_settings_or_spaces_make_other_studies(search):
    changes = ["seed=0", "simulation.seed=1", "split.test=0.3", "tune.space.network.penalty.high=10"]
    for change in changes:
        search(PENALTY, "tune.trials=1", change)
    studies = optuna.get_all_study_summaries("sqlite:///mlruns/optuna.db")
    assert [study.n_trials for study in studies] == [1] * len(changes)


def test_the_test_part_cannot_sway_the_search(search, monkeypatch):
    real = forecast.prepare

    def spoiled(*arguments):
        data = real(*arguments)
        data.windows("test").observed[:] = 400
        return data

    before = search(PENALTY, "tune.trials=3", "tune.storage=sqlite:///other.db")
    monkeypatch.setattr(forecast, "prepare", spoiled)
    assert outline(search(PENALTY, "tune.trials=3")) == outline(before)


def test_a_hopeless_trial_is_pruned(search):
    space = {"training.learning_rate": [0.01, 0.008, 1e-9]}
    settings = {
        "model": "rnn",
        "network.hidden": 4,
        "training.epochs": 4,
        "inputs.horizons_min": [30],
        "training.learning_rate": 0.01,
    }
    found = search(settings, {"tune": {"space": space, "sampler": "grid"}})
    assert [trial["state"] for trial in found["trials"]] == ["complete", "complete", "pruned"]
    pruned = optuna.load_study(study_name=found["study"], storage="sqlite:///mlruns/optuna.db").trials[2]
    assert list(pruned.intermediate_values) == [0, 1, 2]


def test_the_first_changes_that_help_add_up(search, monkeypatch):
    def planted(prepared, config, settings, rivals):
        error = 20.0
        error -= settings["inputs.context"] == ["auto", "adaptive"]
        error += settings["training.steps"] == 700
        error -= settings["inputs.history_min"] == 60
        return Tried(error, {})

    monkeypatch.setattr("bgforecast.workflows.tuning.search.run_trial", planted)
    settings = ("model=rnn", "tune.seeds=1", "tune.fixed=[network.head]")
    search(*settings, "tune.trials=2")
    found = search(*settings, "tune.trials=4")
    assert [trial["error"] for trial in found["trials"]] == [20, 19, 20, 18]
    assert "network.head" not in found["best"]["settings"]


def test_trials_share_their_fits_and_score_as_they_would_alone(search, fits):
    grid = {"tune.sampler": "grid", "tune.space": {"training.ensemble": [1, 2], "network.dropout": [0.0, 0.2]}}
    found = search(QUICK_RNN, grid)
    assert fits == [("", 0), ("", 0), ("member1", 1), ("member1", 1)]
    last = found["trials"][-1]
    alone = search(QUICK_RNN, last["settings"], {"tune.space": {}})
    assert alone["best"]["error"] == last["error"]
    assert len({trial["error"] for trial in found["trials"]}) == 4


@pytest.mark.slow
def test_the_winner_is_set_beside_other_seeds_of_the_defaults(search, fits):
    settings = QUICK_RNN | {"training.learning_rate": 1e-9, "tune.space": {"training.learning_rate": [0.01]}}
    unchecked = search(settings)
    assert (unchecked["best"]["number"], unchecked["seed_noise"]) == (1, None)
    assert "tune.seeds=3 checks" in tuning_text(unchecked, "mg/dL")
    for _ in range(2):
        found = search(settings, "tune.seeds=3")
        assert [seed for _, seed in fits] == [0, 0, 1, 2]
    by_seed = [search(settings, f"seed={seed}", "tune.trials=1")["trials"][0]["error"] for seed in range(3)]
    assert found["seed_noise"]["default_errors"] == by_seed

    found["seed_noise"] = judge_gain([20.0, 20.2, 20.4], 19.9)
    assert (found["seed_noise"]["gain"], found["seed_noise"]["sd"]) == pytest.approx((0.3, 0.2))
    assert "20.200 ± 0.200 (mean ± standard deviation), so the gain is within seed noise" in tuning_text(found, "mg/dL")
    found["seed_noise"] = judge_gain([20.0, 20.2, 20.4], 19.7)
    assert "more than seed noise" in tuning_text(found, "mg/dL")


def test_a_search_that_began_in_an_earlier_space_goes_on_in_it(search):
    earlier = {
        "network.dropout": {"low": 0.0, "high": 0.3},
        "network.head": [[64], [128], [128, 64]],
        "training.learning_rate": {"low": 1e-3, "high": 1.5e-2, "log": True},
        "training.weight_decay": {"low": 0.01, "high": 1.0, "log": True},
    }
    begun = search(QUICK_RNN, {"tune.space": earlier}, "tune.trials=1")
    resumed = search(QUICK_RNN, "tune.trials=2", "tune.seeds=1")
    assert (resumed["study"], outline(resumed)[:1]) == (begun["study"], outline(begun))
    assert resumed["trials"][1]["settings"].keys() == earlier.keys()
    fresh = search(QUICK_RNN, "tune.trials=1", "tune.storage=sqlite:///other.db")
    assert "training.ensemble" in fresh["best"]["settings"]


def test_a_search_that_is_out_of_time_stays_finished(search):
    for _ in range(2):
        assert len(search(PENALTY, "tune.minutes=1.0e-6")["trials"]) == 1


def test_a_small_space_is_tried_once_through(search):
    found = search({"model": "linear", "tune.space": {"inputs.past": [["bolus"], []], "inputs.history_min": [30]}})
    assert [trial["settings"]["inputs.past"] for trial in found["trials"]] == ["auto", ["bolus"], []]
    assert len(search({"model": "persistence"})["trials"]) == 1


def test_changed_settings_leave_the_models_own_space():
    config = forecast.complete(configure(None, "network.hidden=8", "training.epochs=1", "tune.fixed=[network.dropout]"))
    assert not {"network.hidden", "training.steps", "network.dropout"} & set(space_of(config))
    assert "training.learning_rate" in space_of(config)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("tune.space={network.penalti: [1]}", "Did you mean 'network.penalty'"),
        ("tune.space={network.penalty: {low: 2, high: 1}}", "low must be below high"),
        ("tune.space={network.penalty: []}", "a list of choices"),
        ("tune.space={split.test: [0.1, 0.2]}", "same validation points"),
        ("tune.space=space.yaml", "a file goes in CONFIG"),
        ("tune.storage=nosuch://me:secret@127.0.0.1/db", r"storage nosuch://127.0.0.1/db cannot"),
    ],
)
def test_bad_settings_are_refused(search, setting, message):
    with pytest.raises(InputError, match=message):
        search("model=linear", setting)


def test_a_search_without_a_winner_says_why_and_starts_afresh_when_mended(search):
    settings = ("model=rnn", "training.epochs=1", "tune.trials=2")
    with pytest.raises(InputError, match=r"Every trial failed.*Lightning refuses"):
        search(*settings, "trainer.accelerator=abacus")
    assert [trial["state"] for trial in search(*settings)["trials"]] == ["complete"] * 2


@pytest.mark.parametrize(("task", "model"), MODELS)
def test_every_model_has_a_space_of_valid_settings(task, model):
    config = job_for(task).complete(configure(None, {"task": task, "model": model}))
    space = space_of(config)
    for key, values in space.items():
        for value in values if isinstance(values, list) else (values.low, values.high):
            with_settings(config, {key: value})
    assert Dimensions(space, config).defaults().keys() == space.keys()
    for change in first_changes_of(config):
        searched = {key: value for key, value in change.items() if key in space}
        inside = Dimensions(space, with_settings(config, searched)).defaults()
        assert searched and inside.keys() == space.keys()


@pytest.mark.parametrize("file", sorted((EXPERIMENTS / "spaces").glob("*-*.yaml")), ids=lambda path: path.stem)
def test_the_papers_searches_run(search, file):
    tiny = {"simulation.subjects": 3, "training.epochs": 1, "network.hidden": 4, "tune.fixed": ["network.hidden"]}
    if "beauchamp" in file.name:
        tiny |= {"simulation.days": 10, "split.kind": "time", "finetune.epochs": 1}
    found = search(tiny, "tune.trials=2", "split.test_days=1", file=file)
    assert [trial["state"] for trial in found["trials"]] == ["complete"] * 2
