"""`bgforecast explore`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bgforecast.cli.compare import paths_and_overrides
from bgforecast.cli.options import Data, TrustIds, Unit
from bgforecast.cli.startup import importing_libraries
from bgforecast.notice import NOTICE

if TYPE_CHECKING:
    from bgforecast.models.forecaster import Forecaster
    from bgforecast.models.recommender import Recommender

_SETTINGS = ("read", "simulation", "subjects", "unit")


def explore(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[MODEL_DIR]... [KEY=VALUE]...",
            help="Models to overlay (left out: pretrained), then settings such as read.unit=mmol/L.",
            show_default=False,
        ),
    ] = None,
    data: Data = None,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="The port on 127.0.0.1; 0 takes any free one.")] = 8050,
    trust_ids: TrustIds = False,
    unit: Unit = None,
) -> None:
    """Look through forecasts, mistakes and what-ifs on a local page. For research only."""
    with importing_libraries():
        from bgforecast.serving.explore.explorer import Explorer
        from bgforecast.serving.explore.server import HOST, create_server, listen
        from bgforecast.workflows.data_settings import cohort_from, data_config

    folders, overrides = paths_and_overrides(arguments)
    config = data_config("explore", data, [{"unit": unit or "mg/dL"}, *overrides], _SETTINGS)
    models = _named_models(folders or ["pretrained"], trust_ids)
    explorer = Explorer(models, cohort_from(data, config), config.unit)
    with listen(port) as listener:
        server = create_server(explorer, listener)
        typer.echo(f"Open http://{HOST}:{listener.getsockname()[1]}/ (Ctrl-C stops it).\n{NOTICE}")
        server.run([listener])


def _named_models(folders: list[str], trust_ids: bool) -> dict[str, "Forecaster | Recommender"]:
    """Each under its kind, such as lstm, or under its run's folder where two are of one kind."""
    from bgforecast.models.loading import load

    models = [load(folder, trust_ids=trust_ids) for folder in folders]
    kinds = [
        folder if folder == "pretrained" else model.config.model for folder, model in zip(folders, models, strict=True)
    ]
    named: dict[str, Forecaster | Recommender] = {}
    for place, (folder, kind, model) in enumerate(zip(folders, kinds, models, strict=True), 1):
        path = Path(folder).resolve()
        run_name = path.parent.name if path.name == "model" else path.name
        name = kind if kinds.count(kind) == 1 else run_name
        named[f"{name} ({place})" if name in named else name] = model
    return named
