import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from pytorch_lightning import Trainer
from scipy import stats

import bgforecast
from bgforecast import InputError, configure
from bgforecast.evaluation.recommender_scores import target_response
from bgforecast.reports.recommend import sections
from bgforecast.signals.meal_bolus_log import SCENARIOS
from bgforecast.simulation.layouts import write_layout
from bgforecast.tasks.fitting import FitHooks
from bgforecast.workflows.jobs import recommend as job

QUIET = ("tracking.enabled=false", "trainer.enable_progress_bar=false")
BRIEF = ("training.epochs=1", "finetune.epochs=1", "recommend.seeds=1", "recommend.min_events=1")


def fitted(cohort, *settings):
    config = job.complete(configure(None, "task=recommend", *QUIET, *settings))
    data = job.prepare(config, cohort)
    return job.fit(config, data, FitHooks()), data


@pytest.fixture(scope="module")
def ohio(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data") / "ohio"
    write_layout(folder, "ohio", subjects=4, days=14)
    return folder


@pytest.fixture(scope="module")
def cohort(ohio):
    return bgforecast.read(ohio)


@pytest.fixture(scope="module")
def run(ohio, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    bgforecast.train(configure(None, {"task": "recommend", "data": str(ohio), "out": str(out)}, *QUIET))
    return out


@pytest.mark.parametrize("model", ["lstm", "nbeats"])
@pytest.mark.parametrize("kind", ["inertial", "unrestricted"])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_published_networks_run_on_the_ohio_layout(cohort, tmp_path, scenario, kind, model):
    settings = (f"model={model}", f"scenario={scenario}", f"recommend.examples={kind}", *BRIEF)
    trained, data = fitted(cohort.select(cohort.ids[1:3]), *settings)
    table = job.predictions(trained, data)
    trained.save(tmp_path)
    assert table.equals(job.predictions(bgforecast.load(tmp_path), data))
    assert table["predicted"].min() >= 0 and table["predicted"].n_unique() > 1


def test_tables_9_and_10_are_defaults_that_yield_to_the_user():
    def network(*settings):
        return job.complete(configure(None, "model=nbeats", "scenario=bolus-given-carbs", *settings)).network

    assert [network()[key] for key in ("blocks", "layers", "dropout")] == [5, 4, 0.5]
    chosen = network("recommend.examples=unrestricted", "network.dropout=0")
    assert [chosen[key] for key in ("blocks", "layers", "dropout")] == [3, 5, 0]
    assert [network("scenario=carbs-no-bolus")[key] for key in ("state", "hidden")] == [16, 32]
    with pytest.raises(InputError, match=r"recommend\.horizons_min"):
        network("inputs.horizons_min=[30]")


def test_a_run_beats_the_carb_ratio_and_its_scores_follow_from_its_rows(run):
    table = pl.read_parquet(run / "predictions.parquet")
    metrics = json.loads((run / "metrics.json").read_text())
    people = table.partition_by("subject")
    rmse = {
        column: [np.sqrt(np.mean((own[column] - own["observed"]).to_numpy() ** 2)) for own in people]
        for column in ("predicted", "global_average", "time_of_day", "carb_ratio", "recent_ratio")
    }
    scores = metrics["scores"]
    for column, values in rmse.items():
        assert scores[column.replace("predicted", "best")]["rmse"] == pytest.approx(np.mean(values))
    assert scores["mean"]["rmse"] == pytest.approx(np.mean([seed["rmse"] for seed in metrics["seeds"]]))
    assert len({seed["rmse"] for seed in metrics["seeds"]}) == 3
    for baseline in ("carb_ratio", "recent_ratio"):
        expected = stats.ttest_rel(rmse["predicted"], rmse[baseline], alternative="less").pvalue
        assert metrics["tests"]["best"][baseline]["rmse"]["p"] == pytest.approx(expected)
    assert scores["best"]["rmse"] < 0.9 * scores["recent_ratio"]["rmse"]
    assert list(metrics["estimates"]) == ["regression", "timely_ratio", "like_situations", "calculator"]
    for estimate in metrics["estimates"].values():
        assert estimate["difference"]["mean"] == pytest.approx(scores["best"]["rmse"] - estimate["rmse"])
    assert scores["best"]["rmse"] < 0.9 * scores["carb_ratio"]["rmse"] < 0.9 * scores["time_of_day"]["rmse"]
    assert metrics["target_response"]["wrong_sign"] == 0 > metrics["target_response"]["per_100_mgdl"]
    assert any("time alone" in warning for warning in metrics["warnings"])
    page = (run / "report.html").read_text()
    assert "changes with the target" in page and "not a medical device" in page and "Wrong sign" not in page


def test_evaluate_repeats_the_rows(run, ohio, tmp_path):
    again = bgforecast.evaluate(run / "model", configure(None, {"data": str(ohio), "out": str(tmp_path)}, *QUIET))
    assert again.predictions.equals(pl.read_parquet(run / "predictions.parquet"))


def test_best_is_chosen_on_validation(cohort):
    model, data = fitted(cohort, "training.mode=population", "training.epochs=3")

    def mae(each):
        table = job.predictions(each, data, "validation")
        miss = (pl.col("predicted") - pl.col("observed")).abs().mean()
        return table.group_by("subject", maintain_order=True).agg(miss)["predicted"].to_numpy()

    assert mae(model) == pytest.approx(np.min([mae(seed) for seed in model.seeds], axis=0))
    assert list(model.fitted.usual_error.values()) == pytest.approx(mae(model), abs=1e-3)


def test_the_test_part_changes_no_weight(cohort):
    late = pl.col("time") > cohort.readings["time"].max() - pl.duration(days=2)
    doubled = replace(cohort, events=cohort.events.with_columns(pl.col("amount") * (1 + late)))
    (one, data), (other, _) = (fitted(each, *BRIEF) for each in (cohort, doubled))
    assert job.predictions(one, data).equals(job.predictions(other, data))


@pytest.mark.parametrize("model", ["global-average", "time-of-day", "carb-ratio"])
def test_a_baseline_is_a_model_too(cohort, model, tmp_path):
    trained, data = fitted(cohort, f"model={model}")
    trained.save(tmp_path)
    table = job.predictions(bgforecast.load(tmp_path), data)
    assert table["predicted"].equals(table[model.replace("-", "_")])


@pytest.mark.parametrize(
    "settings",
    [
        ["training.mode=personal"],
        ["training.last_days=3"],
        ["split.kind=people"],
        ["split.kind=people", "split.test_days=4"],
        ["split.kind=official"],
        ["split.kind=random"],
        ["split.kind=last-days", "split.test_days=3", "split.validation_days=3"],
    ],
    ids=" ".join,
)
def test_every_split_and_mode_beats_the_average(cohort, settings):
    model, data = fitted(cohort, *BRIEF, *settings)
    metrics = job.test(model, data).metrics
    json.dumps(metrics, allow_nan=False)
    assert metrics["scores"]["best"]["rmse"] < metrics["scores"]["global_average"]["rmse"]
    assert metrics["leaky"] == ("split.kind=random" in settings)


def test_a_saved_model_is_fine_tuned_to_new_people(run):
    new = bgforecast.simulate(subjects=1, days=14, seed=5)
    model, data = fitted(new, *BRIEF, f"training.init_from={run / 'model'}")
    start = bgforecast.load(run / "model")
    assert all(map(torch.equal, model.shared.parameters(), start.shared.parameters()))
    assert list(model.own) == ["1"] and data.schema.ranges == start.schema.ranges


def test_the_wrong_sign_is_flagged(cohort):
    model, data = fitted(cohort, *BRIEF, "training.mode=population")
    model.shared.sign = 1.0
    result = job.test(model, data)
    assert target_response(model, data.examples("test"))["wrong_sign"] == 1
    assert sections(result.predictions, result.metrics, model.config)[1].blocks[0].label == "Wrong sign"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("model", "options"), [("lstm", {}), ("nbeats", {"blocks": 2})])
def test_in_a_users_own_trainer_a_network_learns_the_carb_ratio(model, options):
    data = bgforecast.RecommendDataModule(bgforecast.simulate(subjects=1, days=30), batch_size=8)
    torch.manual_seed(0)
    network = bgforecast.build_recommender(model, data.schema, state=4, layers=1, dropout=0, **options)
    task = bgforecast.RecommendTask(network, configure(None, "training.learning_rate=0.02").training)
    trainer = Trainer(max_epochs=12, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(task, data)
    assert trainer.test(task, data, verbose=False)[0]["test_rmse"] < 0.7 * np.nanstd(data.examples("test").amount)


@pytest.mark.real_data
@pytest.mark.parametrize("scenario", ["carbs", "bolus-given-carbs"])
def test_the_default_on_azt1d(real_data, scenario):
    scores = job.test(*fitted(bgforecast.read(real_data / "azt1d"), f"scenario={scenario}")).metrics["scores"]
    assert scores["best"]["rmse"] <= min(0.95 * scores["recent_ratio"]["rmse"], 0.5 * scores["time_of_day"]["rmse"])


def test_a_network_that_learned_nonsense_gives_way_to_the_regression(cohort, monkeypatch):
    def spoil(request):
        torch.nn.init.constant_(request.task.network.layers[-1].bias, 3.0)

    monkeypatch.setattr("bgforecast.tasks.requests.fit_alone", spoil)
    model, _ = fitted(cohort, *BRIEF, "training.mode=population")
    assert not model.shared.layers[-1].bias.any()


def test_a_start_without_the_regression_is_fine_tuned_without_it(cohort):
    saved = Path(__file__).parents[1] / "models" / "format1" / "recommend-corrector"
    start = bgforecast.load(saved)
    model, data = fitted(
        cohort.select(cohort.ids[:1]), *BRIEF, f"scenario={start.scenario}", {"training.init_from": str(saved)}
    )
    question = data.examples("test").question
    assert not model.config.recommend.regression
    assert torch.equal(question.estimates[:, 0], question.baselines[:, 2])
