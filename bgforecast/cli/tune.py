"""`bgforecast tune` and `bgforecast study`."""

from typing import Annotated

import typer

from bgforecast.cli.options import Arguments, Data, Model, Out, Scenario, Unit, config_of, file_and_overrides
from bgforecast.cli.startup import importing_libraries
from bgforecast.errors import InputError

Trials = Annotated[
    int | None, typer.Option(min=1, help="The study's total, with those of earlier runs. Left out: 12, or 5 minutes.")
]
StudyArguments = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="CONFIG [KEY=VALUE]...",
        help="A study's YAML file, or mohebbi, marx, martinez or beauchamp; then overrides, such as quick=true.",
        show_default=False,
    ),
]


def tune(
    arguments: Arguments = None,
    data: Data = None,
    model: Model = None,
    scenario: Scenario = None,
    out: Out = None,
    unit: Unit = None,
    trials: Trials = None,
) -> None:
    """Search for settings on validation data, then train and test the best. The same command resumes."""
    flags = {"data": data, "model": model, "scenario": scenario, "out": out, "unit": unit, "tune.trials": trials}
    config = config_of(arguments, **flags)
    with importing_libraries():
        from bgforecast.reports.terminal import summary
        from bgforecast.reports.tuning import tuning_text
        from bgforecast.workflows.tuning.run import tune as run

    metrics = run(config).metrics
    typer.echo(f"{tuning_text(metrics['tuning'], config.unit)}\n\n{summary(metrics, config.unit)}")


def study(arguments: StudyArguments = None, data: Data = None, out: Out = None, unit: Unit = None) -> None:
    """Compare models and settings over people and seeds. The same command skips the finished cells."""
    file, overrides = file_and_overrides(arguments)
    if file is None:
        raise InputError("Name the study's file, as in `make study CONFIG=experiments/mohebbi.yaml`.")
    with importing_libraries():
        from bgforecast.reports.study import study_text
        from bgforecast.workflows.studies.run import study as run

    flags = {name: value for name, value in {"data": data, "out": out, "unit": unit}.items() if value is not None}
    metrics = run(file, flags, *overrides)
    typer.echo(study_text(metrics, metrics["shown_unit"]))
    if failures := metrics["failures"]:
        typer.echo(f"Error: {len(failures)} of {len(metrics['cells'])} cells failed; the report lists them.", err=True)
        raise typer.Exit(1)
