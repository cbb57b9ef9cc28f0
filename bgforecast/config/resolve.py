"""From defaults, a YAML file and KEY=VALUE overrides to a checked Config."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import yaml
from pydantic import BaseModel, TypeAdapter, ValidationError

from bgforecast.config.run import Config
from bgforecast.errors import InputError, unknown

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries experiments/ inside the package; in a checkout it lies beside it.
EXPERIMENTS = _PACKAGE / "experiments" if (_PACKAGE / "experiments").is_dir() else _PACKAGE.parent / "experiments"
# YAML would read the folder 007 as the number 7.
_TEXT_KEYS = ("data", "out", "training.init_from", "tracking.experiment", "tracking.run_name")

Settings = TypeVar("Settings", bound=BaseModel)


def configure(file: str | Path | None = None, *overrides: str | Mapping[str, Any]) -> Config:
    """The model's defaults, then `file`, then each override: "training.epochs=3" or {"training.epochs": 3}."""
    given = read_yaml(file) if file else {}
    for override in overrides:
        given = merge(given, parse_overrides([override]) if isinstance(override, str) else override)
    task = given.setdefault("task", "recommend" if given.get("scenario") else "forecast")
    if task not in ("forecast", "recommend"):
        raise unknown("task", str(task), ("forecast", "recommend"))
    if task == "forecast" and given.get("scenario"):
        raise InputError("A scenario belongs to a recommender. Use `make train-recommend`, or leave it out.")
    defaults = _defaults(task)
    model = str(given.get("model") or defaults["all"]["model"])
    if model not in defaults["models"]:
        raise unknown(f"{task} model", model, defaults["models"])
    return validate(Config, merge(defaults["all"], defaults["models"][model] or {}, given, {"model": model}))


def model_names(task: str) -> list[str]:
    return list(_defaults(task)["models"])


@cache
def _defaults(task: str) -> dict[str, Any]:
    return read_yaml(EXPERIMENTS / "defaults" / f"{task}.yaml")


def read_yaml(file: str | Path) -> dict[str, Any]:
    """A YAML mapping. A path that does not exist is also looked for among the shipped experiments."""
    path = Path(file)
    shipped = (EXPERIMENTS.parent / path, EXPERIMENTS / path, EXPERIMENTS / f"{path}.yaml")
    found = next((place for place in (path, *shipped) if place.is_file()), None)
    if found is None:
        names = ", ".join(sorted(place.name for place in EXPERIMENTS.glob("*.yaml")))
        raise InputError(f"There is no settings file {path}. Give a YAML file, or a shipped one: {names}.")
    try:
        content = yaml.safe_load(found.read_text(encoding="utf-8-sig"))
    except (yaml.YAMLError, ValueError, OSError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or type(error).__name__
        raise InputError(f"{path}{place} cannot be read as YAML ({cause}). Correct it there.") from None
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{path} must hold `key: value` settings. Is it a data file? Those go after --data.")
    return merge(content or {})


def parse_overrides(pairs: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE texts as nested settings; values are read as YAML."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals or not key:
            raise InputError(f"'{pair}' is not a setting. Write KEY=VALUE, as in training.epochs=5.")
        try:
            value = text if key in _TEXT_KEYS and text != "null" else yaml.safe_load(text)
        except (yaml.YAMLError, ValueError):
            raise InputError(f"The value of {key} cannot be read. Write a list as [a,b], and quote odd text.") from None
        settings = merge(settings, {key: value})
    return settings


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings, later layers winning. A top-level key may be dotted: {"training.epochs": 3}."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for dotted, value in layer.items():
            key, *inner = str(dotted).split(".", 2)
            for name in reversed(inner):
                value = {name: value}
            both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
            merged[key] = merge(merged[key], value) if both else value
    return merged


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def validate(kind: type[Settings], settings: Mapping[str, Any]) -> Settings:
    """`settings` as a `kind`, or an InputError about the first wrong one."""
    try:
        return kind.model_validate(settings)
    except ValidationError as error:
        problem = error.errors()[0]
    known = _keys(kind)
    if problem["type"] == "extra_forbidden":
        key = ".".join(map(str, problem["loc"]))
        leaf = str(problem["loc"][-1]).removeprefix("max_")
        nearest = [name for name in known if name.split(".")[-1] == leaf] or get_close_matches(key, known, n=1)
        hint = f"Did you mean '{nearest[0]}'?" if nearest else "docs/settings.md lists them all."
        raise InputError(f"Unknown setting '{key}'. {hint}")
    key = ".".join(map(str, problem["loc"][:2]))
    key = key if key in known or not problem["loc"] else str(problem["loc"][0])
    raise InputError(f"The setting '{key}' is wrong: {problem['msg'].removeprefix('Value error, ').rstrip('.')}.")


def _keys(kind: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in kind.model_fields.items():
        inner = field.annotation
        nested = _keys(inner) if isinstance(inner, type) and issubclass(inner, BaseModel) else []
        keys += [name, *(f"{name}.{key}" for key in nested)]
    return keys


def network_options(network: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Every keyword-only argument of `network`: the `network.*` settings, checked, and the defaults of the rest."""
    hints = get_type_hints(network.__init__ if isinstance(network, type) else network)  # type: ignore[misc]
    parameters = inspect.signature(network).parameters.values()
    options = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
    for name, value in given.items():
        if name not in options:
            raise unknown("setting", f"network.{name}", [f"network.{known}" for known in options])
        try:
            options[name] = TypeAdapter(hints[name]).validate_python(value)
        except ValidationError as error:
            raise InputError(f"The setting 'network.{name}' is wrong: {error.errors()[0]['msg']}.") from None
    return {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}
