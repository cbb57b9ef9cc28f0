"""`bgforecast replay`."""

from pathlib import Path
from typing import Annotated

import typer

from bgforecast.cli.options import Out, Scenario, Unit
from bgforecast.cli.recommend import target_mgdl
from bgforecast.cli.startup import importing_libraries

Recommenders = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[RECOMMENDER]... [KEY=VALUE]...",
        help="Model folders, names of recommenders to train on the simulated people, or in-range (the default). "
        "Then settings for the training and for tracking.",
        show_default=False,
    ),
]


def replay(
    arguments: Recommenders = None,
    out: Out = None,
    subjects: Annotated[int, typer.Option(help="How many simulated people.")] = 12,
    days: Annotated[int, typer.Option(help="Days of records that each has before the first question.")] = 28,
    moments: Annotated[int, typer.Option(help="Single decisions of each kind for each person; 0 for none.")] = 20,
    weeks: Annotated[int, typer.Option(help="Whole weeks in which they follow each recommender; 0 for none.")] = 1,
    seed: Annotated[int, typer.Option(help="The same seed gives the same people and moments.")] = 0,
    harder: Annotated[bool, typer.Option("--harder/--tidy", help="Which simulated cohort.")] = True,
    insulin_speed: Annotated[float, typer.Option(help="Multiplies the rate at which insulin is absorbed.")] = 1.0,
    scenario: Scenario = None,
    target: Annotated[float | None, typer.Option(help="Ask for this glucose, in --unit, not to stay in range.")] = None,
    horizon: Annotated[int | None, typer.Option(help="Minutes to the target. Left out: 90.")] = None,
    unit: Unit = None,
) -> None:
    """Test recommenders on simulated people, against their own dosing, a bolus calculator and hindsight."""
    with importing_libraries():
        from bgforecast.reports.replay import replay_summary
        from bgforecast.workflows.replay import replay as run

    overrides = [each for each in arguments or [] if "=" in each and not Path(each).exists()]
    if scenario:
        overrides.append(f"scenario={scenario}")
    metrics = run(
        [each for each in arguments or [] if each not in overrides],
        *overrides,
        out=out or "out/replay",
        subjects=subjects,
        days=days,
        moments=moments,
        weeks=weeks,
        seed=seed,
        harder=harder,
        insulin_speed=insulin_speed,
        target=None if target is None else target_mgdl(target, unit or "mg/dL"),
        horizon_min=horizon,
    )
    typer.echo(replay_summary(metrics))
