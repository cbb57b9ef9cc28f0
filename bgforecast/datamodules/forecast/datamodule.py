"""The LightningDataModule of forecast windows."""

import gc
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pytorch_lightning import LightningDataModule

from bgforecast.cohort import Cohort
from bgforecast.config.resolve import validate
from bgforecast.config.sections import InputSettings, SplitSettings
from bgforecast.datamodules.batches import Batches
from bgforecast.datamodules.forecast.adoption import adopt_scaling
from bgforecast.datamodules.forecast.sampling import count_moments, sample_days, sample_grids
from bgforecast.datamodules.forecast.schema import SCALING_ROWS, choose_inputs, fit_schema
from bgforecast.datamodules.forecast.windows import Gather, Moments, Schema, Windows, cut_scaled, cut_windows
from bgforecast.datamodules.inclusion import included_records
from bgforecast.datamodules.splits import describe, learned_until, split_spans
from bgforecast.errors import InputError
from bgforecast.readers import read
from bgforecast.signals.context import GRID_PADDING_MARKS
from bgforecast.signals.grid import HOUR, STEP_US, Record, can_forecast
from bgforecast.signals.identity import Roster

# A cohort is large with more training and validation windows than this: about 100 people with six weeks each.
_MANY_WINDOWS = 1_000_000
# A large cohort's scaling comes from so many grids, and its choices from about so many validation windows.
_SCALING_GRIDS = 200
_SAMPLED_WINDOWS = 200_000
_VALIDATION_SAMPLE = "validation sample"


class ForecastDataModule(LightningDataModule):
    """A cohort's forecast windows for your own Trainer: split, scaled from the training part, and batched.

    Args:
        data: A `Cohort`, or a file or folder for `bgforecast.read`.
        split: The `split.*` settings, as a dictionary or an object. Left out: the standard split in time.
        inputs: The `inputs.*` settings, likewise. Left out: an hour of history and all that the data has.
        batch_size: Windows in a training batch.
        seed: The seed of the order of training batches.
        schema: A saved model's `schema`. Windows are then made and scaled as that model expects.

    Example:
        >>> data = bgforecast.ForecastDataModule(bgforecast.simulate(2, 5), inputs={"history_min": 120})
        >>> batch = next(iter(data.train_dataloader()))
    """

    default_split: ClassVar[dict[str, Any]] = {}
    default_inputs: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        data: Cohort | str | Path,
        *,
        split: SplitSettings | dict[str, Any] | None = None,
        inputs: InputSettings | dict[str, Any] | None = None,
        batch_size: int = 256,
        seed: int = 0,
        schema: Schema | None = None,
    ) -> None:
        super().__init__()
        self.cohort = data if isinstance(data, Cohort) else read(data)
        if not isinstance(split, SplitSettings):
            split = validate(SplitSettings, self.default_split | (split or {}))
        if not isinstance(inputs, InputSettings):
            inputs = validate(InputSettings, self.default_inputs | (inputs or {}))
        self.split = split
        self.inputs = inputs
        self.batch_size = batch_size
        self.seed = seed
        self.notes: list[str] = []
        self.records = included_records(self.cohort, split, self.notes)
        if split.interpolate:
            self.records = [_interpolated(record) for record in self.records]
        self.spans = split_spans(self.records, split)
        # The schema of a pre-trained network, whose scaling this one is to take over.
        self.adopted: Schema | None = None
        self._schema = schema
        self._windows: dict[str, Windows] = {}

    @property
    def schema(self) -> Schema:
        if self._schema is None:
            moments = self.require("train")
            inputs = choose_inputs(self.inputs, moments, self.cohort, self.notes)
            inputs.roster = Roster.of(self.records, learned_until(self.spans))
            if self.is_large:
                moments = sample_grids(moments, _SCALING_GRIDS, SCALING_ROWS)
            windows, names = cut_windows(moments, inputs)
            self._schema = fit_schema(inputs, _with_targets(windows, self._complaint("train")), names)
            if self.adopted is not None:
                self._schema = adopt_scaling(self._schema, self.adopted)
            if not self.is_large:
                self._keep("train", windows)
        return self._schema

    @schema.setter
    def schema(self, schema: Schema) -> None:
        self._schema = schema
        self._windows = {}

    def windows(self, part: str) -> Windows:
        """The scaled windows of "train", "validation", "test" or "own" that have a target."""
        schema = self.schema
        if part not in self._windows:
            self._windows[part] = self._cut(self.require(part), part, schema)
        return self._windows[part]

    def validation_sample(self) -> Windows:
        """The validation windows that choose a population's model: all, or a sample of a large cohort's days."""
        moments = self.require("validation")
        if not self.is_large or count_moments(moments) <= _SAMPLED_WINDOWS:
            return self.windows("validation")
        schema = self.schema
        if _VALIDATION_SAMPLE not in self._windows:
            self._windows[_VALIDATION_SAMPLE] = self._cut(sample_days(moments, _SAMPLED_WINDOWS), "validation", schema)
        return self._windows[_VALIDATION_SAMPLE]

    @cached_property
    def is_large(self) -> bool:
        """Whether memory is spared at the cost of exactness. The test part is exact in any cohort."""
        return sum(count_moments(self._moments.get(part, [])) for part in ("train", "validation")) > _MANY_WINDOWS

    def release(self) -> None:
        """Free a large cohort's training and validation windows. They are cut again if they are asked for."""
        if self.is_large:
            self._windows = {part: windows for part, windows in self._windows.items() if part == "test"}
            # A finished Trainer is a reference cycle, and holds its loaders' windows until it is collected.
            gc.collect()

    def has(self, part: str) -> bool:
        return part in self._moments

    def setup(self, stage: str | None = None) -> None:
        stages = {"fit": ("train", "validation"), "validate": ("validation",), None: ("train", "validation", "test")}
        for part in stages.get(stage, ("test",)):
            self.windows(part)

    def train_dataloader(self) -> Batches:
        return loader(self.windows("train"), self.schema, self.batch_size, self.seed)

    def val_dataloader(self) -> Batches:
        return loader(self.windows("validation"), self.schema)

    def test_dataloader(self) -> Batches:
        return loader(self.windows("test"), self.schema)

    def predict_dataloader(self) -> Batches:
        return self.test_dataloader()

    def _cut(self, moments: list[Moments], part: str, schema: Schema) -> Windows:
        is_compact = self.is_large and part == "train"
        windows = cut_scaled(moments, schema, np.float16 if is_compact else np.float32)
        return _with_targets(windows, self._complaint(part), may_copy=not is_compact)

    def _keep(self, part: str, windows: Windows) -> None:
        self._windows[part] = _with_targets(windows, self._complaint(part)).scale(self.schema)

    @cached_property
    def _moments(self) -> dict[str, list[Moments]]:
        moments: dict[str, list[Moments]] = {}
        deal = np.random.default_rng(self.split.seed)
        cuts = [1 - self.split.validation - self.split.test, 1 - self.split.test]
        for record in self.records:
            for grid in record.grids(GRID_PADDING_MARKS) if record.subject in self.spans else ():
                at = np.flatnonzero(can_forecast(grid))
                lots = np.searchsorted(cuts, deal.random(at.size))
                for lot, (part, (first, end)) in enumerate(self.spans[record.subject].items()):
                    # The last moment of a part has no target in it.
                    inside = (grid.first + at >= first) & (grid.first + at < min(end, grid.first + grid.length) - 1)
                    chosen = at[inside & (lots == lot) if self.split.kind == "random" else inside]
                    if chosen.size:
                        moments.setdefault(part, []).append(Moments(grid, chosen, end))
        return moments

    def require(self, part: str) -> list[Moments]:
        if not self.has(part):
            raise InputError(self._complaint(part))
        return self._moments[part]

    def _complaint(self, part: str) -> str:
        return (
            f"No usable windows in the {part} part ({describe(self.split)}) of {self.cohort.readings.height} readings. "
            "A window needs a reading now, two thirds of the last hour's readings (every 5 to 15 minutes), and a later "
            "reading to predict. Give a longer record or change `split`; `bgforecast inspect` shows the coverage."
        )


class Azt1dDataModule(ForecastDataModule):
    """AZT1D under the standard protocol.

    It takes the arguments of `ForecastDataModule`.

    Example:
        >>> data = bgforecast.Azt1dDataModule("azt1d")
    """


class OhioDataModule(ForecastDataModule):
    """OhioT1DM, split into its official files. `split={"kind": "last-days"}` gives the last 10 days and 10 before.

    It takes the arguments of `ForecastDataModule`.

    Example:
        >>> data = bgforecast.OhioDataModule("OhioT1DM")
    """

    default_split: ClassVar[dict[str, Any]] = {"kind": "official"}


class D1namoDataModule(ForecastDataModule):
    """D1NAMO under Martínez-Delgado's random split, which leaks and says so. `split={"kind": "time"}` is honest.

    It takes the arguments of `ForecastDataModule`.

    Example:
        >>> data = bgforecast.D1namoDataModule("d1namo", split={"kind": "time"})
    """

    default_split: ClassVar[dict[str, Any]] = {"kind": "random"}

    def setup(self, stage: str | None = None) -> None:
        if self.split.leaks:
            warnings.warn(describe(self.split), stacklevel=2)
        super().setup(stage)


class CampDataModule(ForecastDataModule):
    """A children's camp as Marx splits it: days from 7 a.m., the last for the test and the one before validating.

    It takes the arguments of `ForecastDataModule`.

    Example:
        >>> data = bgforecast.CampDataModule("camp")
    """

    default_split: ClassVar[dict[str, Any]] = {
        "kind": "last-days",
        "test_days": 1,
        "validation_days": 1,
        "day_start_hour": 7,
    }
    default_inputs: ClassVar[dict[str, Any]] = {"static": "camp-11"}


def loader(windows: Windows, schema: Schema, batch_size: int = 2048, seed: int | None = None) -> Batches:
    return Batches(Gather(windows, schema), len(windows), batch_size, seed)


def _with_targets(windows: Windows, complaint: str, may_copy: bool = True) -> Windows:
    # Unlike `isnan`, this makes no array as large as the targets.
    useful = ~np.isnan(np.fmax.reduce(windows.observed, axis=1))
    if not useful.any():
        raise InputError(complaint)
    # A few windows without a target add nothing to any loss or score, and are cheaper kept than copied around.
    if useful.mean() > 0.99 or not may_copy:
        return windows
    return windows.take(useful)


def _interpolated(record: Record) -> Record:
    """The leaky protocol: gaps of up to an hour become readings, drawn towards the next real one."""
    if not record.time_us.size:
        return record
    grids = record.grids()
    glucose = np.concatenate([grid.bridged(HOUR) for grid in grids])
    marks = np.concatenate([grid.first + np.arange(grid.length) for grid in grids])
    known = ~np.isnan(glucose)
    times = marks[known] * STEP_US
    sticks = np.zeros(times.size, bool)
    measured = record.measured or record
    return replace(record, time_us=times, glucose=glucose[known], fingerstick=sticks, measured=measured)
