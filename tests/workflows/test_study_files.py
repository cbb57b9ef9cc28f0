"""The shipped studies resolve to the settings that their papers state."""

from functools import cache

import pytest
from torch import nn

from bgforecast import configure
from bgforecast.config.resolve import EXPERIMENTS, flatten
from bgforecast.config.study import load_study
from bgforecast.networks.base import Shapes
from bgforecast.networks.recurrent import Recurrent
from bgforecast.workflows.jobs import recommend
from bgforecast.workflows.studies.plan import plan_tables

# Planning all of a study takes seconds.
ONLY = {"marx": ("only.network=[LSTM,TFT,linear]", "only.horizon=[30 min]"), "beauchamp": ("only.model=[LSTM]",)}


@cache
def tables(study):
    return plan_tables(load_study(study, "seeds=1", *ONLY.get(study, ())))


def candidates(study, table, row):
    """The flat settings of each fit behind a row's first column."""
    planned = tables(study)[table]
    entry = planned.entries[row, planned.columns[0]]
    return [flatten(config.model_dump(mode="json")) for (config,) in entry.candidates.values()]


def assert_has(settings, section, **stated):
    assert {name: settings[f"{section}.{name}"] for name in stated} == stated


def test_mohebbi():
    (lstm,) = candidates("mohebbi", 0, "fine-tuned LSTM")
    assert_has(lstm, "network", hidden=64, layers=2, bidirectional=True, head=[64])
    assert_has(lstm, "inputs", history_min=120, past=[], context=[], static=[])
    assert_has(lstm, "training", output="autoregressive", loss="rmse", optimizer="radam", batch_size=64, ensemble=3)
    assert_has(lstm, "training", stride_min=20, schedule="plateau", plateau_patience=10, patience=20, momentum=0.9)
    assert_has(lstm, "training", mode="finetune", last_days=7)
    assert_has(lstm, "finetune", optimizer="sgd", learning_rate=1e-3)
    assert_has(lstm, "split", kind="people", test=15 / 50, validation=5 / 50, test_days=7)
    assert_has(lstm, "split", record_days=14, min_coverage=0.7)
    assert_has(lstm, "training", complete_windows=True)
    (arima,) = candidates("mohebbi", 0, "ARIMA")
    assert_has(arima, "network", max_p=24, max_q=24, max_d=4, interpolate=True)
    assert_has(arima, "training", all_own_days=True, complete_windows=False)


def test_marx():
    sizes = candidates("marx", 2, "LSTM+")
    assert {(each["network.layers"], each["network.hidden"]) for each in sizes} == {(3, 16), (3, 32), (5, 16), (5, 32)}
    day = sizes[0]
    assert_has(day, "network", fusion="both")
    assert_has(day, "inputs", history_min=120, static="camp-11", context=[])
    assert_has(day, "training", loss="mse", optimizer="adam", learning_rate=1e-3, weight_decay=1e-3)
    assert_has(day, "training", batch_size=256, epochs=200)
    assert_has(day, "split", kind="last-days", test_days=1, validation_days=1, day_start_hour=7, interpolate=False)
    assert_has(day, "split", record_days=6)
    assert_has(
        day, "inputs", past=["bolus", "long_acting", "activity:start", "carbs.fast", "carbs.slow", "carbs.mixed"]
    )
    assert_has(candidates("marx", 3, "LSTM+")[0], "inputs", history_min=12 * 60)
    assert_has(candidates("marx", 2, "linear")[0], "network", trained=True)


def layer_sizes(module):
    return [(layer.in_features, layer.out_features) for layer in module.modules() if isinstance(layer, nn.Linear)]


@pytest.mark.parametrize(
    ("table", "row", "stated"),
    [
        (2, "LSTM", [(16, 1)]),
        (1, "none, deep head", [(16, 32), (32, 16), (16, 1)]),
        # Two networks for the first states, one from 11 features through 22 to 2, and the head of 2h and h.
        (2, "LSTM+", [*[(11, 16), (16, 16)] * 2, (11, 22), (22, 2), (16 + 2, 32), (32, 16), (16, 1)]),
    ],
)
def test_marxs_dense_layers(table, row, stated):
    smallest = candidates("marx", table, row)[0]
    options = {name: smallest[f"network.{name}"] for name in ("hidden", "layers", "fusion", "head")}
    shapes = Shapes(steps=24, channels=7, context=0, static=11, people=14, horizons=1)
    assert layer_sizes(Recurrent(shapes, "lstm", **options)) == stated


def test_marxs_tft():
    grid = candidates("marx", 2, "TFT+")
    searched = ("network.hidden", "network.heads", "network.dropout", "training.batch_size")
    assert [sorted({each[name] for each in grid}) for name in searched] == [[64, 128], [2, 4], [0.2, 0.4], [32, 256]]
    for tft in (grid[0], flatten(configure(EXPERIMENTS / "spaces/marx-tft.yaml").model_dump(mode="json"))):
        assert_has(tft, "network", selection="lim", point_output=False)
        assert_has(tft, "training", gradient_clip=0.1, monitor="loss", min_gain=1e-4, patience=5, epochs=50)


def test_martinez():
    (lstm,) = candidates("martinez", 0, "7 profiles, food curve")
    curves = ["acceleration", "bolus:profile-lispro", "long_acting:profile-nph", "calories:food"]
    assert_has(lstm, "inputs", history_min=120, horizons_min=[60], past=curves, context=[])
    assert_has(lstm, "training", loss="rmse", batch_size=16, epochs=150, patience=150, keep_weights="last")
    assert_has(lstm, "split", kind="random", validation=0.2, test=0.2)
    shapes = Shapes(steps=24, channels=4, context=0, static=0, people=1, horizons=1)
    network = Recurrent(shapes, lstm["model"], hidden=lstm["network.hidden"], head=lstm["network.head"])
    # The paper counts 13,664 weights in the LSTM and 57 after it. PyTorch has a second bias for each of four gates.
    assert sum(weight.numel() for weight in network.parameters()) == 13_664 + 57 + 4 * 56


def test_beauchamp():
    (lstm,) = candidates("beauchamp", 0, "LSTM, mean")
    assert_has(lstm, "network", state=32, hidden=64)
    assert_has(lstm, "recommend", averages="all", anchor_meals=True, horizons_min=list(range(30, 91, 5)))
    assert_has(lstm, "training", mode="finetune", loss="mse", optimizer="adam", learning_rate=1e-3)
    assert_has(lstm, "split", kind="last-days", test_days=10, validation_days=10)
    assert lstm["training.patience"] == lstm["finetune.patience"] == 10
    assert_has(lstm, "recommend", same_people=True, min_logged_events=0)
    (without_bolus,) = candidates("beauchamp", 1, "LSTM, mean")
    assert_has(without_bolus, "recommend", min_logged_events=50)
    assert_has(without_bolus, "network", state=16, hidden=32)


@pytest.mark.parametrize(
    ("scenario", "examples", "table_9", "table_10"),
    [
        ("carbs", "inertial", [3, 0.1], [5, 2, 0.3]),
        ("carbs", "unrestricted", [3, 0.1], [3, 3, 0.3]),
        ("bolus", "inertial", [3, 0.0], [5, 4, 0.2]),
        ("bolus", "unrestricted", [2, 0.3], [4, 4, 0.2]),
        ("bolus-given-carbs", "inertial", [2, 0.2], [5, 4, 0.5]),
        ("bolus-given-carbs", "unrestricted", [2, 0.5], [3, 5, 0.2]),
    ],
)
def test_beauchamps_sizes(scenario, examples, table_9, table_10):
    def sizes(model, *names):
        config = configure(None, {"model": model, "scenario": scenario, "recommend.examples": examples})
        return [recommend.complete(config).network[name] for name in names]

    assert sizes("lstm", "layers", "dropout") == table_9
    assert sizes("nbeats", "blocks", "layers", "dropout") == table_10
