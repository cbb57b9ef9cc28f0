"""Fits that run side by side give what they give one after another."""

import copy

import pytest
import torch
from torch import nn
from torch.func import functional_call, stack_module_state
from torch.nn.utils import parameters_to_vector

import bgforecast
from bgforecast.tasks import requests
from bgforecast.tasks.fitting import FitHooks
from bgforecast.tasks.side_by_side import recurrent, stack, training
from bgforecast.workflows.jobs import job_for
from bgforecast.workflows.studies import run

SMALL_GRU = {
    "model": "gru",
    "network": {"hidden": 4, "head": [4]},
    "inputs": {"history_min": 30, "horizons_min": [30], "context": []},
    "training": {"epochs": 2, "batch_size": 128},
    "bands": False,
}


@pytest.fixture(scope="module")
def uneven_cohort():
    """Three people with records of different lengths, so that their epochs end at different steps."""
    cohort = bgforecast.simulate(3, 8)
    readings = cohort.readings.sort("subject", "time")
    kept = [person.head(400 + 170 * place) for place, person in enumerate(readings.partition_by("subject"))]
    return bgforecast.Cohort(kept[0].vstack(kept[1]).vstack(kept[2]), cohort.events)


@pytest.fixture
def groups(monkeypatch):
    """The number of fits in each group that ran side by side."""
    sizes = []

    def watched(group):
        sizes.append(len(group))
        training.fit_side_by_side(group)

    monkeypatch.setattr(requests, "fit_side_by_side", watched)
    return sizes


def fitted(cohort, *overrides, checkpoints=None):
    """All the weights of a model, and its scores by fit and epoch."""
    config = bgforecast.configure(None, "trainer.enable_progress_bar=false", *overrides)
    job = job_for(config.task)
    config = job.complete(config)
    curves = {}
    hooks = FitHooks(lambda name, epoch, scores: curves.update({(name, epoch): scores}), checkpoints)
    model = job.fit(config, job.prepare(config, cohort), hooks)
    networks = [network for network in (model.shared, *model.own.values()) if network is not None]
    return parameters_to_vector(nn.ModuleList(networks).parameters()).detach(), curves


@pytest.mark.parametrize("kind", [nn.RNN, nn.GRU, nn.LSTM])
@pytest.mark.parametrize("options", [{}, {"num_layers": 2, "bidirectional": True, "batch_first": True}])
def test_a_stacked_layer_has_pytorchs_outputs_and_gradients(kind, options, monkeypatch):
    monkeypatch.setattr(recurrent, "_GROUP_VALUES", 200)
    torch.manual_seed(0)
    layers = [kind(2, 5, **options) for _ in range(3)]
    sequences = torch.randn(3, 4, 4, 2, requires_grad=True)
    starts = torch.randn(3, 2, 4 if options else 1, 4, 5, requires_grad=True)

    def loss(layer, weights, sequence, start):
        outputs, last = functional_call(layer, weights, (sequence, tuple(start) if kind is nn.LSTM else start[0]))
        return (outputs * torch.arange(4.0)[:, None]).sin().sum() + last[0].cos().sum() + last[-1].square().sum()

    weights, _ = stack_module_state(layers)
    inputs = [*weights.values(), sequences, starts]
    own = [{name: weight[place] for name, weight in weights.items()} for place in range(3)]
    expected = torch.stack([loss(*each) for each in zip(layers, own, sequences, starts, strict=True)])
    mappable = recurrent.MappableRecurrent(copy.deepcopy(layers[0]))
    found = torch.vmap(loss, in_dims=(None, 0, 0, 0))(mappable, weights, sequences, starts)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(found.sum(), inputs), torch.autograd.grad(expected.sum(), inputs))


@pytest.mark.parametrize(
    "settings",
    [
        {"training": {"mode": "finetune", "ensemble": 2, "gradient_clip": 0.05}, "finetune.epochs": 2},
        {"model": "lstm", "training": {"mode": "personal", "optimizer": "radam", "keep_weights": "last"}},
        {
            "model": "drnn",
            "training": {"mode": "personal", "optimizer": "sgd", "learning_rate": 0.5, "monitor": "loss"},
            "training.epochs": 6,
            "training.schedule": "plateau",
            "training.plateau_patience": 0,
            "training.patience": 2,
        },
    ],
)
def test_forecasters_learn_what_they_learn_alone(uneven_cohort, groups, settings, monkeypatch):
    monkeypatch.setattr(training, "_MOST_AT_ONCE", 2)
    expected, expected_curves = fitted(uneven_cohort, SMALL_GRU, settings)
    assert not groups
    found, curves = fitted(uneven_cohort, SMALL_GRU, settings, "trainer.side_by_side=true")
    assert groups == ([2, 6] if "finetune.epochs" in settings else [3])
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=1e-3)
    assert curves.keys() == expected_curves.keys()
    for key, scores in curves.items():
        assert scores == pytest.approx(expected_curves[key], rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    "network",
    [
        {"model": "corrector"},
        {"model": "lstm", "network.state": 3},
        {"model": "nbeats", "network": {"state": 3, "blocks": 2}, "recommend.horizons_min": [30]},
    ],
)
def test_recommenders_learn_what_they_learn_alone(groups, network, monkeypatch):
    monkeypatch.setattr(stack, "_FEWEST_STACKED_LSTMS", 2)
    cohort = bgforecast.simulate(2, 8)
    settings = {"task": "recommend", "network.hidden": 4, "network.dropout": 0, "recommend.seeds": 1}
    schedule = {"training": {"mode": "personal", "epochs": 2, "batch_size": 8}}
    _, expected = fitted(cohort, settings, schedule, network)
    _, curves = fitted(cohort, settings, schedule, network, "trainer.side_by_side=true")
    assert groups == [2]
    assert curves.keys() == expected.keys()
    for key, scores in curves.items():
        assert scores == pytest.approx(expected[key], rel=1e-3)


def test_padding_weighs_nothing_when_horizons_are_drawn():
    data = bgforecast.RecommendDataModule(bgforecast.simulate(1, 8), "bolus-given-carbs")
    task = bgforecast.RecommendTask(bgforecast.build_recommender("nbeats", data.schema, blocks=1, dropout=0))
    batch = next(iter(data.train_dataloader()))
    batch.amount[1:] = torch.nan
    batch.amount[0, 1:] = torch.nan
    error = (task.network(batch.question)[0, 0] - batch.amount[0, 0]) / task.network.width
    assert task.loss(batch).item() == pytest.approx(task.point_losses(error).item(), rel=1e-4)


def test_stacked_networks_each_draw_their_own_horizons():
    torch.manual_seed(0)
    data = bgforecast.RecommendDataModule(bgforecast.simulate(1, 8), "bolus-given-carbs")
    task = bgforecast.RecommendTask(bgforecast.build_recommender("nbeats", data.schema, blocks=1, dropout=0))
    batch = next(iter(data.train_dataloader()))
    buffers = dict(task.named_buffers())
    losses, _ = stack.Stack(task).gradients([stack.flatten_weights(task)] * 8, [buffers] * 8, [batch] * 8)
    assert len(set(losses.tolist())) == 8
    assert losses.mean().item() == pytest.approx(task.eval().loss(batch).item(), rel=0.01)


def test_dropout_repeats_and_finished_fits_are_not_run_again(uneven_cohort, groups, tmp_path):
    settings = (SMALL_GRU, "training.mode=personal", "trainer.side_by_side=true")
    without, _ = fitted(uneven_cohort, *settings)
    first, _ = fitted(uneven_cohort, *settings, "network.dropout=0.5")
    again, _ = fitted(uneven_cohort, *settings, "network.dropout=0.5", checkpoints=tmp_path)
    (tmp_path / "fit-own1.safetensors").unlink()
    _, curves = fitted(uneven_cohort, *settings, "network.dropout=0.5", checkpoints=tmp_path)
    assert torch.equal(first, again)
    assert not torch.allclose(first, without, atol=1e-3)
    assert {name for name, _ in curves} == {"own1"}


def test_other_networks_go_one_after_another(uneven_cohort, groups):
    _, curves = fitted(uneven_cohort, SMALL_GRU, "training.mode=personal", "training.epochs=1", "inputs.past=[]",
                       "training.output=autoregressive", "trainer.side_by_side=true")  # fmt: skip
    assert len(curves) == 3
    assert not groups


@pytest.fixture
def small_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "write_study_report", lambda *_: None)
    (tmp_path / "study.yaml").write_text("{seeds: 2, people: each, matrix: {network.hidden: [3, 4]}}")
    settings = SMALL_GRU | {"network": {}, "simulation": {"subjects": 2, "days": 2}, "tracking.enabled": False}
    return lambda *overrides: bgforecast.study("study.yaml", settings, *overrides)


def means(metrics):
    return [entry["mean"] for entry in metrics["tables"][0]["columns"][0]["entries"].values()]


def test_a_studys_seeds_and_people_go_side_by_side(small_study, groups):
    together = small_study("trainer.side_by_side=true", "out=together")
    assert groups == [4, 4]
    assert means(together) == pytest.approx(means(small_study("out=alone")), rel=1e-4)


def test_one_cells_failure_spares_those_beside_it(small_study, monkeypatch):
    def diverge(group):
        raise bgforecast.InputError("diverged")

    def alone(request, fit_alone=requests.fit_alone):
        return diverge([]) if request.seed == 1 else fit_alone(request)

    monkeypatch.setattr(requests, "fit_side_by_side", diverge)
    monkeypatch.setattr(requests, "fit_alone", alone)
    metrics = small_study("trainer.side_by_side=true", "only.network.hidden=[hidden=3]")
    assert len(metrics["cells"]) == 4
    assert ["seed 1" in failure["cell"] for failure in metrics["failures"]] == [True, True]
