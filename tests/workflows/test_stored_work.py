"""What version 0.1.0 stored is taken up where its result still holds, and nowhere else."""

import json
import shutil
from pathlib import Path

import optuna
import pytest

import bgforecast
from bgforecast import configure
from bgforecast.config import Config
from bgforecast.config.sections import TrainingSettings
from bgforecast.tasks.fitting import FitHooks
from bgforecast.workflows import identity as identities
from bgforecast.workflows.identity import identity
from bgforecast.workflows.jobs import forecast, job_for, recommend
from bgforecast.workflows.mlflow_store import open_store, tracking_uri
from bgforecast.workflows.output import Output
from bgforecast.workflows.tuning import run as tuning
from tests.workflows.stored import make

STORED = json.loads((make.HERE / "results.json").read_text())
# The models that give another result today than they did then, with the same command.
CHANGED = {"forecast/hybrid", "recommend/corrector"}
# The settings with which they give the result that they gave then.
FORMER_DEFAULTS = {
    "forecast/hybrid": {
        "training": {"pretrained": False, "steps": 2100},
        "network.learn_lows": False,
        "inputs.context": "auto",
    },
    "recommend/corrector": {"recommend.regression": False, "network.min_slope": 0.1, "finetune.learning_rate": 0.002},
}
UNTRACKED = "tracking.enabled=false"


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "data.csv"
    make.write_data(path)
    return bgforecast.read(path)


@pytest.fixture
def fitted(monkeypatch):
    """The configs that are fitted from now on."""
    configs = []
    for job in (forecast, recommend):

        def training(config, *more, real=job.training):
            configs.append(config)
            return real(config, *more)

        monkeypatch.setattr(job, "training", training)
    return configs


def complete(name, *overrides):
    task, model = name.split("/")
    settings = make.FORECAST if task == "forecast" else make.RECOMMEND
    return job_for(task).complete(configure(None, settings, {"model": model}, *overrides))


def runs_by_id():
    client, experiment = open_store(tracking_uri(), "bgforecast")
    return {run.info.run_id: run for run in client.search_runs([experiment])}


def children(runs, name):
    (parent,) = (run_id for run_id, run in runs.items() if run.info.run_name.startswith(name))
    return [run for run in runs.values() if run.data.tags.get("mlflow.parentRunId") == parent]


def test_only_the_models_that_have_changed_have_another_identity(cohort):
    assert {name for name in STORED if identity(complete(name), cohort) != STORED[name]["identity"]} == CHANGED
    for name, settings in FORMER_DEFAULTS.items():
        assert identity(complete(name, settings), cohort) == STORED[name]["identity"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(STORED) - CHANGED | set(FORMER_DEFAULTS)))
def test_a_model_with_its_old_identity_gives_its_old_result(cohort, name):
    """If this fails, either undo the change, or raise the model's revision in identity.py and add it to CHANGED."""
    config = complete(name, FORMER_DEFAULTS.get(name, {}))
    job = job_for(config.task)
    data = job.prepare(config, cohort)
    error = job.validation_error(job.fit(config, data, FitHooks()), data)
    assert error == pytest.approx(STORED[name]["validation_error"], rel=1e-3)


def test_a_later_setting_counts_only_when_it_is_used(cohort, monkeypatch):
    class Training(TrainingSettings):
        warmup: int = 0

    class Later(Config):
        training: Training = Training()
        shuffle: bool = False

    def later(training=None, network=None, **more):
        settings = complete("forecast/lstm").model_dump() | more
        settings["training"] |= training or {}
        settings["network"] |= {"skip": False} | (network or {})
        return identity(Later.model_validate(settings), cohort)

    monkeypatch.setattr(bgforecast, "__version__", "7.0")
    real = identities._signature_defaults
    monkeypatch.setattr(identities, "_signature_defaults", lambda *model: real(*model) | {"skip": False})
    assert later() == STORED["forecast/lstm"]["identity"]
    assert len({later(), later({"warmup": 1}), later(network={"skip": True}), later(shuffle=True)}) == 4
    monkeypatch.setitem(identities._REVISIONS, ("forecast", "lstm"), 1)
    assert later() != STORED["forecast/lstm"]["identity"]


def test_an_edited_model_of_the_users_has_another_identity(cohort, monkeypatch):
    found = set()
    for digest in ("before", "after"):
        monkeypatch.setattr(identities, "code_digest", lambda *_, digest=digest: digest)
        found.add(identity(complete("forecast/lstm"), cohort))
    assert len(found) == 2


def test_checkpoints_follow_the_starting_weights_and_not_their_path_or_the_unit(
    cohort, fit_forecaster, tmp_path, monkeypatch
):
    def keep(_, key):
        raise KeyError(key)

    def checkpoints(*overrides):
        with pytest.raises(KeyError) as stopped:
            bgforecast.train(configure(None, make.FORECAST, "model=gru", UNTRACKED, *overrides))
        return stopped.value.args[0]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Output, "checkpoints", keep)
    make.write_data("data.csv")
    fit_forecaster(cohort, "gru", make.FORECAST)[0].save(Path("start"))
    first = checkpoints("training.init_from=start")
    shutil.copytree("start", "run/model")
    assert checkpoints("training.init_from=run", "unit=mmol/L", "tracking.run_name=again") == first
    fit_forecaster(cohort, "gru", make.FORECAST, "seed=1")[0].save(Path("start"))
    assert checkpoints("training.init_from=start") != first


def test_work_from_the_shipped_weights_is_not_reused_when_others_are_shipped(
    cohort, fit_forecaster, new_store, tmp_path, monkeypatch
):
    monkeypatch.setattr("bgforecast.models.storage.SHIPPED", tmp_path / "shipped")
    found = set()
    for seed in (0, 1):
        fit_forecaster(cohort, "gru", make.FORECAST, {"seed": seed})[0].save(tmp_path / "shipped")
        found.add(identity(complete("forecast/hybrid", "training.pretrained=true"), cohort))
        found.add(identity(complete("forecast/gru", "training.init_from=pretrained"), cohort))
    assert len(found) == 4

    monkeypatch.setattr("bgforecast.workflows.train.write_report", lambda path, *_: path.touch() or [])
    make.write_data("data.csv")
    result = bgforecast.evaluate("pretrained", configure(None, "data=data.csv", "tracking.data_label=ward"))
    assert result.metrics["model"] == "pretrained"
    assert [run.info.run_name for run in runs_by_id().values()] == ["evaluate pretrained on ward"]


def test_a_stored_search_goes_on_from_its_trials(project, fitted, monkeypatch):
    monkeypatch.setattr(tuning, "train_into", lambda *_: tuning.Result(None, {}))
    monkeypatch.setattr(tuning, "write_tuning_report", lambda *_: [])
    before = runs_by_id()
    (name,) = optuna.get_all_study_names("sqlite:///mlruns/optuna.db")
    errors = [trial.value for trial in optuna.load_study(study_name=name, storage="sqlite:///mlruns/optuna.db").trials]
    search = bgforecast.tune(configure(None, make.SEARCH, "tune.trials=3")).metrics["tuning"]
    assert (search["study"], [trial["error"] for trial in search["trials"][:2]]) == (name, errors)
    assert [config.network["hidden"] for config in fitted] == [4]
    after = runs_by_id()
    assert all(after[run_id].data.metrics == run.data.metrics for run_id, run in before.items())
    assert len(after) == len(before) + 2
    assert sorted(run.data.tags["trial"] for run in children(after, "tune lstm")) == ["0", "1", "2"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "task"), [("forecasters", "forecast"), ("recommenders", "recommend")])
def test_a_stored_study_fits_only_the_models_that_have_changed(project, fitted, monkeypatch, name, task):
    monkeypatch.setattr("bgforecast.workflows.studies.run.write_study_report", lambda path, *_: path.touch() or [])
    models = make.STUDIES[name]["matrix"]["model"]
    changed = [model for model in models if f"{task}/{model}" in CHANGED]
    before = runs_by_id()
    stored = files(f"out/studies/{name}")
    metrics = bgforecast.study(f"{name}.yaml")
    assert ([config.model for config in fitted if config.model in models], metrics["failures"]) == (changed, [])
    assert stored <= files(f"out/studies/{name}")
    after = runs_by_id()
    assert len(after) == len(before) + 1 + len(changed)
    assert {run.data.tags["cell"] for run in children(after, f"{name} on ")} == set(metrics["cells"])


@pytest.mark.slow
def test_a_stored_cell_gets_a_later_baseline_as_a_new_cell_would(project, monkeypatch):
    monkeypatch.setattr("bgforecast.workflows.studies.run.write_study_report", lambda path, *_: path.touch() or [])
    Path("lstm.yaml").write_text(Path("recommenders.yaml").read_text().replace(', "corrector"', ""))
    stored, new = (
        bgforecast.study("lstm.yaml", UNTRACKED, f"out={out}")["tables"][0]["columns"][0]["entries"]
        for out in ("out/studies/recommenders", "new")
    )
    assert stored["recent ratio"]["people"] == new["recent ratio"]["people"]


def files(out):
    return set(Path(out).rglob("*.parquet"))
