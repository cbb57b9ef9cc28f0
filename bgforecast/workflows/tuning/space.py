"""A search space: which settings vary, and how Optuna sees them."""

import itertools
import json
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from bgforecast.config import Config, configure
from bgforecast.config.catalog import settings_of
from bgforecast.config.files import EXPERIMENTS, read_yaml
from bgforecast.config.resolve import flatten, merge, validate
from bgforecast.config.tune import Range, Space, TuneSettings
from bgforecast.errors import InputError, unknown
from bgforecast.workflows.jobs import job_for

_log = logging.getLogger(__name__)

_SEARCHABLE = ("network.", "training.", "finetune.", "inputs.")
_CHOOSE_DEFAULTS: Any = {"task": True, "model": True, "scenario": True, "recommend": {"examples"}}
_NOT_SEARCHABLE = ("training.init_from", "inputs.horizons_min")
_FIXED_BY_SAVED_WEIGHTS = ("network.", "inputs.")


def space_of(config: Config) -> Space:
    """`tune.space`, or else the model's own without the settings that the user changed; less `tune.fixed`."""
    space, kept = _space_and_kept(config, settings_of(config.task, config.model).space)
    if kept:
        _log.info(f"Kept as given, and not searched: {', '.join(kept)}.")
    for key, values in space.items():
        _check(config, key, values)
    return space


def earlier_space_of(config: Config) -> Space | None:
    """What `space_of` gave before the model's space changed, for finding stored searches. None if it has not."""
    own = read_yaml(EXPERIMENTS / "spaces" / "earlier.yaml")[config.task].get(config.model)
    if own is None or config.tune.space is not None:
        return None
    space, _ = _space_and_kept(config, own)
    return space


def first_changes_of(config: Config) -> list[dict[str, Any]]:
    """The changes that a search in the model's own space tries first, in order."""
    if config.tune.space is not None:
        return []
    changes: list[dict[str, Any]] = read_yaml(EXPERIMENTS / "spaces" / "first.yaml")[config.task].get(config.model, [])
    return changes


def _space_and_kept(config: Config, own: dict[str, Any] | None) -> tuple[Space, list[str]]:
    """The space, and the settings that were taken out of it."""
    space = config.tune.space
    fixed = set(config.tune.fixed)
    current = flatten(config.shareable())
    for key in fixed - set(current):
        raise unknown("setting in tune.fixed", key, current)
    if space is None:
        if own is None:
            raise InputError(f"'{config.model}' has no search space of its own. Give one as tune.space.")
        space = validate(TuneSettings, {"space": own}).space or {}
        plain = configure(None, config.model_dump(include=_CHOOSE_DEFAULTS))
        defaults = flatten(job_for(config.task).complete(plain).shareable())
        fixed |= {key for key in space if current[key] != defaults[key]}
        space = {key: [defaults[key], *some] if isinstance(some, list) else some for key, some in space.items()}
        if config.training.epochs:
            fixed.add("training.steps")
        if config.training.init_from:
            fixed.add("training.ensemble")
    if config.training.init_from:
        fixed |= {key for key in space if key.startswith(_FIXED_BY_SAVED_WEIGHTS)}
    searched = {key: values for key, values in space.items() if key not in fixed}
    return searched, sorted(fixed & set(space))


def _check(config: Config, key: str, values: list[Any] | Range) -> None:
    """Refuse a setting for which no value can work. A single bad value only fails its trials."""
    errors = []
    for value in values if isinstance(values, list) else (values.low, values.high):
        try:
            with_settings(config, {key: value})
            break
        except InputError as error:
            errors.append(error)
    else:
        raise InputError(f"In tune.space: {errors[0]}")
    if not key.startswith(_SEARCHABLE) or key in _NOT_SEARCHABLE:
        raise InputError(
            f"'{key}' cannot be searched: trials must be scored on the same validation points. tune.space takes "
            "network.*, training.*, finetune.* and inputs.* (not the horizons). Compare the rest in a study."
        )


def with_settings(config: Config, settings: Mapping[str, Any]) -> Config:
    return job_for(config.task).complete(validate(Config, merge(config.model_dump(), settings)))


class Dimensions:
    """Translates between settings and Optuna's parameters, which cannot be lists.

    `first_changes` are kept as parameters, less the settings that are not in the space.
    """

    def __init__(self, space: Space, config: Config, first_changes: Sequence[Mapping[str, Any]] = ()) -> None:
        self.space = space
        self._current = flatten(config.shareable())
        self.distributions = {key: self._distribution(key, values) for key, values in space.items()}
        self.first_changes = []
        for change in first_changes:
            if parameters := {key: _as_parameter(value) for key, value in change.items() if key in space}:
                self.first_changes.append(parameters)

    def _distribution(self, key: str, values: list[Any] | Range) -> BaseDistribution:
        if isinstance(values, list):
            return CategoricalDistribution(list(dict.fromkeys(map(_as_parameter, values))))
        whole = all(isinstance(number, int) for number in (values.low, values.high, values.step or 1))
        # {low: 0, high: 1} for a dropout rate means any number between.
        if whole and not isinstance(self._current.get(key), float):
            return IntDistribution(int(values.low), int(values.high), log=values.log, step=int(values.step or 1))
        return FloatDistribution(values.low, values.high, log=values.log, step=values.step)

    def settings(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        settings = dict(parameters)
        for key, values in self.space.items():
            if key in parameters and isinstance(values, list):
                settings[key] = next(value for value in values if _as_parameter(value) == parameters[key])
        return settings

    def defaults(self) -> dict[str, Any]:
        """The settings as they are given, as parameters: only those that lie within the space."""
        inside = {}
        for key, distribution in self.distributions.items():
            value = _as_parameter(self._current.get(key))
            if isinstance(distribution, CategoricalDistribution):
                found = value in distribution.choices
            else:
                assert isinstance(distribution, IntDistribution | FloatDistribution)
                found = isinstance(value, int | float) and distribution.low <= value <= distribution.high
                steps = (value - distribution.low) / distribution.step if found and distribution.step else 0
                found = found and math.isclose(steps, round(steps), abs_tol=1e-8)
            if found:
                inside[key] = value
        return inside

    def given(self) -> dict[str, Any]:
        return {key: self._current.get(key) for key in self.space}

    @property
    def size(self) -> float:
        """How many different trials there are, with the defaults; infinite with a continuous range."""
        if any(isinstance(each, FloatDistribution) and not each.step for each in self.distributions.values()):
            return math.inf
        return self.grid_size

    @property
    def grid_size(self) -> int:
        axes = self._axes()
        defaults = self.defaults()
        on_grid = all(key in defaults and defaults[key] in axis for key, axis in axes.items())
        return math.prod(map(len, axes.values())) + (not on_grid)

    def grid(self) -> Iterator[dict[str, Any]]:
        """The defaults, then every other combination."""
        axes = self._axes()
        defaults = self.defaults()
        yield defaults
        for values in itertools.product(*axes.values()):
            if (point := dict(zip(axes, values, strict=True))) != defaults:
                yield point

    def _axes(self) -> dict[str, list[Any]]:
        return {key: _axis(distribution) for key, distribution in self.distributions.items()}


def _axis(distribution: BaseDistribution) -> list[Any]:
    """Every value, or of a continuous range its ends and its middle."""
    if isinstance(distribution, CategoricalDistribution):
        return list(distribution.choices)
    assert isinstance(distribution, IntDistribution | FloatDistribution)
    low = distribution.low
    high = distribution.high
    step = distribution.step
    if step:
        return [round(low + step * place, 12) for place in range(round((high - low) / step) + 1)]
    return [low, math.sqrt(low * high) if distribution.log else (low + high) / 2, high]


def _as_parameter(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value
