"""A forecaster's predictions table, made a few people at a time.

The table takes four times the memory of the forecasts that it is made from, so a large one is never held whole.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from bgforecast.datamodules.forecast.windows import Windows
from bgforecast.models.forecaster import Forecast, rounded_mgdl
from bgforecast.signals.grid import times_of
from bgforecast.workflows.jobs.base import Result

_PART_WINDOWS = 60_000
# With 24 horizons, the table of this many windows takes about 400 MB.
_MOST_WINDOWS_HELD = 240_000


class ForecastRows:
    """A row for each window and horizon that has a target. Each person's `windows` must lie together."""

    def __init__(self, windows: Windows, forecast: Forecast, horizons_min: list[int]) -> None:
        # Without their inputs, which would otherwise live as long as this does.
        self.windows = replace(windows, past=windows.past[:0].copy(), context=np.empty((len(windows), 0), np.float32))
        self.values_mgdl = {"observed": windows.observed, "predicted": forecast.predicted, **forecast.band}
        self.horizons_min = np.array(horizons_min)

    @property
    def is_large(self) -> bool:
        return len(self.windows) > _MOST_WINDOWS_HELD

    def table(self, which: slice = slice(None)) -> pl.DataFrame:
        """The rows of these windows."""
        windows = self.windows.take(which)
        known = ~np.isnan(windows.observed)
        window, horizon = (places.astype(np.uint32) for places in np.nonzero(known))
        return pl.DataFrame(
            {
                "subject": pl.Series(windows.subjects, dtype=pl.String).gather(windows.who[window]),
                "time": times_of(windows.mark[window]),
                "horizon_min": self.horizons_min[horizon],
                **{name: rounded_mgdl(values[which][known]) for name, values in self.values_mgdl.items()},
                "persistence": rounded_mgdl(windows.now)[window],
            }
        )

    def parts(self) -> Iterator[pl.DataFrame]:
        """The table in order, as parts that each hold whole people."""
        firsts = np.flatnonzero(np.diff(self.windows.who, prepend=-1))
        _, opening = np.unique(firsts // _PART_WINDOWS, return_index=True)
        for first, end in pairwise([*firsts[opening], len(self.windows)]):
            yield self.table(slice(first, end))

    def scan(self) -> pl.LazyFrame:
        def source(
            columns: list[str] | None, wanted: pl.Expr | None, most_rows: int | None, _batch_rows: int | None
        ) -> Iterator[pl.DataFrame]:
            for part in self.parts():
                if most_rows is not None:
                    part = part.head(most_rows)
                    most_rows -= part.height
                if wanted is not None:
                    part = part.filter(wanted)
                yield part if columns is None else part.select(columns)

        return register_io_source(source, schema=self.table(slice(0)).schema)


class LargeResult(Result):
    """A Result that makes `predictions` from its rows only if it is asked for.

    It also takes a finished table, since that is what `dataclasses.replace` gives it.
    """

    source: ForecastRows | pl.DataFrame

    def __init__(self, predictions: ForecastRows | pl.DataFrame, metrics: dict[str, Any]) -> None:
        object.__setattr__(self, "source", predictions)
        object.__setattr__(self, "metrics", metrics)

    def __repr__(self) -> str:
        return f"Result(predictions=..., metrics={self.metrics!r})"

    @cached_property
    def predictions(self) -> pl.DataFrame:
        if isinstance(self.source, ForecastRows):
            return pl.concat(self.source.parts(), rechunk=False)
        return self.source


def scan_predictions(result: Result) -> pl.LazyFrame:
    """`result.predictions`, to be written or filtered without holding a large table whole."""
    if isinstance(result, LargeResult) and isinstance(result.source, ForecastRows):
        return result.source.scan()
    return result.predictions.lazy()
