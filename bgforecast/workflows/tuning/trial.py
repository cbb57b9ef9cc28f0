"""One trial, as a worker runs it. It never sees the test part, nor the study's storage."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import optuna

from bgforecast.config import Config
from bgforecast.errors import InputError
from bgforecast.models.registry import entry_of
from bgforecast.tasks.base import MONITOR
from bgforecast.tasks.fitting import FitHooks, FitRequest
from bgforecast.tasks.requests import Training, carry_out
from bgforecast.tasks.trainer import most_epochs
from bgforecast.workflows.child_runs import Prepared
from bgforecast.workflows.jobs import job_for
from bgforecast.workflows.tuning.pruning import Pruner, Rival, first_network_decides
from bgforecast.workflows.tuning.shared_fits import find_fit, fit_key, keep_fit
from bgforecast.workflows.tuning.space import with_settings

# The name of the first fit on everyone's data.
_WATCHED = ""


@dataclass(frozen=True)
class Tried:
    """`error` is None if the trial was pruned. `curve` is the first shared fit's validation RMSE by epoch."""

    error: float | None
    curve: dict[int, float]


def run_trial(prepared: Prepared, config: Config, settings: dict[str, Any], rivals: Sequence[Rival] = ()) -> Tried:
    """`rivals` are the trials that the pruner judges against. Without any, the trial runs to its end."""
    # Bands do not move the forecast, so only the winner is calibrated.
    config = with_settings(config, settings | {"bands": False})
    data = prepared.data(config)
    fits = TrialFits(config, data, rivals)
    try:
        model = fits.model()
    except optuna.TrialPruned:
        return Tried(None, fits.watched_curve())
    error = job_for(config.task).validation_error(model, data)
    if not math.isfinite(error):
        raise InputError("The validation error is not a number: training diverged.")
    return Tried(error, fits.watched_curve())


class TrialFits:
    """Trains one model, with the pruner watching and without the fits that earlier trials have run."""

    def __init__(self, config: Config, data: Any, rivals: Sequence[Rival] = ()) -> None:
        self._config = config
        self._data = data
        self._pruner = Pruner(rivals, config.tune.warmup_epochs, first_network_decides(config))
        self._curves: dict[str, list[float]] = defaultdict(list)
        self._planned_epochs = 0

    def model(self) -> Any:
        """The trained model. Raises `optuna.TrialPruned` if the pruner stops it."""
        config = self._config
        job = job_for(config.task)
        if not entry_of(config.model, config.task).neural:
            # It has no epochs to watch or to share.
            return job.fit(config, self._data, FitHooks())
        training = job.training(config, self._data, FitHooks(self._end_epoch))
        return carry_out(self._only_new_fits(training))

    def watched_curve(self) -> dict[int, float]:
        return dict(enumerate(self._curves[_WATCHED]))

    def _only_new_fits(self, training: Training[Any]) -> Training[Any]:
        while True:
            try:
                requests = next(training)
            except StopIteration as end:
                return end.value
            keyed = [(fit_key(request, self._config), request) for request in requests]
            new = [(key, request) for key, request in keyed if not self._take_finished(key, request)]
            for request in requests:
                if request.name == _WATCHED:
                    self._planned_epochs = most_epochs(request.task.settings, len(request.train))
            yield [request for _, request in new]
            for key, request in new:
                if key is not None:
                    keep_fit(self._data, key, request, self._curves[request.name])

    def _take_finished(self, key: str | None, request: FitRequest) -> bool:
        finished = None if key is None else find_fit(self._data, key)
        if finished is None:
            return False
        request.task.load_state_dict(finished.weights)
        request.task.eval()
        self._curves[request.name] = finished.curve
        return True

    def _end_epoch(self, fit: str, epoch: int, scores: dict[str, float]) -> None:
        self._curves[fit].append(scores[MONITOR])
        if fit == _WATCHED and self._pruner.should_stop(self._curves[fit], self._planned_epochs):
            raise optuna.TrialPruned
