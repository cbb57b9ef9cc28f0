"""Making a Recommender: for each seed, pre-train on everyone and fine-tune per person; then pick each person's best."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from bgforecast.config import Config
from bgforecast.config.sections import TrainingSettings
from bgforecast.datamodules.recommend.datamodule import RecommendDataModule, loader
from bgforecast.datamodules.recommend.examples import Examples
from bgforecast.errors import InputError
from bgforecast.metrics.rows import person_errors
from bgforecast.models.recommender import Recommender, RecommenderState
from bgforecast.models.registry import build_recommender
from bgforecast.networks.recommend.base import RecommenderNetwork
from bgforecast.signals.grid import DAY
from bgforecast.tasks.fitting import FitHooks, FitRequest
from bgforecast.tasks.recommend import RecommendTask
from bgforecast.tasks.requests import Training, each_of
from bgforecast.training.outputs import check_amounts
from bgforecast.training.provenance import Provenance


def recommender_training(
    config: Config, data: RecommendDataModule, hooks: FitHooks, start: Recommender | None = None
) -> Training[Recommender]:
    """`config` must be complete. With `start`, whose ranges `data` must have, training begins at its shared weights."""
    seen = Provenance.of(data.records, data.spans)
    if start is not None:
        seen = seen.after(provenance_of(start), data.records)
    fitted = RecommenderState(
        fingerprint=data.cohort.fingerprint(), simulated=data.cohort.simulated, learned_until=seen.learned_until
    )
    people = _people(config, data)
    trainings = []
    for number in range(config.recommend.seeds):
        prefix = f"seed{number}-" if number else ""
        fitter = _Fitter(config, data, hooks, config.seed * config.recommend.seeds + number, prefix)
        trainings.append(fitter.networks(people, start))
    networks = yield from each_of(trainings, config.trainer)
    seeds = [Recommender(config, data.schema, shared, own, fitted) for shared, own in networks]

    judged = {subject: person.validation for subject, person in people.items()}
    if seeds[0].shared is not None:
        validation = data.examples("validation")
        judged |= {subject: validation.of_person(subject) for subject in validation.subjects}
    errors = np.array([[_mae(seed, examples) for examples in judged.values()] for seed in seeds])  # (seeds, people)
    fitted.usual_error = dict(zip(judged, errors.min(axis=0).tolist(), strict=True))
    best_shared = seeds[errors.mean(axis=1).argmin()].shared
    best_own = {}
    for subject, best in zip(judged, errors.argmin(axis=0), strict=True):
        network = seeds[best].network_for(subject)
        if network is not best_shared:
            best_own[subject] = network
    return Recommender(config, data.schema.with_roster(seen.roster), best_shared, best_own, fitted, seeds)


def provenance_of(model: Recommender) -> Provenance:
    return Provenance(model.schema.habits.roster, model.fitted.learned_until)


class _Person(NamedTuple):
    train: Examples
    validation: Examples


def _mae(model: Recommender, examples: Examples) -> float:
    return float(np.nanmean(np.abs(model.answer(examples) - examples.amount)))


def _rmse_by_person(network: RecommenderNetwork, examples: Examples) -> float:
    """RMSE for each person, then the mean over people."""
    with torch.no_grad():
        predicted = torch.cat([network(batch.question) for batch in loader(examples)]).clamp(min=0).numpy()
    known = ~np.isnan(examples.amount)
    event, _ = np.nonzero(known)
    rows = {
        "subject": examples.subject[event].tolist(),
        "observed": examples.amount[known],
        "predicted": predicted[known],
    }
    return float(person_errors(pl.DataFrame(rows))["rmse"].to_numpy().mean())


def _latest(examples: Examples, days: float | None) -> Examples:
    """Those of each person's last `days`; with None, all."""
    if days is None:
        return examples
    last_of = dict(zip(examples.subject, examples.present, strict=True))
    last = np.array([last_of[subject] for subject in examples.subject])
    return examples.take(examples.present > last - days * DAY)


def _people(config: Config, data: RecommendDataModule) -> dict[str, _Person]:
    """The examples of those who get a network of their own."""
    if config.training.mode == "population":
        return {}
    train = data.examples("train")
    validation = data.examples("validation")
    people = {
        subject: _Person(train.of_person(subject), validation.of_person(subject))
        for subject in validation.subjects
        if subject in train.subjects
    }
    # A held-out person has only their days before the test, so the last of those validate.
    for subject in data.examples("own").subjects if data.usable("own") else ():
        own = data.examples("own").of_person(subject)
        validating = max(round(len(own) * config.split.validation), 1)
        early = np.arange(len(own)) < len(own) - validating
        if early.sum() >= config.recommend.min_events:
            people[subject] = _Person(own.take(early), own.take(~early))
    tested = {event.grid.record.subject for event in data.usable("test")}
    if config.training.mode == "personal" and not tested <= set(people):
        raise InputError(
            "training.mode=personal needs training and validation examples of everyone who is tested. Split in time, "
            "or use training.mode=finetune."
        )
    days = config.training.last_days
    return {subject: person._replace(train=_latest(person.train, days)) for subject, person in people.items()}


@dataclass
class _Fitter:
    config: Config
    data: RecommendDataModule
    hooks: FitHooks
    seed: int
    prefix: str

    def networks(
        self, people: dict[str, _Person], start: Recommender | None
    ) -> Training[tuple[RecommenderNetwork | None, dict[str, RecommenderNetwork]]]:
        """The shared network, if there is one, and each person's own."""
        config = self.config
        training = config.training
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.seed)
            network = build_recommender(config.model, self.data.schema, **config.network).eval()
        check_amounts(config.model, network, self.data.examples("train").gather(torch.tensor([0, 0])).question)
        if not list(network.parameters()):
            return network, {}
        if start is not None:
            network = copy.deepcopy(start.network_for(None))
        if training.mode == "population" or (training.mode == "finetune" and start is None):
            # With fine-tuning to follow, `last_days` limits that alone.
            train = _latest(self.data.examples("train"), training.last_days if training.mode == "population" else None)
            validation = self.data.examples("validation")
            yield from self._fit(network, train, validation, training, "")
            if cautious := network.cautious_versions():
                network = min([network, *cautious], key=lambda version: _rmse_by_person(version, validation))
        alone = training.mode == "personal" and start is None
        settings = training if alone else config.finetune.applied_to(training)
        trainings = (
            self._fit(copy.deepcopy(network), *examples, settings, f"own{number}")
            for number, examples in enumerate(people.values())
        )
        own = yield from each_of(trainings, config.trainer)
        return None if alone else network, dict(zip(people, own, strict=True))

    def _fit(
        self, network: RecommenderNetwork, train: Examples, validation: Examples, settings: TrainingSettings, name: str
    ) -> Training[RecommenderNetwork]:
        task = RecommendTask(network, settings)
        batches = loader(train, settings.batch_size, self.seed)
        held = loader(validation)
        name = (self.prefix + name).rstrip("-")
        yield [FitRequest(task, batches, held, self.config.trainer, self.hooks, name, self.seed, task.error(held))]
        return network
