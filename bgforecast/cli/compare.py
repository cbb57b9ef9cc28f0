"""`bgforecast compare` and `bgforecast split`."""

from pathlib import Path
from typing import Annotated

import typer

from bgforecast.cli.options import Data, Unit
from bgforecast.cli.startup import importing_libraries


def paths_and_overrides(arguments: list[str] | None) -> tuple[list[str], list[str]]:
    """An argument with = in it is a setting, unless there is such a file or folder."""
    overrides = [argument for argument in arguments or [] if "=" in argument and not Path(argument).exists()]
    return [argument for argument in arguments or [] if argument not in overrides], overrides


def compare(
    arguments: Annotated[
        list[str],
        typer.Argument(
            metavar="ENTRANT... [KEY=VALUE]...",
            help="OUT folders of runs, and tables with subject, time, horizon_min and predicted; then settings.",
        ),
    ],
    data: Data = None,
    out: Annotated[str, typer.Option(help="The folder for the results.")] = "out/compare",
    unit: Unit = None,
) -> None:
    """Score runs and anyone's tables of forecasts on the points that all share."""
    with importing_libraries():
        from bgforecast.reports.comparison import comparison_summary
        from bgforecast.units import unit_name
        from bgforecast.workflows.compare import compare as run

    entrants, overrides = paths_and_overrides(arguments)
    typed = [pair.removeprefix("unit=") for pair in overrides if pair.startswith("unit=")]
    shown = unit_name(typed[-1] if typed else unit or "mg/dL")
    typer.echo(comparison_summary(run(entrants, data, out, *overrides, {"unit": shown}), shown))


def split(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[DATA] [KEY=VALUE]...",
            help="A file or folder (left out: simulated people), then settings such as split.test=0.3.",
            show_default=False,
        ),
    ] = None,
    out: Annotated[str, typer.Option(help="The folder for the tables.")] = "out/split",
    data: Annotated[str | None, typer.Option(hidden=True)] = None,
) -> None:
    """Write the training, validation and test parts and the test moments, to train elsewhere."""
    with importing_libraries():
        from bgforecast.errors import InputError
        from bgforecast.workflows.split import split as run

    paths, overrides = paths_and_overrides(arguments)
    if data is not None:
        paths.append(data)
    if len(paths) > 1:
        raise InputError(f"split takes one file or folder of data, not {len(paths)}. Put the files in one folder.")
    description = run(paths[0] if paths else None, out, *overrides)
    kind = "SIMULATED" if description["simulated"] else description["data"]["format"]
    typer.echo(f"{kind} data; {description['protocol']}")
    for name, rows in description["rows"].items():
        typer.echo(f"{Path(out) / name}.csv and .parquet: {rows:,} rows")
    typer.echo("Forecast from each row of moments, using nothing later than its time, then run `bgforecast compare`.")
