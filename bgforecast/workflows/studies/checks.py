"""Mistakes in a study file that only its planned rows, columns and cells reveal."""

from bgforecast.config import Config
from bgforecast.config.study import EXTREMES, Score, StudyTable
from bgforecast.errors import InputError, unknown
from bgforecast.signals.channels import series_of
from bgforecast.signals.context import needs_of


def check_labels(table: StudyTable, rows: list[str], columns: list[str], baselines: list[str]) -> None:
    for labels in (rows, columns):
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f"The table '{table.title}' has '{twice[0]}' twice. Give each its own `label`.")
    named = [*table.against, *table.pairs, *table.pairs.values(), *table.parkes, *table.error_boxes, *table.published]
    for column, figures in table.published_extremes.items():
        if column not in columns:
            raise unknown(f"column in the table '{table.title}':", column, columns)
        if any(len(each) != len(EXTREMES) for each in figures.values()):
            needed = ", ".join(EXTREMES)
            raise InputError(f"In the table '{table.title}', `published_extremes` needs for each row: {needed}.")
        named += figures
    known = [*rows, *baselines]
    for name in named:
        if name not in known:
            raise unknown(f"row in the table '{table.title}':", name, known)


def published_figures(table: StudyTable, columns: list[str]) -> dict[tuple[str, str], float]:
    published: dict[tuple[str, str], float] = {}
    for row, figures in table.published.items():
        if len(figures) != len(columns):
            raise InputError(f"In the table '{table.title}', `published` needs {len(columns)} figures for '{row}'.")
        published |= {(row, column): x for column, x in zip(columns, figures, strict=True) if x is not None}
    return published


def check_cell(config: Config, score: Score) -> None:
    """What a fit would find out too late."""
    name = "inputs" if config.task == "forecast" else "recommend"
    if score.horizon_min not in (None, *getattr(config, name).horizons_min):
        raise InputError(f"the model does not forecast {score.horizon_min} minutes. Add that to {name}.horizons_min.")
    if config.inputs.past != "auto":
        for channel in config.inputs.past:
            series_of(channel)
    if config.inputs.context != "auto":
        for group in config.inputs.context:
            # Within a list, `auto` stands for the groups that the data allows.
            if group != "auto":
                needs_of(group)
