"""The `tune.*` settings."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)

from bgforecast.config.sections import Section

DEFAULT_TRIALS = 12
DEFAULT_MINUTES = 5.0
DEFAULT_SEEDS = 3


class Range(Section):
    """Numbers from `low` to `high`: whole ones if both ends are whole and there is no fractional `step`."""

    low: int | float
    high: int | float
    log: bool = False
    step: PositiveInt | PositiveFloat | None = None

    @model_validator(mode="after")
    def _can_be_drawn_from(self) -> "Range":
        if self.low >= self.high:
            raise ValueError("low must be below high")
        if self.log and (self.low <= 0 or self.step):
            raise ValueError("a log range starts above 0 and has no step")
        return self


# A dotted setting -> the values to choose from.
Space = dict[str, Annotated[list[Any], Field(min_length=1)] | Range]


class TuneSettings(Section):
    # The study's total. With neither limit, a TPE search ends after DEFAULT_TRIALS or DEFAULT_MINUTES.
    trials: PositiveInt | None = None
    minutes: PositiveFloat | None = None
    sampler: Literal["tpe", "grid"] = "tpe"
    pruner: Literal["median", "none"] = "median"
    warmup_epochs: NonNegativeInt = 2
    # How many seeds of the defaults measure seed noise. Left out: DEFAULT_SEEDS in the model's own space, else 1.
    seeds: Annotated[int, Field(ge=1, le=100)] | None = None
    # Left out: the model's own, in experiments/spaces/.
    space: Space | None = None
    # Settings of the space that keep their value.
    fixed: list[str] = Field(default_factory=list)
    # Left out: sqlite:///mlruns/optuna.db.
    storage: str | None = Field(default=None, repr=False)

    @field_validator("space", mode="before")
    @classmethod
    def _dotted(cls, space: Any) -> Any:
        if space is not None and not isinstance(space, Mapping):
            raise ValueError("give settings with their values, as in {network.hidden: [16, 32]}; a file goes in CONFIG")
        return space and _dimensions(space, "")


def _dimensions(space: Mapping[str, Any], prefix: str) -> Space:
    found: Space = {}
    for name, values in space.items():
        key = f"{prefix}{name}"
        if isinstance(values, Range) or (isinstance(values, list) and values):
            found[key] = values
        elif isinstance(values, Mapping) and "." not in key and not {"low", "high"} & set(values):
            found |= _dimensions(values, f"{key}.")
        else:
            try:
                found[key] = Range.model_validate(values)
            except ValidationError as error:
                cause = error.errors()[0]["msg"].removeprefix("Value error, ")
                raise ValueError(f"{key} needs a list of choices, or {{low, high, log, step}} ({cause})") from None
    return found
