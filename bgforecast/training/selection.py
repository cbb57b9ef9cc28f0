"""Which windows a forecaster's networks learn from."""

import numpy as np

from bgforecast.config import Config
from bgforecast.config.sections import TrainingSettings
from bgforecast.datamodules.forecast.datamodule import ForecastDataModule
from bgforecast.datamodules.forecast.personal import latest, own_windows
from bgforecast.datamodules.forecast.windows import Windows
from bgforecast.datamodules.inclusion import has_whole_history
from bgforecast.errors import InputError
from bgforecast.models.registry import entry_of


def trainable(windows: Windows, data: ForecastDataModule, training: TrainingSettings) -> Windows:
    """The windows that `training.complete_windows` allows."""
    if not training.complete_windows:
        return windows
    records = {record.subject: record for record in data.records}
    complete = np.zeros(len(windows), bool)
    for who in np.unique(windows.who):
        own = windows.who == who
        complete[own] = has_whole_history(records[windows.subjects[who]], windows.mark[own], data.schema.steps)
    if not complete.any():
        raise InputError(
            "training.complete_windows leaves a network nothing to learn from: every history lacks a reading. Leave "
            "it out, or shorten inputs.history_min."
        )
    return windows.take(complete)


def _own_windows(config: Config, data: ForecastDataModule, subject: str) -> tuple[Windows, Windows] | None:
    training = config.training
    parts = own_windows(data, subject, training.last_days)
    if parts is None or not training.all_own_days or "own" not in data.spans[subject]:
        return parts
    own = latest(data.windows("own").of(subject), training.last_days)
    return own, own


def personal_windows(config: Config, data: ForecastDataModule) -> dict[str, tuple[Windows, Windows]]:
    """The training and validation windows of each person who gets a network of their own."""
    parts = {subject: _own_windows(config, data, subject) for subject in data.spans}
    people = {subject: windows for subject, windows in parts.items() if windows is not None}
    if people:
        return people
    if entry_of(config.model).personal_only:
        # Unseen people get the mean of the training people's models, which need no validation windows.
        train = latest(data.windows("train"), config.training.last_days)
        return {subject: (train.of(subject),) * 2 for subject in train.subjects if len(train.of(subject))}
    raise InputError(
        f"training.mode={config.training.mode} needs people with training and validation windows of their own. "
        "Split in time, or set split.test_days so that held-out people have days before their test."
    )
