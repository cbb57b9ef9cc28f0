"""What a forecaster's training starts from: nothing, a saved model, or pre-trained weights that it may honestly use."""

import logging
from functools import cache, lru_cache
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from bgforecast.config import Config
from bgforecast.datamodules.forecast.adoption import lacking_inputs
from bgforecast.datamodules.forecast.datamodule import ForecastDataModule
from bgforecast.datamodules.forecast.windows import Schema
from bgforecast.errors import InputError
from bgforecast.models.forecaster import Forecaster
from bgforecast.models.loading import load
from bgforecast.models.storage import MANIFEST, SHIPPED, model_folder
from bgforecast.signals.seen import seen_marks
from bgforecast.training.provenance import Provenance

_log = logging.getLogger(__name__)

# For each DataModule, the digests that it was last searched for, and how many people's test parts have any.
_searched: WeakKeyDictionary[ForecastDataModule, tuple[np.ndarray, int]] = WeakKeyDictionary()


def saved_start(config: Config) -> Forecaster | None:
    """The model that `training.init_from` names."""
    if not config.training.init_from:
        return None
    folder = model_folder(Path(config.training.init_from))
    start = _loaded(folder, (folder / MANIFEST).read_bytes(), config.trust_ids)
    if not isinstance(start, Forecaster):
        raise InputError("training.init_from is a recommender. Give a forecaster's model folder.")
    return start


@lru_cache(maxsize=1)
def _loaded(folder: Path, _manifest: bytes, trust_ids: bool) -> object:
    """A run asks for its start three times. The manifest has the weights' digest, so a new model is loaded anew."""
    return load(folder, trust_ids=trust_ids)


def settings_after_start(config: Config) -> Config:
    """`config` with the settings that the weights of `training.init_from` fix.

    A pre-trained model takes the place of the shipped weights, and fixes nothing if `config` can use it as it is.
    """
    start = saved_start(config)
    if start is None:
        return config
    kept = {name: getattr(start.config, name) for name in ("model", "network", "inputs")}
    fixed = start.config.training.model_dump(include={"output", "ensemble", "pretrained"})
    if start.is_pretrained:
        fixed = {"output": "direct", "pretrained": True}
        if config.model == start.config.model and not lacking_inputs(config.inputs, start.schema):
            kept = {}
    return config.model_copy(update=kept | {"training": config.training.model_copy(update=fixed)})


def prepare_start(config: Config, data: ForecastDataModule) -> Forecaster | None:
    """Fit the schema of `data`, which is not yet set up, to the weights that training will start from.

    Returns the model of `training.init_from`, if any. The shipped weights are left out if they saw the test part.
    """
    start = saved_start(config)
    if start is None:
        if config.training.pretrained and _may_use_shipped(config, data):
            _adopt(_shipped(), data)
    elif start.is_pretrained:
        _adopt(start, data)
    else:
        data.schema = schema_after(start, data)
    return start


def start_of(config: Config, data: ForecastDataModule) -> Forecaster | None:
    """The model whose weights training begins with, for data that `prepare_start` has prepared."""
    start = saved_start(config)
    if start is None and data.schema.pretrained is not None:
        return _shipped()
    return start


def pretraining_leak(model: Forecaster, data: ForecastDataModule) -> str | None:
    """A clause that says so, if the test part holds readings that the model's pre-training saw."""
    if data not in _searched or _searched[data][0] is not model.seen:
        _searched[data] = (model.seen, _count_seen_tests(model.seen, data))
    _, people = _searched[data]
    if not people:
        return None
    return f"the pre-trained weights learned from the test part of {people} of these people"


def _count_seen_tests(seen: np.ndarray, data: ForecastDataModule) -> int:
    people = 0
    for record in data.records:
        if "test" in data.spans.get(record.subject, {}):
            first, end = data.spans[record.subject]["test"]
            marks = seen_marks(record, seen)
            people += bool(np.any((marks >= first) & (marks < end)))
    return people


def provenance_of(model: Forecaster) -> Provenance:
    return Provenance(model.schema.roster, model.fitted.learned_until)


def schema_after(start: Forecaster, data: ForecastDataModule) -> Schema:
    """The starting model's schema, with its people named as in `data` and the people of `data` on its roster."""
    earlier = provenance_of(start)
    names = earlier.names_among(data.records, start.schema.people)
    seen = Provenance.of(data.records, data.spans).after(earlier, data.records)
    people = [names[name] for name in start.schema.people]
    return start.schema.model_copy(update={"people": people, "roster": seen.roster})


@cache
def _shipped() -> Forecaster:
    model = load(SHIPPED)
    assert isinstance(model, Forecaster)
    return model


def _may_use_shipped(config: Config, data: ForecastDataModule) -> bool:
    if lacking := lacking_inputs(config.inputs, _shipped().schema):
        _log.info(f"Training without the pre-trained weights, which need {'; '.join(lacking)}.")
        return False
    if leak := pretraining_leak(_shipped(), data):
        data.notes.append(f"This model is trained without pre-training, because {leak}.")
        return False
    return True


def _adopt(pretrained: Forecaster, data: ForecastDataModule) -> None:
    data.adopted = pretrained.schema.model_copy(update={"pretrained": pretrained.config.network})
