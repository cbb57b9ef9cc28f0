"""The pruner, on planted curves."""

import math

import optuna
import pytest

from bgforecast import configure
from bgforecast.workflows.tuning.pruning import Pruner, Rival, first_network_decides, trained_alike


def one_cycle(epochs, final, fall=0.1):
    """A curve that starts `fall` above its end, and loses most of that in the middle of its schedule."""
    shares = [(epoch + 1) / epochs for epoch in range(epochs)]
    return [final * (1 + fall * (1 + math.cos(math.pi * share)) / 2) for share in shares]


def rivals(*finals, epochs=10):
    return [Rival(one_cycle(epochs, final), final) for final in finals]


def stopped_after(curve, others, decides=True, warmup_epochs=2):
    pruner = Pruner(others, warmup_epochs, decides)
    return next((done for done in range(1, len(curve) + 1) if pruner.should_stop(curve[:done], len(curve))), None)


@pytest.mark.parametrize("epochs", [4, 10, 25, 60])
@pytest.mark.parametrize("rival_epochs", [3, 10, 40])
def test_a_better_trial_finishes_whatever_the_lengths_of_the_schedules(epochs, rival_epochs):
    assert stopped_after(one_cycle(epochs, 19.9), rivals(20.0, 20.1, 20.2, epochs=rival_epochs)) is None


def test_a_comparison_at_the_same_epoch_would_have_lost_the_longer_schedule():
    study = optuna.create_study(pruner=optuna.pruners.MedianPruner(2, 2))
    for rival in rivals(20.0, 20.1, 20.2):
        study.add_trial(optuna.trial.create_trial(value=rival.error, intermediate_values=dict(enumerate(rival.curve))))
    trial = study.ask()
    curve = one_cycle(25, 19.9)
    for epoch, error in enumerate(curve[:3]):
        trial.report(error, epoch)
    assert trial.should_prune()
    assert stopped_after(curve, rivals(20.0, 20.1, 20.2)) is None


@pytest.mark.parametrize("epochs", [6, 10, 25, 60])
def test_a_poor_trial_is_stopped_at_about_the_same_share_of_any_schedule(epochs):
    done = stopped_after(one_cycle(epochs, 21.0), rivals(20.0, 20.1, 20.2))
    assert 0.5 <= done / epochs <= 0.7


def test_a_slow_starter_finishes():
    assert stopped_after(one_cycle(10, 19.8, fall=0.2), rivals(20.0, 20.1)) is None


def test_a_hopeless_trial_is_stopped_after_the_warm_up_and_never_in_its_last_epoch():
    assert stopped_after([40.0] * 10, rivals(20.0, 20.1)) == 3
    assert stopped_after([40.0] * 10, rivals(20.0, 20.1), warmup_epochs=5) == 6
    assert stopped_after([40.0] * 3, rivals(20.0, 20.1)) is None
    assert stopped_after([40.0] * 10, rivals(20.0)) is None


def test_nothing_is_pruned_where_early_errors_did_not_predict_the_final_ones():
    curves = [one_cycle(10, final) for final in (20.0, 20.1, 20.2, 20.3)]
    in_order = [Rival(curve, error) for curve, error in zip(curves, (19.0, 19.1, 19.2, 19.3), strict=True)]
    shuffled = [Rival(curve, error) for curve, error in zip(curves, (19.2, 19.0, 19.3, 19.1), strict=True)]
    for decides in (True, False):
        assert stopped_after([40.0] * 10, in_order, decides) == 3
        assert stopped_after([40.0] * 10, shuffled, decides) is None
    assert stopped_after([40.0] * 10, in_order[:3], decides=False) is None


def test_a_blend_and_a_fine_tuned_model_are_more_than_their_first_network():
    models = (["model=lstm"], ["model=hybrid"], ["model=lstm", "training.mode=finetune"], ["task=recommend"])
    assert [first_network_decides(configure(None, *settings)) for settings in models] == [True, False, False, False]


def test_rivals_are_those_that_go_on_alike_after_their_first_network():
    changes = ("training.steps=99", "network.hidden=4", "training.ensemble=3", "training.schedule=constant")
    plain = configure(None, "model=lstm")
    alike = [trained_alike(plain, configure(None, "model=lstm", change)) for change in changes]
    assert alike == [True, True, False, False]
