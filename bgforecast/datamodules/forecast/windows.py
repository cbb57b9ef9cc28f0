"""Forecast windows, and the Schema that says how to make them from any record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import BaseModel
from torch import Tensor

from bgforecast.networks.base import Inputs, Shapes
from bgforecast.signals.channels import channel, series_of
from bgforecast.signals.context import Columns, context, needs_of
from bgforecast.signals.grid import STEP_MIN, Grid, Record
from bgforecast.signals.identity import Roster
from bgforecast.signals.scaling import Scaler

_EMPTY = Scaler(center=[], gain=[])


class Schema(BaseModel):
    """A forecaster's inputs, outputs and scaling. It is saved with the model."""

    steps: int
    channels: list[str]
    groups: list[str]
    static: list[str]
    people: list[str]
    horizons_min: list[int]
    # Those with enough targets to learn from. With 15-minute sensors the rest are interpolated between them.
    learned_min: list[int] = []
    context: list[str] = []
    past_scaler: Scaler = _EMPTY
    context_scaler: Scaler = _EMPTY
    static_scaler: Scaler = _EMPTY
    change_scale: list[float] = []  # mg/dL for each learned horizon
    roster: Roster = Roster()
    # The `network.*` settings of the pre-trained network whose scaling this has adopted, if there is one.
    pretrained: dict[str, Any] | None = None

    @property
    def shapes(self) -> Shapes:
        sizes = (self.channels, self.context, self.static, self.people, self.learned_min)
        return Shapes(self.steps, *(len(each) for each in sizes))

    @property
    def kinds(self) -> set[str]:
        """The kinds of event that the inputs are made from."""
        needed = [*map(series_of, self.channels), *map(needs_of, self.groups)]
        return {name.split(".")[0] for name in needed if name}

    def person(self, name: str | None) -> int:
        """The number that a network gets for the person whom the roster calls `name`."""
        return self.people.index(name) + 1 if name in self.people else 0


class Batch(NamedTuple):
    inputs: Inputs
    change: Tensor  # (batch, learned horizons): mg/dL from the present reading, NaN where there is no target
    now: Tensor  # (batch,): the present reading


@dataclass(frozen=True)
class Windows:
    """Present moments with their inputs and targets. All windows share one `past` table."""

    subjects: list[str]
    names: list[str | None]  # what the schema's roster calls each of `subjects`
    past: np.ndarray  # (marks, channels)
    static: np.ndarray  # (subjects, static)
    who: np.ndarray  # (windows,) place in `subjects`
    row: np.ndarray  # (windows,) the present's row in `past`
    mark: np.ndarray  # (windows,)
    now: np.ndarray  # (windows,) mg/dL
    context: np.ndarray  # (windows, context); float16 in a large cohort's training part
    observed: np.ndarray  # (windows, horizons) mg/dL, NaN where there is no target

    def __len__(self) -> int:
        return len(self.row)

    def take(self, which: np.ndarray | slice) -> "Windows":
        each = ("who", "row", "mark", "now", "context", "observed")
        return replace(self, **{name: getattr(self, name)[which] for name in each})

    def of(self, subject: str) -> "Windows":
        return self.take(self.who == (self.subjects.index(subject) if subject in self.subjects else -1))

    def places_by_person(self) -> dict[int, np.ndarray]:
        """For each value of `who`, the places of that person's windows, in rising order."""
        order = np.argsort(self.who, kind="stable")
        people, firsts = np.unique(self.who[order], return_index=True)
        return dict(zip(people.tolist(), np.split(order, firsts)[1:], strict=True))

    def scale(self, schema: Schema) -> "Windows":
        """Scale the inputs, in place to spare memory."""
        schema.past_scaler.apply(self.past)
        schema.context_scaler.apply(self.context)
        schema.static_scaler.apply(self.static)
        return self


class Gather:
    """Makes a Batch from the indices of windows."""

    def __init__(self, windows: Windows, schema: Schema) -> None:
        self.windows = windows
        self.steps = schema.steps
        self.person = np.array([schema.person(name) for name in windows.names], np.int64)
        self.learned = np.searchsorted(schema.horizons_min, schema.learned_min)

    def __call__(self, indices: Tensor | np.ndarray) -> Batch:
        windows = self.windows
        which = np.asarray(indices)
        who = windows.who[which]
        now = windows.now[which]
        # Each window is one run of memory, and is copied as such.
        runs = sliding_window_view(windows.past.reshape(-1), self.steps * windows.past.shape[1])
        starts = (windows.row[which] + 1 - self.steps) * windows.past.shape[1]
        past = runs[starts].reshape(len(which), self.steps, windows.past.shape[1])
        # Rows are picked by indexing: of strided windows, `take` would first copy all the rows.
        inputs = Inputs(
            past=torch.from_numpy(past),
            context=torch.from_numpy(windows.context[which]).float(),
            static=torch.from_numpy(windows.static[who]),
            person=torch.from_numpy(self.person[who]),
        )
        change = windows.observed[which].take(self.learned, axis=1) - now[:, None]
        return Batch(inputs, torch.from_numpy(change), torch.from_numpy(now))


class Moments(NamedTuple):
    """Present moments in one grid. Targets are taken from before the mark `end`."""

    grid: Grid
    at: np.ndarray
    end: int


def cut_windows(moments: Sequence[Moments], schema: Schema) -> tuple[Windows, list[str]]:
    """Unscaled windows for at least one Moments, and the names of the context columns."""
    return _cut(moments, schema, None, np.float32)


def cut_scaled(moments: Sequence[Moments], schema: Schema, context_dtype: type = np.float32) -> Windows:
    """Scaled windows. The context is scaled grid by grid, so it may be kept as float16, in half the memory."""
    windows, _ = _cut(moments, schema, schema.context_scaler, context_dtype)
    schema.past_scaler.apply(windows.past)
    schema.static_scaler.apply(windows.static)
    return windows


def _cut(
    moments: Sequence[Moments], schema: Schema, context_scaler: Scaler | None, context_dtype: type
) -> tuple[Windows, list[str]]:
    records: dict[str, Record] = {each.grid.record.subject: each.grid.record for each in moments}
    places = {subject: place for place, subject in enumerate(records)}
    total = sum(each.at.size for each in moments)
    past_rows = sum(each.at[-1] - each.at[0] + schema.steps for each in moments)
    statics = [[record.static.get(name) for name in schema.static] for record in records.values()]
    # Every array is made once and then filled, since joining parts would take twice the memory.
    windows = Windows(
        subjects=list(records),
        names=[schema.roster.name_of(record) for record in records.values()],
        past=np.empty((past_rows, len(schema.channels)), np.float32),
        static=np.array(statics, np.float32),
        who=np.empty(total, np.int64),
        row=np.empty(total, np.int64),
        mark=np.empty(total, np.int64),
        now=np.empty(total, np.float32),
        context=np.empty((total, 0), context_dtype),
        observed=np.empty((total, len(schema.horizons_min)), np.float32),
    )
    names: list[str] = []
    here = slice(0, 0)
    rows = slice(0, 0)
    for each in moments:
        grid, at, _ = each
        used = slice(at[0] + 1 - schema.steps, at[-1] + 1)
        here = slice(here.stop, here.stop + at.size)
        rows = slice(rows.stop, rows.stop + used.stop - used.start)
        if columns := context(grid, at, schema.groups):
            if not names:
                names = list(columns)
                windows = replace(windows, context=np.empty((total, len(names)), context_dtype))
            _store(columns, context_scaler, windows.context[here])
        for place, name in enumerate(schema.channels):
            windows.past[rows, place] = channel(grid, name)[used]
        windows.who[here] = places[grid.record.subject]
        windows.row[here] = at - used.start + rows.start
        windows.mark[here] = grid.first + at
        windows.now[here] = grid.filled[at]
        windows.observed[here] = _targets(each, schema)
        grid.forget_series()
    return windows, names


def _store(columns: Columns, scaler: Scaler | None, into: np.ndarray) -> None:
    features = np.array(list(columns.values()), np.float32).T
    if scaler is not None:
        scaler.apply(features)
    # PyTorch transposes, and converts to float16, several times faster than NumPy.
    torch.from_numpy(into).copy_(torch.from_numpy(features))


def _targets(moments: Moments, schema: Schema) -> np.ndarray:
    grid, at, end = moments
    ahead = np.array(schema.horizons_min) // STEP_MIN
    allowed = max(min(grid.length, end - grid.first), 0)
    glucose = np.full(grid.length + ahead.max(), np.nan, np.float32)
    glucose[:allowed] = grid.glucose[:allowed]
    return glucose[at[:, None] + ahead]
