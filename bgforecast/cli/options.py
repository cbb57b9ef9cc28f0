"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bgforecast.errors import InputError, key_alone

if TYPE_CHECKING:
    from bgforecast.cohort import Cohort
    from bgforecast.config import Config

Arguments = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[CONFIG] [KEY=VALUE]...", help="A YAML file of settings, then overrides.", show_default=False
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Argument(metavar="[KEY=VALUE]...", help="Settings, such as read.unit=mmol/L.", show_default=False),
]
ModelDir = Annotated[Path, typer.Argument(help="The model/ folder of a run, or `pretrained`.")]
Data = Annotated[str | None, typer.Option(help="A file or folder; its format is detected. Left out: simulated people.")]
RequiredData = Annotated[str, typer.Option(help="A file or folder; its format is detected.")]
Model = Annotated[str | None, typer.Option(help="hybrid, lstm, lightgbm, …")]
Scenario = Annotated[
    str | None, typer.Option(help="A recommender's: carbs, carbs-no-bolus, bolus or bolus-given-carbs.")
]
Out = Annotated[str | None, typer.Option(help="The folder for the results.")]
Unit = Annotated[str | None, typer.Option(help="mg/dL or mmol/L, for glucose that is shown or typed.")]
Subject = Annotated[str | None, typer.Option(help="Whose record; needed when the data has several people.")]
At = Annotated[str | None, typer.Option(help="The present, like 2024-03-01T14:30. Left out: the last reading.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, always in mg/dL.")]
TrustIds = Annotated[
    bool, typer.Option("--trust-ids", help="This is a later export of the model's own people, under the same ids.")
]
Sensitivity = Annotated[float | None, typer.Option(help="The person's own fall in glucose per U, in --unit.")]
CarbRatio = Annotated[float | None, typer.Option(help="The person's own grams per U.")]


def file_and_overrides(arguments: list[str] | None) -> tuple[str | None, list[str]]:
    overrides = list(arguments or [])
    is_file = overrides and ("=" not in overrides[0] or Path(overrides[0]).is_file())
    return overrides.pop(0) if is_file else None, overrides


def config_of(arguments: list[str] | None, **flags: Any) -> "Config":
    """Settings from [CONFIG] [KEY=VALUE]... and from the flags that were given."""
    from bgforecast.config import configure

    file, overrides = file_and_overrides(arguments)
    return configure(file, {name: value for name, value in flags.items() if value is not None}, *overrides)


def cohort_of(data: str, overrides: list[str] | None) -> "Cohort":
    """Read `data` for a command whose only settings are read.*."""
    from bgforecast.readers import read

    return read(data, **read_options(overrides))


def read_options(overrides: list[str] | None) -> dict[str, Any]:
    """The arguments of `read`, for a command whose only settings are read.*."""
    from bgforecast.config import configure

    for pair in overrides or []:
        if not pair.startswith("read."):
            raise InputError(f"'{key_alone(pair)}' is not a setting of this command, which takes only read.KEY=VALUE.")
    return configure(None, *overrides or []).read.model_dump(exclude_defaults=True)
