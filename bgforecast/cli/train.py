"""`bgforecast train` and `bgforecast evaluate`."""

from typing import Annotated

import typer

from bgforecast.cli.options import (
    Arguments,
    Data,
    Model,
    ModelDir,
    Out,
    Overrides,
    RequiredData,
    Scenario,
    TrustIds,
    Unit,
    config_of,
)
from bgforecast.cli.startup import starting_run
from bgforecast.errors import InputError, key_alone


def train(
    arguments: Arguments = None,
    data: Data = None,
    model: Model = None,
    scenario: Scenario = None,
    out: Out = None,
    unit: Unit = None,
) -> None:
    """Train and test a forecaster or, with --scenario, a recommender."""
    config = config_of(arguments, data=data, model=model, scenario=scenario, out=out, unit=unit)
    with starting_run(config):
        from bgforecast.reports.terminal import summary
        from bgforecast.workflows.train import train as run

        typer.echo(summary(run(config).metrics, config.unit))


def evaluate(
    model_dir: ModelDir,
    data: RequiredData,
    out: Annotated[str, typer.Option(help="The folder for the results.")],
    overrides: Overrides = None,
    trust_ids: TrustIds = False,
    unit: Unit = None,
) -> None:
    """Score a saved model on the test part of any data."""
    for pair in overrides or []:
        if not pair.startswith(("read.", "tracking.", "subjects=", "unit=", "trust_ids=")):
            raise InputError(
                f"'{key_alone(pair)}' cannot change for a saved model. evaluate takes read.*, tracking.* and subjects."
            )
    config = config_of(overrides, data=data, out=out, unit=unit, trust_ids=trust_ids or None)
    with starting_run(config):
        from bgforecast.reports.terminal import summary
        from bgforecast.workflows.train import evaluate as run

        typer.echo(summary(run(model_dir, config).metrics, config.unit))
