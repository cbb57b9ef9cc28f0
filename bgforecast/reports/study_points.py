"""What a study's figures draw of people's own data. It reaches the page, and never metrics.json."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import polars as pl


class Curve(NamedTuple):
    minutes: np.ndarray
    mgdl: np.ndarray


@dataclass(frozen=True)
class Trace:
    """Readings and each row's forecasts. Minutes count from the present for a moment, and from midnight for a day."""

    kind: Literal["moment", "day"]
    subject: str
    title: str
    leaky: bool
    observed: Curve
    forecasts: dict[str, Curve]


@dataclass(frozen=True)
class Signals:
    """One person's inputs, at `minutes` from the first midnight. `absent` names the channels that they lack."""

    subject: str
    minutes: np.ndarray
    glucose_mgdl: np.ndarray
    channels: dict[str, np.ndarray]
    absent: list[str]


@dataclass
class TablePoints:
    """`grids` has predictions by title, and `errors` each person's absolute errors by row and column."""

    grids: dict[str, pl.DataFrame] = field(default_factory=dict)
    errors: dict[tuple[str, str], dict[str, np.ndarray]] = field(default_factory=dict)
    traces: list[Trace] = field(default_factory=list)
