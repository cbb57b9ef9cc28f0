"""Making a Forecaster from a DataModule: shared, personal or fine-tuned networks, then their calibration."""

import copy
import math
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch

from bgforecast.config import Config
from bgforecast.config.sections import TrainingSettings
from bgforecast.datamodules.forecast.datamodule import ForecastDataModule, loader
from bgforecast.datamodules.forecast.personal import latest
from bgforecast.datamodules.forecast.windows import Gather, Schema, Windows
from bgforecast.errors import InputError
from bgforecast.models.assembly import assemble, first_step
from bgforecast.models.forecaster import Forecaster, ForecasterState
from bgforecast.models.registry import entry_of
from bgforecast.networks.base import FitData, Network
from bgforecast.networks.blend import Blend
from bgforecast.networks.linear import Ensemble
from bgforecast.networks.rollout import GrowingWindows, Rollout
from bgforecast.signals.grid import STEP_MIN
from bgforecast.tasks.fitting import FitHooks, FitRequest
from bgforecast.tasks.forecast import ForecastTask
from bgforecast.tasks.requests import Training, each_of
from bgforecast.training.calibration import calibrate
from bgforecast.training.outputs import check_forecasts
from bgforecast.training.provenance import Provenance
from bgforecast.training.selection import personal_windows, trainable
from bgforecast.training.start import provenance_of
from bgforecast.training.transfer import copy_weights, finetuning_settings


def forecaster_training(
    config: Config, data: ForecastDataModule, hooks: FitHooks, start: Forecaster | None = None
) -> Training[Forecaster]:
    """`config` must be complete. Training begins at the weights of `start`, which `start_of` finds for `data`."""
    training = config.training
    if training.all_own_days and not entry_of(config.model).personal_only:
        raise InputError(
            f"training.all_own_days is for arima, which needs no validation. Leave it out for '{config.model}'."
        )
    schema = data.schema
    fitter = _Fitter(config, schema, hooks, start if start is not None and start.is_pretrained else None)
    shared = None
    if start is not None and not start.is_pretrained:
        if start.shared is None:
            raise InputError("training.init_from has only personal networks. Start from a population model.")
        shared = copy.deepcopy(start.shared)
    if training.mode == "population" or (training.mode == "finetune" and shared is None):
        # With fine-tuning to follow, `last_days` limits that alone.
        train = latest(data.windows("train"), training.last_days if training.mode == "population" else None)
        train = trainable(train, data, training)
        shared = yield from fitter.fit(shared, train, data.validation_sample(), training, "")
    own = {}
    if training.mode != "population":
        settings = training if shared is None else config.finetune.applied_to(training)
        people = personal_windows(config, data)
        trainings = (
            fitter.fit(copy.deepcopy(shared), trainable(train, data, training), validation, settings, f"own{number}")
            for number, (train, validation) in enumerate(people.values())
        )
        networks = yield from each_of(trainings, config.trainer)
        own = dict(zip(people, networks, strict=True))
    seen = Provenance.of(data.records, data.spans)
    if start is not None:
        seen = seen.after(provenance_of(start), data.records)
    fitted = ForecasterState(
        fingerprint=data.cohort.fingerprint(), simulated=data.cohort.simulated, learned_until=seen.learned_until
    )
    model = Forecaster(config, schema, shared, own, fitted)
    if start is not None:
        fitted.pretrained_on = start.fitted.pretrained_on
        model.seen = start.seen
    calibrate(model, data)
    return model


@dataclass
class _Fitter:
    config: Config
    schema: Schema
    hooks: FitHooks
    pretrained: Forecaster | None

    def fit(
        self, start: Ensemble | None, train: Windows, validation: Windows, settings: TrainingSettings, name: str
    ) -> Training[Ensemble]:
        """Fit each member of `start`, or of a new ensemble."""
        seed = self.config.seed * settings.ensemble
        ensemble = assemble(self.config, self.schema, seed) if start is None else start
        if settings.stride_min > STEP_MIN:
            train = train.take(slice(None, None, max(settings.stride_min // self.schema.learned_min[0], 1)))
        trainings = []
        for number, member in enumerate(ensemble.members):
            assert isinstance(member, Network)
            label = f"{name}-member{number}".lstrip("-") if number else name
            trainings.append(self._fit_member(member, train, validation, settings, label, seed + number, start is None))
        yield from each_of(trainings, self.config.trainer)
        return ensemble.eval()

    def _fit_member(
        self,
        network: Network,
        train: Windows,
        validation: Windows,
        settings: TrainingSettings,
        name: str,
        seed: int,
        fresh: bool,
    ) -> Training[None]:
        schema = self.schema
        data = FitData(
            train=loader(train, schema),
            validation=loader(validation, schema),
            change_scale=torch.tensor(schema.change_scale),
            horizons_min=schema.learned_min,
            marks=train.mark,
            glucose=train.past[train.row, 0],
            seed=seed,
            fresh=fresh,
        )
        if isinstance(network, Blend) and fresh:
            assert self.pretrained is not None
            yield from self._fit_member(network.scratch, train, validation, settings, name, seed, fresh=True)
            copy_weights(self.pretrained, network.pretrained, schema)
            gently = finetuning_settings(settings, len(train))
            label = f"{name}-pretrained".lstrip("-")
            yield from self._fit_member(network.pretrained, train, validation, gently, label, seed, fresh=False)
            network.after_gradients(data)
            return
        network.before_gradients(data)
        check_forecasts(self.config.model, network, Gather(train, schema)(np.arange(min(len(train), 2))))
        if any(weight.requires_grad for weight in network.parameters()):
            yield from self._descend(network, train, validation, settings, name, data)
        network.after_gradients(data)

    def _descend(
        self,
        network: Network,
        train: Windows,
        validation: Windows,
        settings: TrainingSettings,
        name: str,
        data: FitData,
    ) -> Training[None]:
        """Train by gradients. A network that came with trained weights keeps them unless they are bettered."""
        schema = self.schema
        if self.config.training.output == "autoregressive":
            network = GrowingWindows(cast(Rollout, network).step)
            schema = first_step(schema)
        task = ForecastTask(network, schema, settings)
        batches = loader(train, schema, settings.batch_size, data.seed)
        held = loader(validation, schema)
        start_error = math.inf if data.fresh else task.error(held)
        yield [FitRequest(task, batches, held, self.config.trainer, self.hooks, name, data.seed, start_error)]
