"""The driver's side of a search: it asks Optuna for trials, and tells it and MLflow how they went."""

import itertools
import logging
import math
import time
from functools import partial
from typing import Any

import optuna
from optuna.storages import RDBStorage
from optuna.trial import FrozenTrial, Trial, TrialState

from bgforecast.config import Config
from bgforecast.config.tune import DEFAULT_MINUTES, DEFAULT_TRIALS
from bgforecast.errors import InputError
from bgforecast.reports.numbers import count
from bgforecast.workflows.child_runs import Child, Children, error_text, for_workers
from bgforecast.workflows.run_names import run_name, settings_text
from bgforecast.workflows.tracking import Run
from bgforecast.workflows.tuning.pruning import Rival, trained_alike
from bgforecast.workflows.tuning.space import Dimensions, with_settings
from bgforecast.workflows.tuning.trial import run_trial
from bgforecast.workflows.workers import Work, Workers, run_tasks
from bgforecast.workflows.workers.outcome import Outcome

_log = logging.getLogger(__name__)

_RANDOM_TRIALS = 5


class Search:
    """Trial 0 has the settings as given. The next each make one of the space's first changes to the best so far.

    A trial that an earlier command left unfinished runs again as itself.
    """

    def __init__(self, study: optuna.Study, storage: RDBStorage, config: Config, space: Dimensions, run: Run) -> None:
        self.study = study
        self.storage = storage
        self.config = config
        self.space = space
        self._children = Children(run, "tune")
        tune = config.tune
        self._is_grid = tune.sampler == "grid"
        self.minutes = tune.minutes or math.inf
        most_trials = tune.trials or math.inf
        if tune.trials is None and tune.minutes is None and not self._is_grid:
            self.minutes = DEFAULT_MINUTES
            most_trials = DEFAULT_TRIALS
        self.total = min(most_trials, space.grid_size if self._is_grid else space.size)
        self._unfinished = [trial.number for trial in self._trials(TrialState.RUNNING)]
        self._started = time.monotonic() - study.user_attrs.get("seconds", 0.0)

    def complete(self, workers: Workers) -> None:
        if finished := self.finished():
            _log.info(f"Resuming the study {self.study.study_name}: {len(finished)} trials are done.")
        for earlier in finished:
            self._children.add(self._child(earlier))
        for trial, outcome in run_tasks(workers, self._next):
            self._tell(trial, outcome)
        self._children.flush()
        if len(self.finished()) < self.total:
            _log.info(f"The search's {self.minutes:g} minutes are up. To go on, raise tune.minutes.")

    def finished(self) -> list[FrozenTrial]:
        return self._trials(TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)

    def best(self) -> FrozenTrial:
        """Of equals the earliest, so the defaults win a tie."""
        complete = self._trials(TrialState.COMPLETE)
        if not complete:
            cause = self.finished()[0].user_attrs.get("failure")
            raise InputError(f"Every trial failed. The first: {cause}")
        return min(complete, key=lambda trial: (trial.value, trial.number))

    def settings(self, trial: FrozenTrial | Trial) -> dict[str, Any]:
        return self.space.given() | self.space.settings(trial.params)

    def _trials(self, *states: TrialState) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False, states=states)

    def _next(self) -> tuple[Trial, Work] | None:
        number = self._unfinished.pop(0) if self._unfinished else self._new_number()
        if number is None:
            return None
        point = self._ask(number)
        study_id = self.storage.get_study_id_from_name(self.study.study_name)
        trial = Trial(self.study, self.storage.get_trial_id_from_study_id_trial_number(study_id, number))
        for key, distribution in self.space.distributions.items():
            if point is None or key in point:
                _suggest(trial, key, distribution)
        config = for_workers(self.config)
        return trial, partial(run_trial, config=config, settings=self.settings(trial), rivals=self._rivals(trial))

    def _rivals(self, trial: Trial) -> list[Rival]:
        """The trials that are complete as this one starts, and that the pruner may judge it against."""
        if self.config.tune.pruner == "none":
            return []
        config = self._config_of(trial)
        rivals = []
        for other in self._trials(TrialState.COMPLETE):
            curve = [error for _, error in sorted(other.intermediate_values.items())]
            if curve and other.value is not None and trained_alike(config, self._config_of(other)):
                rivals.append(Rival(curve, other.value))
        return rivals

    def _config_of(self, trial: FrozenTrial | Trial) -> Config:
        """The search's own if the trial's settings are unusable."""
        try:
            return with_settings(self.config, self.settings(trial))
        except InputError:
            return self.config

    def _new_number(self) -> int | None:
        finished = self.finished()
        number = len(finished) + len(self._trials(TrialState.RUNNING))
        if number >= self.total:
            return None
        # Judged by stored times alone, so that a search that ran out of time is still finished when run again.
        lengths = [trial.user_attrs.get("seconds", 0.0) for trial in self._trials(TrialState.COMPLETE) or finished]
        if lengths and self.study.user_attrs.get("seconds", 0.0) + sum(lengths) / len(lengths) > self.minutes * 60:
            return None
        return number

    def _ask(self, number: int) -> dict[str, Any] | None:
        """Start the trial, unless it has been. Returns its parameters where they are not the sampler's to choose."""
        # A seed for each trial: a resumed search then goes on as if it had not been stopped.
        seed = (self.config.seed * 100_003 + number) % 2**32
        self.study.sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS)
        point = None
        if self._is_grid or number == 0:
            point = next(itertools.islice(self.space.grid(), number, None))
        elif self.total == self.space.size < math.inf:
            # With trials enough for every combination, none is tried twice.
            tried = [trial.params for trial in self.study.get_trials(deepcopy=False) if trial.number != number]
            point = next(each for each in self.space.grid() if each not in tried)
        elif number <= len(self.space.first_changes):
            point = self._best_parameters() | self.space.first_changes[number - 1]
        if all(trial.number != number for trial in self._trials(TrialState.RUNNING)):
            if point is not None and not self._trials(TrialState.WAITING):
                self.study.enqueue_trial(point)
            self.study.ask()
        return point

    def _best_parameters(self) -> dict[str, Any]:
        if not self._trials(TrialState.COMPLETE):
            return self.space.defaults()
        return self.best().params

    def _tell(self, trial: Trial, outcome: Outcome) -> None:
        trial.set_user_attr("seconds", outcome.seconds)
        self.study.set_user_attr("seconds", time.monotonic() - self._started)
        if outcome.failure:
            trial.set_user_attr("failure", outcome.failure)
            told = self.study.tell(trial, state=TrialState.FAIL)
            news = f"failed. {outcome.failure}"
        else:
            reported = self.study.get_trials(deepcopy=False)[trial.number].intermediate_values
            for epoch in sorted(outcome.value.curve.keys() - reported.keys()):
                trial.report(outcome.value.curve[epoch], epoch)
            if outcome.value.error is None:
                told = self.study.tell(trial, state=TrialState.PRUNED)
                news = "pruned."
            else:
                told = self.study.tell(trial, outcome.value.error)
                news = f"validation error {outcome.value.error:.4g}."
        total = f" of {self.total:g}" if math.isfinite(self.total) else ""
        _log.info(f"[{len(self.finished())}{total}] Trial {trial.number}: {news}")
        self._children.add(self._child(told))

    def _child(self, trial: FrozenTrial) -> Child:
        """The trial's run in MLflow. One that an earlier command made is moved under this command's run."""
        settings = self.settings(trial)
        config = self._config_of(trial)
        metrics = {f"val_rmse@{epoch}": value for epoch, value in trial.intermediate_values.items()}
        if trial.state == TrialState.COMPLETE:
            # The second name is the one that the search's own run has too, so they share a column.
            metrics |= dict.fromkeys(("validation_error", "best_validation_error"), trial.value or 0.0)
        title = f"trial {trial.number}"
        if trial.state == TrialState.PRUNED:
            title += " (pruned)"
        key = f"mlflow_run_{trial.number}"
        return Child(
            run_name(title, None, settings_text(settings) if trial.number else ["as given"]),
            config,
            _description(trial, config),
            metrics,
            tags={"trial": trial.number, "state": trial.state.name, "searched": settings},
            seconds=trial.user_attrs.get("seconds", 0.0),
            failure=trial.user_attrs.get("failure"),
            on_created=partial(self.study.set_user_attr, key),
            run_id=self.study.user_attrs.get(key),
        )


def _description(trial: FrozenTrial, config: Config) -> str:
    if trial.state == TrialState.FAIL:
        return f"Failed: {trial.user_attrs.get('failure')}"
    if trial.state == TrialState.PRUNED:
        epochs = count(len(trial.intermediate_values), "epoch")
        return (
            f"Stopped after {epochs}, when it could no longer be expected to reach the median of the complete trials."
        )
    return f"The validation RMSE is {error_text(trial.value, config)}."


def _suggest(trial: Trial, key: str, distribution: Any) -> None:
    """A parameter that the trial already has keeps its value."""
    if isinstance(distribution, optuna.distributions.CategoricalDistribution):
        trial.suggest_categorical(key, distribution.choices)
    else:
        whole = isinstance(distribution, optuna.distributions.IntDistribution)
        suggest: Any = trial.suggest_int if whole else trial.suggest_float
        suggest(key, distribution.low, distribution.high, step=distribution.step, log=distribution.log)
