"""`bgforecast pretrain`."""

from typing import Annotated

import typer

from bgforecast.cli.options import Out, file_and_overrides
from bgforecast.cli.startup import importing_libraries

Recipe = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[CONFIG] [KEY=VALUE]...",
        help="A YAML file that names the cohorts, then overrides. Left out: the recipe of the shipped weights.",
        show_default=False,
    ),
]
Folder = Annotated[str | None, typer.Option(help="The folder that holds the cohorts.")]


def pretrain(arguments: Recipe = None, data: Folder = None, out: Out = None) -> None:
    """Pre-train a forecaster on several cohorts, for use wherever `pretrained` is."""
    from bgforecast.config.pretrain import configure_pretraining

    file, overrides = file_and_overrides(arguments)
    flags = {name: value for name, value in {"data": data, "out": out}.items() if value is not None}
    config, settings = configure_pretraining(file, flags, *overrides)
    with importing_libraries():
        from bgforecast.reports.terminal import table
        from bgforecast.workflows.pretrain import DEFAULT_OUT
        from bgforecast.workflows.pretrain import pretrain as run

    sources = run(config, settings).fitted.pretrained_on
    rows = [(source.name, str(source.people), f"{source.days:,}") for source in sources]
    typer.echo(table([("cohort", "people", "days"), *rows]))
    folder = config.out or DEFAULT_OUT
    typer.echo(f"Wrote {folder}. Give it to predict or evaluate, or train from it with training.init_from={folder}.")
